"""Pairs of integers, such as a recording and a window in it, packed into one sortable key."""

import numpy as np
from jaxtyping import Int, Int64

_SECOND_BITS = 32


def pair_keys(first: Int[np.ndarray, "n"], second: Int[np.ndarray, "n"]) -> Int64[np.ndarray, "n"]:
    """A key for each pair, which sorts by `first` and then by `second`. Both are 0 to 2³¹ − 1."""
    return first.astype(np.int64) << _SECOND_BITS | second


def key_pairs(keys: Int64[np.ndarray, "n"]) -> list[tuple[int, int]]:
    """The pairs that `pair_keys` made these keys from."""
    return [divmod(key, 1 << _SECOND_BITS) for key in keys.tolist()]
