import numpy as np
import pytest

from jaxsz import InputError
from jaxsz.scoring.alarms import BRIEF_GAP_S, AlarmRule, LiveAlarms, find_alarms, smooth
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


@pytest.mark.parametrize(("window_s", "shift_s"), [*GRIDS, (12, 12), (1, 2)])
def test_an_alarm_survives_any_brief_gap_as_if_there_were_none(window_s, shift_s):
    start_s, seizure = window_labels([(24, 168)], 240, window_s, shift_s)
    scores = np.where(start_s < 50, 0.9, 0.4) * (seizure >= 0)
    rest = 0.8, window_s, shift_s, 240, AlarmRule(min_duration_s=100, end_threshold=0.3)
    (whole,) = find_alarms(start_s, scores, *rest)
    rng = np.random.default_rng(0)
    for length_s in [0.001, BRIEF_GAP_S, *rng.uniform(0, BRIEF_GAP_S, 20)]:
        lost_s = rng.uniform(60, 100)
        # Resampling spreads the loss a little.
        kept = (start_s + window_s <= lost_s - 0.4) | (start_s >= lost_s + length_s + 0.4)
        for windows in (start_s, np.where(kept, scores, np.nan)), (start_s[kept], scores[kept]):
            assert [event[:2] for event in find_alarms(*windows, *rest)] == [whole[:2]]


def test_a_long_gap_ends_an_event_unless_merged():
    scores = [0, 1, *[np.nan] * 13, 1, 0]
    assert spans(scores) == spans([0, 1, 1, 0], start_s=[0, 1, 15, 16]) == [(1, 2), (15, 16)]
    assert spans(scores, merge_s=13) == [(1, 16)]


def test_an_event_does_not_grow_into_a_gap():
    assert spans([0, np.nan, 1, np.nan, np.nan, 0, 1, np.nan]) == [(2, 3), (6, 7)]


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


@pytest.mark.parametrize(("min_duration_s", "raised_s"), [(0, 21), (10, 33)])
def test_an_alarm_is_raised_once_its_windows_have_ended(min_duration_s, raised_s):
    start_s, seizure = window_labels([(20, 40)], 60)
    rule = AlarmRule(min_duration_s=min_duration_s)
    start, _ = LiveAlarms(0.5, rule, 4, 1).flush(60, zip(start_s, seizure >= 0, strict=True))
    assert start.known_s == raised_s


@pytest.mark.parametrize("seconds", [-1, np.nan, np.inf])
def test_a_rule_needs_real_seconds(seconds):
    with pytest.raises(InputError, match="merge_s"):
        AlarmRule(merge_s=seconds)
