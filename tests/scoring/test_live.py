import itertools
import math
import tracemalloc

import numpy as np
import pytest

from jaxsz.scoring.alarms import AlarmRule, LiveAlarms, find_alarms
from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.scoring.timeline import Timeline

GRIDS = [(4, 1), (1, 1), (2, 0.5), (4, 3), (1, 2), (10, 1), (1.5, 0.3)]


def plain_events(windows, threshold, rule, window_s, shift_s, duration_s):
    """The rule as docs/alarms.md states it, one step after another."""
    windows = usable = [(at, score) for at, score in windows if not math.isnan(score)]
    if rule.smooth_s > shift_s:
        windows = [
            (now, np.mean([s for at, s in usable if -1e-9 < now - at < rule.smooth_s - 1e-9]))
            for now, _ in usable
        ]
    runs, end = [], min(threshold, rule.end_threshold or threshold)
    for (before, _), (at, score) in itertools.pairwise([(None, 0), *windows]):
        follows = runs and runs[-1][-1][0] == before and at - before < 11 + window_s + 2 * shift_s
        if follows and score >= end:
            runs[-1].append((at, score))
        elif score >= threshold:
            runs.append([(at, score)])
    ictal_s, events = max(shift_s / 2, window_s / 4), []
    for run in runs:
        first, last = run[0][0], run[-1][0]
        onset = first + shift_s * max(0, (window_s - ictal_s + 1e-9) // shift_s)
        offset = last + shift_s * math.ceil(ictal_s / shift_s - 1e-9)
        if offset - onset < shift_s - 1e-9:
            onset = (first + last + window_s - shift_s) / 2
            offset = onset + shift_s
        onset = 0 if first == 0 else onset
        offset = duration_s if last + shift_s + window_s > duration_s + 1e-9 else offset
        scores = [score for _, score in run]
        if events and onset - events[-1][1] <= rule.merge_s + 1e-9:
            events[-1] = events[-1][0], offset, events[-1][2] + scores
        else:
            events.append((onset, offset, scores))
    return [(a, b, np.mean(s)) for a, b, s in events if b - a >= rule.min_duration_s - 1e-9]


@pytest.mark.parametrize(("window_s", "shift_s"), GRIDS)
def test_live_offline_and_fitted_alarms_equal_a_plain_loop(window_s, shift_s):
    rng, events = np.random.default_rng(0), 0
    for _ in range(150):
        count, width = rng.integers(1, 70), rng.integers(1, 6)
        scores = np.convolve(rng.random(count + width - 1), np.ones(width) / width, "valid")
        scores[rng.random(count) < rng.choice([0, 0.1])] = np.nan
        scores[rng.integers(count) :][: rng.choice([0, 0, 8, 14, 45])] = np.nan
        start_s = np.arange(count) * shift_s
        duration_s = start_s[-1] + window_s + rng.choice([0, 0.5]) * shift_s
        present = rng.random(count) >= rng.choice([0, 0.1])
        start_s, scores = start_s[present], scores[present]
        rule = AlarmRule(*rng.choice([0, 0, 1, 2.5, 3, 8], 3), rng.choice([None, 0.3, 0.45, 0.9]))
        threshold, windows = rng.uniform(0.45, 0.7), list(zip(start_s, scores, strict=True))
        grid, scored = (window_s, shift_s), ~np.isnan(scores)

        live = LiveAlarms(threshold, rule, *grid)
        live.flush(9, [(0, 1.0)])  # An earlier signal leaves nothing behind.
        pushed = rng.integers(len(windows) + 1)
        alarms = [alarm for window in windows[:pushed] for alarm in live.push(*window)]
        alarms += live.flush(duration_s, windows[pushed:])

        expected = np.reshape(plain_events(windows, threshold, rule, *grid, duration_s), (-1, 3))
        offline = find_alarms(start_s, scores, threshold, *grid, duration_s, rule)
        assert [alarm.kind for alarm in alarms] == ["start", "end"] * len(expected)
        for found in offline, [alarm[1:4] for alarm in alarms[1::2]]:
            np.testing.assert_allclose(np.reshape(found, (-1, 3)), expected, atol=1e-9)
        assert [alarm[1:3] for alarm in alarms[1::2]] == [event[:2] for event in offline]
        for start, end in zip(alarms[::2], alarms[1::2], strict=True):
            assert -1e-9 <= end.onset_s - start.onset_s < window_s
            assert start.known_s <= end.known_s
        # The fit sees this recording twice in a row, without its unscored windows.
        twice = [np.tile(column[scored], 2) for column in (start_s, scores)]
        recording = np.repeat([0, 1], scored.sum())
        table = Predictions(
            (), *grid, (Reference("a", "a", duration_s, ()),) * 2, recording, twice[0],
            0 * recording, 0 * recording - 1, np.column_stack([twice[1]] * 2),
        )  # fmt: skip
        both = np.vstack([expected[:, :2], expected[:, :2] + math.ceil(duration_s) + 2])
        np.testing.assert_allclose(Timeline(table, rule).hypothesis(threshold), both, atol=1e-9)
        if present.all() and scored.all():
            for end in alarms[1::2]:
                assert end.known_s <= end.offset_s + rule.merge_s + 2 * max(grid) + 1e-9
        events += len(expected)
    assert events > 100


def test_an_alarm_starts_once_it_is_long_enough_and_ends_once_nothing_can_join():
    live = LiveAlarms(0.8, AlarmRule(merge_s=2, min_duration_s=3, end_threshold=0.4), 1, 1)
    scores = [0.5, 0.9, 0.5, 0.7, 0.1, 0.9, 0.1, 0.5, 0.5, 0.5]
    alarms = [alarm for window in enumerate(scores) for alarm in live.push(*window)]
    assert alarms == [
        ("start", 1, None, pytest.approx(0.7), 4),
        ("end", 1, 6, pytest.approx(0.75), 9),
    ]
    assert live.flush(10) == []


def test_memory_does_not_grow_in_an_endless_alarm():
    live, sizes = LiveAlarms(0.5, AlarmRule(5, 5, 5, 0.2), 4, 1), []
    tracemalloc.start()
    for second in range(6000):
        live.push(second, 0.9 * (second % 50 > 3))
        if second in (999, 5999):
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 2000
