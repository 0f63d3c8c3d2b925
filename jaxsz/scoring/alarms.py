"""From window scores to events.

A window is labelled ictal from max(shift / 2, window / 4) seconds of seizure. A run of positive
windows therefore places each end of the seizure within a range one shift long, and the event gets
the one multiple of the shift in that range. With 4 s windows every second, it runs from 3 s after
the start of the first window to 1 s after the start of the last. Perfect labels give back
annotations exactly where those lie on the grid of shifts, and within one shift elsewhere.

A run too short to come from any seizure becomes an event one shift long at its centre. A run that
includes a recording's first or last window reaches that end of the recording.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsz.errors import InputError

_TOLERANCE_S = 1e-6


@dataclass(frozen=True)
class AlarmRule:
    """Post-processing, applied in this order. Zero turns a step off."""

    smooth_s: float = 0
    """Replaces a score by the mean of the windows that started in the last `smooth_s` seconds."""
    merge_s: float = 0
    """Joins events that are at most this far apart."""
    min_duration_s: float = 0
    """Drops shorter events."""

    def __post_init__(self) -> None:
        for name, seconds in asdict(self).items():
            if not 0 <= seconds < math.inf:
                raise InputError(f"{name} is {seconds}. Give seconds, or 0 to turn it off.")


class Alarms(NamedTuple):
    """Events sorted by recording and time. They neither overlap nor touch."""

    recording: Int[np.ndarray, "events"]
    spans_s: Float[np.ndarray, "events 2"]
    confidence: Float[np.ndarray, "events"]
    """The mean smoothed score of the event's positive windows."""
    raised_s: Float[np.ndarray, "events"]
    """When a live system knows of the event: the end of the window that makes it long enough."""


class SmoothedScores:
    """The smoothed scores of any number of recordings, ready to be cut at any threshold."""

    def __init__(
        self,
        recording: Int[np.ndarray, "windows"],
        start_s: Float[np.ndarray, "windows"],
        scores: Float[np.ndarray, "windows"],
        window_s: float,
        shift_s: float,
        durations_s: Float[np.ndarray, "recordings"],
        rule: AlarmRule,
    ) -> None:
        self.scores = np.array(scores, dtype=float)
        """Smoothed, and NaN where the given score was."""
        self._recording, self._start_s = recording, np.asarray(start_s, dtype=float)
        self._window_s, self._shift_s, self._durations_s = window_s, shift_s, durations_s
        self._rule = rule
        ictal_s = max(shift_s / 2, window_s / 4)
        self._to_onset_s = shift_s * max(0, math.floor((window_s - ictal_s) / shift_s + 1e-9))
        self._to_offset_s = shift_s * math.ceil(ictal_s / shift_s - 1e-9)
        if rule.smooth_s > shift_s:
            for part in np.split(np.arange(len(scores)), np.flatnonzero(np.diff(recording)) + 1):
                self.scores[part] = smooth(self._start_s[part], self.scores[part], rule.smooth_s)

    def alarms(self, threshold: float) -> Alarms:
        """The events made of windows that score at least `threshold`."""
        positive = np.flatnonzero(self.scores >= threshold)
        if not positive.size:
            return Alarms(positive, np.empty((0, 2)), np.empty(0), np.empty(0))
        recording, start_s = self._recording[positive], self._start_s[positive]
        first, last = _groups((np.diff(recording) != 0) | (np.diff(start_s) > 1.5 * self._shift_s))
        onset_s, offset_s = self._times(start_s[first], start_s[last], recording[first])

        apart = onset_s[1:] - offset_s[:-1] > self._rule.merge_s + _TOLERANCE_S
        opening, closing = _groups((np.diff(recording[first]) != 0) | apart)
        first, last = first[opening], last[closing]
        onset_s, offset_s = onset_s[opening], offset_s[closing]

        windows = last - first + 1
        confidence = np.add.reduceat(self.scores[positive], first) / windows
        least_s = self._rule.min_duration_s - _TOLERANCE_S
        length_s = np.maximum(
            start_s + self._to_offset_s - np.repeat(onset_s, windows), self._shift_s
        )
        deciding = np.minimum(first + np.add.reduceat(length_s < least_s, first, dtype=int), last)
        kept = (offset_s - onset_s >= least_s) & (offset_s > onset_s)
        return Alarms(
            recording[first][kept],
            np.column_stack([onset_s, offset_s])[kept],
            confidence[kept],
            start_s[deciding][kept] + self._window_s,
        )

    def _times(
        self,
        first_s: Float[np.ndarray, "runs"],
        last_s: Float[np.ndarray, "runs"],
        recording: Int[np.ndarray, "runs"],
    ) -> tuple[Float[np.ndarray, "runs"], Float[np.ndarray, "runs"]]:
        duration_s = self._durations_s[recording]
        onset_s, offset_s = first_s + self._to_onset_s, last_s + self._to_offset_s
        centre_s = (first_s + last_s + self._window_s) / 2
        short = offset_s - onset_s < self._shift_s - _TOLERANCE_S
        onset_s = np.where(short, centre_s - self._shift_s / 2, onset_s)
        offset_s = np.where(short, centre_s + self._shift_s / 2, offset_s)
        onset_s = np.where(first_s < self._shift_s / 2, 0, onset_s)
        is_last = last_s + self._shift_s + self._window_s > duration_s + _TOLERANCE_S
        return onset_s, np.where(is_last, duration_s, np.minimum(offset_s, duration_s))


def _groups(breaks: np.ndarray) -> tuple[Int[np.ndarray, "groups"], Int[np.ndarray, "groups"]]:
    """The first and last position of each group, given where neighbours part."""
    before = np.flatnonzero(breaks)
    return np.append(0, before + 1), np.append(before, len(breaks))


def smooth(
    start_s: Float[np.ndarray, "windows"], scores: Float[np.ndarray, "windows"], smooth_s: float
) -> Float[np.ndarray, "windows"]:
    """The causal moving mean of one recording's scores. A NaN stays, and enters no mean."""
    usable = ~np.isnan(scores)
    oldest = np.searchsorted(start_s, start_s - smooth_s + _TOLERANCE_S)
    oldest = np.minimum(oldest, np.arange(len(scores)))
    sums = np.append(0, np.nancumsum(scores, dtype=float))
    counts = np.append(0, np.cumsum(usable))
    means = (sums[1:] - sums[oldest]) / np.maximum(counts[1:] - counts[oldest], 1)
    return np.where(usable, means, np.nan)


def find_alarms(
    start_s: Float[np.ndarray, "windows"],
    scores: Float[np.ndarray, "windows"],
    threshold: float,
    window_s: float,
    shift_s: float,
    duration_s: float,
    rule: AlarmRule,
) -> list[tuple[float, float, float]]:
    """One recording's events as (onset_s, offset_s, confidence).

    A missing window or a NaN score ends an event, unless `rule.merge_s` bridges the gap.
    """
    recording = np.zeros(len(scores), dtype=int)
    detector = SmoothedScores(
        recording, start_s, scores, window_s, shift_s, np.array([duration_s]), rule
    )
    alarms = detector.alarms(threshold)
    return [tuple(row) for row in np.column_stack([alarms.spans_s, alarms.confidence]).tolist()]
