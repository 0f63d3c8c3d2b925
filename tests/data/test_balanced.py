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


def test_contenders_are_background_bounded_and_balanced_over_patients():
    sampler = Balanced(INDEX, ROWS, 0, 32, (0,), ("classes", "patients"))
    first = sampler.contenders([], 32 * 60, step=5)
    rows = sampler.windows_of(first)[0][..., 0]
    assert rows.shape == (60, 32) and not INDEX.label[rows].any()
    assert (np.sort(INDEX.recording[rows], axis=0) == np.repeat(np.arange(6), 10)[:, None]).all()
    later = sampler.contenders(first[:, 7].tolist(), 32 * 60, step=6)
    assert (later[:, 0] == first[:, 7]).all() and (later[:, 1:] != first[:, 1:]).mean() > 0.9


@pytest.mark.parametrize("slice_s", [0, 5])
def test_hard_examples_replace_a_share_of_the_background_and_no_seizure(slice_s):
    sampler = Balanced(INDEX, ROWS, slice_s, 32, (0,))
    hard = sampler.contenders([], 400, step=0)[:, 0]
    plain, mined = drawn(sampler, 2000)[0], drawn(sampler.with_hard(hard, 0.25), 2000)[0]
    changed = plain != mined
    assert changed.mean() == pytest.approx(0.25 * 0.5, abs=0.01)
    assert set(mined[changed]) == set(sampler.windows_of(hard)[0].ravel())
    assert (INDEX.label[plain] == INDEX.label[mined]).all()
