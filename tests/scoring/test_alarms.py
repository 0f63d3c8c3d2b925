import numpy as np
import pytest

from jaxsz import InputError
from jaxsz.scoring.alarms import AlarmRule, SmoothedScores, find_alarms, smooth
from tests.scoring.examples import window_labels

GRIDS = [(4, 1), (1, 1), (4, 2), (2, 0.5), (12, 1), (1, 0.1)]


def spans(scores, start_s=None, window_s=1, **rule):
    start_s = np.arange(len(scores), dtype=float) if start_s is None else np.array(start_s)
    duration_s = start_s[-1] + window_s
    found = find_alarms(start_s, np.array(scores), 0.5, window_s, 1, duration_s, AlarmRule(**rule))
    return [event[:2] for event in found]


def round_trip(seizures, window_s, shift_s):
    start_s, seizure = window_labels(seizures, 200, window_s, shift_s)
    found = find_alarms(start_s, seizure >= 0, 0.5, window_s, shift_s, 200, AlarmRule())
    return np.array(found)[:, :2]


@pytest.mark.parametrize(("window_s", "shift_s"), GRIDS[:-1])
def test_perfect_labels_give_back_seizures_on_the_grid(window_s, shift_s):
    seizures = [(0, 20), (50, 54), (100, 132), (170, 200)]
    np.testing.assert_allclose(round_trip(seizures, window_s, shift_s), seizures)


@pytest.mark.parametrize(("window_s", "shift_s"), GRIDS)
def test_perfect_labels_give_back_any_seizure_within_a_shift(window_s, shift_s):
    for onset_s, length_s in np.random.default_rng(0).uniform(15, 80, (30, 2)):
        seizures = [(onset_s, onset_s + length_s)]
        np.testing.assert_allclose(round_trip(seizures, window_s, shift_s), seizures, atol=shift_s)


def test_a_lone_window_is_an_event_at_its_centre():
    assert spans([0, 0, 1, 0, 1, 0, 0], window_s=4) == [(3.5, 4.5), (5.5, 6.5)]


def test_gaps_end_an_event_unless_merged():
    assert spans([0, 1, np.nan, 1, 0]) == [(1, 2), (3, 4)]
    assert spans([0, 1, 1, 0], start_s=[0, 1, 3, 4]) == [(1, 2), (3, 4)]
    assert spans([0, 1, np.nan, 1, 0], merge_s=1) == [(1, 4)]


def test_length_is_judged_after_merging():
    scores = [0, 1, 0, 1, 0, 0, 1, 1, 0]
    assert spans(scores, min_duration_s=2) == [(6, 8)]
    assert spans(scores, merge_s=1, min_duration_s=3) == [(1, 4)]


def test_smoothing_is_a_mean_of_the_usable_past():
    rng = np.random.default_rng(0)
    start_s = np.flatnonzero(rng.random(100) < 0.8) / 2
    scores = np.where(rng.random(len(start_s)) < 0.2, np.nan, rng.random(len(start_s)))
    expected = [
        np.nan if np.isnan(score) else np.nanmean(scores[(start_s > now - 3) & (start_s <= now)])
        for now, score in zip(start_s, scores, strict=True)
    ]
    np.testing.assert_allclose(smooth(start_s, scores, 3), expected)


def test_confidence_is_the_mean_of_the_positive_windows():
    found = find_alarms(np.arange(3), np.array([0.6, 0.1, 1]), 0.6, 1, 1, 3, AlarmRule(merge_s=1))
    assert found == [(0, 3, pytest.approx(0.8))]


def test_recordings_without_a_whole_window():
    assert find_alarms(np.empty(0), np.empty(0), 0.5, 4, 1, 2, AlarmRule(smooth_s=5)) == []
    assert find_alarms(np.zeros(1), np.ones(1), 0.5, 4, 1, 2, AlarmRule()) == [(0, 2, 1)]


@pytest.mark.parametrize("rule", [AlarmRule(), AlarmRule(3, 4, 2)])
def test_recordings_together_equal_each_alone(rule):
    scores, start_s = np.random.default_rng(0).random((5, 50)), np.arange(50.0)
    together = SmoothedScores(
        np.repeat(np.arange(5), 50), np.tile(start_s, 5), scores.ravel(), 4, 1, np.full(5, 53), rule
    ).alarms(0.5)
    alone = [event for row in scores for event in find_alarms(start_s, row, 0.5, 4, 1, 53, rule)]
    np.testing.assert_allclose(np.column_stack([together.spans_s, together.confidence]), alone)


@pytest.mark.parametrize(("min_duration_s", "raised_s"), [(0, 21), (10, 33)])
def test_an_alarm_is_raised_once_its_windows_have_ended(min_duration_s, raised_s):
    start_s, seizure = window_labels([(20, 40)], 60)
    rule = AlarmRule(min_duration_s=min_duration_s)
    detector = SmoothedScores(0 * seizure, start_s, seizure >= 0, 4, 1, np.array([60]), rule)
    assert detector.alarms(0.5).raised_s.tolist() == [raised_s]


@pytest.mark.parametrize("seconds", [-1, np.nan, np.inf])
def test_a_rule_needs_real_seconds(seconds):
    with pytest.raises(InputError, match="merge_s"):
        AlarmRule(merge_s=seconds)
