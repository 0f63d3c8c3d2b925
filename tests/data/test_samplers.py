from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

from jaxsz.configuration.loading import load_config
from jaxsz.data.loading import prefetched
from jaxsz.data.samplers import (
    SLICE_KINDS,
    BalancedSlices,
    ShuffledWindows,
    cap_rows,
    slice_table,
    thin_rows,
)
from jaxsz.data.splits import Fold
from jaxsz.training.fits import Fit
from tests.indexes import make_index, recording


def detection_index(*recordings):
    index = make_index(recordings, "detection", window_s=4)
    return index, np.arange(len(index))


def test_each_pass_has_every_window_once_and_any_step_can_come_first():
    rows = np.arange(100, 130)
    sampler = ShuffledWindows(rows, 4, (0,))
    first, second = np.concatenate([sampler.draw(step)[0] for step in range(15)]).reshape(2, 30)
    assert sorted(first) == sorted(second) == rows.tolist()
    assert first.tolist() != second.tolist()
    resumed = ShuffledWindows(rows, 4, (0,))
    with prefetched(lambda step: resumed.draw(step)[0], 8, 15) as batches:
        assert np.concatenate(list(batches)).tolist() == second[2:].tolist()


def test_slices_have_the_six_kinds_and_a_late_onset_moves_its_slice():
    index, rows = detection_index(
        recording("a", 180, (57.5, 100), (130, 135)), recording("healthy", 30)
    )
    slices = [
        (SLICE_KINDS[kind], index.position[start], length)
        for kind, start, length in zip(*slice_table(index, rows, 30, 26), strict=True)
    ]
    kinds = ["background", "onset", "middle", "offset", "mixed", "background", "control"]
    assert slices == list(zip(kinds, [0, 33, 60, 90, 120, 150, 0], [26] * 7, strict=True))


def test_kinds_are_drawn_equally_often_and_windows_come_in_order():
    index, rows = detection_index(recording("a", 600), recording("a", 30, (0, 30)))
    sampler = BalancedSlices(index, rows, 30, 2000, (0,))
    assert sampler.sequence_steps == 26
    first, last, following = (sampler.draw(step)[0] for step in (0, 25, 26))
    assert abs(index.label[first].mean() - 0.5) < 0.04
    assert (last - first == 25).all()
    assert (following != first).any()


def test_a_recording_shorter_than_a_slice_is_masked_not_dropped():
    index, rows = detection_index(recording("a", 10, (0, 10)))
    sampler = BalancedSlices(index, rows, 30, 1, (0,))
    draws = [sampler.draw(step) for step in range(26)]
    assert [rows[0] for rows, counted in draws if counted[0]] == list(range(7))


def test_capping_validation_keeps_the_rare_class_whole():
    index, rows = detection_index(recording("a", 5000, (100, 140)))
    counts = Counter(index.label[cap_rows(index, rows, 200, 26, (0,))].tolist())
    assert counts[1] == index.label.sum()
    assert counts[0] == 200


def test_a_share_of_the_training_data_is_taken_class_by_class():
    index, rows = detection_index(recording("a", 1003, (100, 107)))
    kept = thin_rows(index, rows, 0.2, 1, (0,))
    assert np.bincount(index.label[kept]).tolist() == [198, 2]


@pytest.mark.parametrize("size", [3, 32, 100])
def test_batches_are_the_seeded_permutations_end_to_end(size):
    rows = np.arange(size) * 2
    passes = [np.random.default_rng([5, epoch]).permutation(rows) for epoch in range(80)]
    sampler = ShuffledWindows(rows, 8, (5,))
    drawn = np.concatenate([sampler.draw(step)[0] for step in range(30)])
    assert drawn.tolist() == np.concatenate(passes)[:240].tolist()


def test_threads_shuffle_each_pass_once():
    sampler = ShuffledWindows(np.arange(400_000), 10_000, (0,))
    with (
        mock.patch("numpy.random.default_rng", wraps=np.random.default_rng) as seeded,
        ThreadPoolExecutor(8) as pool,
    ):
        list(pool.map(sampler.draw, range(80)))
    assert seeded.call_count == 2


def test_a_state_that_never_restarts_is_validated_on_runs_from_every_patient():
    index, rows = detection_index(
        *(recording(f"p{number % 6}", 3600, (1000 + number, 1030 + number)) for number in range(12))
    )
    config = load_config("causal", {"train.max_validation_windows": "2000"})
    kept = Fit(index, Fold(0, 0, rows[:0], rows, rows[:0]), config, None).stopping_rows
    assert np.bincount(index.label[kept]).tolist() == [2000, index.label.sum()]
    restarts = index.restarts(kept, 0)
    assert len(kept) / restarts.sum() > 30
    assert not index.label[kept[restarts]].any()  # Each onset has its lead-up.
    far_from_seizures = kept[abs(index.position[kept] - 1000) > 300]
    assert len(set(index.recording[far_from_seizures])) == 12


@pytest.mark.parametrize("seed", range(20))
def test_the_cap_holds_for_each_class_and_drops_nothing_below_it(seed):
    rng = np.random.default_rng(seed)
    index, rows = detection_index(
        *(
            recording(f"p{rng.integers(3)}", 400, (onset, onset + rng.integers(2, 190)))
            for onset in rng.integers(0, 200, 5)
        )
    )
    rows = rows[rng.random(len(rows)) < 0.98]
    most, block = int(rng.choice([1, 30, 300, 1200, 2000])), int(rng.choice([0, 1, 26, 500]))
    kept = cap_rows(index, rows, most, block, (seed,))
    assert kept.tolist() == np.intersect1d(kept, rows).tolist()
    wanted = np.minimum(most, np.bincount(index.label[rows]))
    assert np.bincount(index.label[kept]).tolist() == wanted.tolist()
