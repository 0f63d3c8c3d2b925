from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from jaxsz.data.balanced import BALANCES, Balanced
from tests.indexes import make_index, recording

# Patient, corpus, seconds, and seconds of seizure.
PEOPLE = [("a", "x", 9000, 90), ("b", "x", 600, 10), ("c", "x", 300, 0), ("d", "y", 900, 20)]
PEOPLE += [("e", "healthy", 100, 0), ("f", "healthy", 400, 0)]
INDEX = make_index(
    [
        replace(recording(name, length, *[(200, 200 + ictal, "seiz")][:ictal]), corpus=corpus)
        for name, corpus, length, ictal in PEOPLE
    ],
    "detection",
)
ROWS = np.arange(len(INDEX))


def drawn(sampler, steps):
    rows, counted = zip(*map(sampler.draw, range(steps)), strict=True)
    return np.array(rows), np.array(counted)


@pytest.mark.parametrize(
    ("over", "ictal", "seizures", "background"),
    [
        (BALANCES, 0.5, [1, 1, 0, 2, 0, 0], [2, 2, 2, 6, 3, 3]),
        (("classes", "patients"), 0.5, [1, 1, 0, 1, 0, 0], [1] * 6),
        (("classes",), 0.5, [9, 1, 0, 2, 0, 0], [8910, 590, 300, 880, 100, 400]),
        (("classes", "corpora"), 0.5, [9, 1, 0, 10, 0, 0], [891, 59, 30, 980, 196, 784]),
        (("patients",), 120 / 11300, [1, 1, 0, 1, 0, 0], [1] * 6),
    ],
)
def test_shares_are_those_worked_out_by_hand(over, ictal, seizures, background):
    sampler = Balanced(INDEX, ROWS, 0, 32, (0,), over)
    rows = drawn(sampler, 3000)[0].ravel()
    found = np.bincount(INDEX.label[rows] * 6 + INDEX.recording[rows], minlength=12) / len(rows)
    expected = np.r_[
        (1 - ictal) * np.divide(background, sum(background)),
        ictal * np.divide(seizures, sum(seizures)),
    ]
    np.testing.assert_allclose(found, expected, atol=0.003)
    np.testing.assert_allclose(sampler.class_shares, [1 - ictal, ictal])


def test_every_batch_has_its_seizures_and_only_allowed_rows():
    allowed = ROWS[INDEX.recording != 1]
    rows, counted = drawn(Balanced(INDEX, allowed, 0, 32, (0,), seizure_share=0.25), 500)
    assert (INDEX.label[rows].sum(1) == 8).all() and counted.all()
    assert np.isin(rows, allowed).all()
    assert set(rows[INDEX.label[rows] == 1]) == set(allowed[INDEX.label[allowed] == 1])


def test_slices_come_in_order_and_their_share_of_ictal_windows_is_known():
    sampler = Balanced(INDEX, ROWS, 150, 8, (0,))
    rows, counted = (x.reshape(300, 149, 8) for x in drawn(sampler, 300 * 149))
    assert (np.diff(rows, axis=1) == 1)[counted[:, 1:]].all()
    assert (counted.sum(1) == np.where(INDEX.recording[rows[:, 0]] == 4, 100, 149)).all()
    assert (INDEX.label[rows].any(1).sum(1) == 4).all()
    assert INDEX.label[rows[counted]].mean() == pytest.approx(sampler.class_shares[1], rel=0.05)


@pytest.mark.parametrize("slice_s", [0, 5])
def test_a_batch_depends_on_seed_and_step_alone(slice_s):
    expected, _ = drawn(Balanced(INDEX, ROWS, slice_s, 8, (1, 2)), 3000)
    shared, steps = Balanced(INDEX, ROWS, slice_s, 8, (1, 2)), np.arange(3000)[::-7]
    with ThreadPoolExecutor(4) as pool:
        found = [rows for rows, _ in pool.map(shared.draw, steps.tolist())]
    np.testing.assert_array_equal(found, expected[steps])
    assert (Balanced(INDEX, ROWS, slice_s, 8, (1, 3)).draw(0)[0] != expected[0]).any()


def test_seizure_types_are_drawn_equally():
    events = [(0, 90, "fnsz"), (100, 105, "absz"), (110, 120, "gnsz")]
    index = make_index([recording("a", 200, *events)], "type")
    for slice_s in (0, 4):
        rows, _ = drawn(Balanced(index, np.arange(len(index)), slice_s, 9, (0,)), 30)
        assert (np.sort(index.label[rows]) == np.repeat([0, 1, 2], 3)).all()
