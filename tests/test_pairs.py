"""Pairs of integers as one key."""

import numpy as np

from jaxsz.pairs import key_pairs, pair_keys


def test_keys_sort_as_their_pairs_do_and_give_them_back():
    first, second = np.random.default_rng(0).choice(np.int32([0, 1, 7, 2**31 - 1]), (2, 50))
    pairs = sorted(zip(first.tolist(), second.tolist(), strict=True))
    assert key_pairs(np.sort(pair_keys(first, second))) == pairs
