"""From window scores to events.

A window is labelled ictal from some seconds of seizure, by default max(shift / 2, window / 4). A
run of positive windows therefore places each end of the seizure within a range one shift long, and
the event gets the one multiple of the shift in that range. With 4 s windows every second, it runs
from 3 s after the start of the first window to 1 s after the start of the last. Perfect labels give
back annotations exactly where those lie on the grid of shifts, and within one shift elsewhere.

A run too short to come from any seizure becomes an event one shift long at its centre. A run that
includes a recording's first or last window reaches that end of the recording.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.errors import InputError

TOLERANCE_S = 1e-6


@dataclass(frozen=True)
class AlarmRule:
    """Post-processing, applied in this order. Zero turns a step off."""

    smooth_s: float = 0
    """Replaces a score by the mean of the windows that started in the last `smooth_s` seconds."""
    merge_s: float = 0
    """Joins events that are at most this far apart."""
    min_duration_s: float = 0
    """Drops shorter events."""
    end_threshold: float | None = None
    """A run of positive windows starts at the threshold, and lasts while scores are at least this.
    None, or a value above the threshold, ends it at the threshold."""
    ictal_s: float | None = None
    """The seconds of seizure from which a window was labelled ictal, which place an event's edges.
    None: max(shift / 2, window / 4)."""
    span_s: float | None = None
    """For a network that reads consecutive spans of this length: an alarm is known only when the
    span that decides it has ended. None: when the window has."""

    def __post_init__(self) -> None:
        for name in ("smooth_s", "merge_s", "min_duration_s"):
            if not 0 <= (seconds := getattr(self, name)) < math.inf:
                raise InputError(f"{name} is {seconds}. Give seconds, or 0 to turn it off.")
        if self.end_threshold is not None and not 0 <= self.end_threshold < math.inf:
            raise InputError(f"end_threshold is {self.end_threshold}. Give a score from 0 to 1.")

    def as_dict(self) -> dict[str, float]:
        """The fields that are not None, as `model.json` stores them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def end_for(self, threshold: float) -> float:
        """The score below which a run ends, if it starts at `threshold`."""
        return threshold if self.end_threshold is None else min(threshold, self.end_threshold)

    def answered_s(self, end_s: Any, duration_s: Any) -> Any:
        """The time at which a live system has each window's score.

        Args:
            end_s: When each window ends.
            duration_s: The length of its recording.
        """
        if self.span_s is None:
            return end_s
        return np.minimum(np.ceil(end_s / self.span_s - TOLERANCE_S) * self.span_s, duration_s)


class Runs(NamedTuple):
    """Stretches of consecutive windows, by the positions of their first and last."""

    first: Int[np.ndarray, "runs"]
    last: Int[np.ndarray, "runs"]

    def held_by(self, lower: "Runs") -> "Runs":
        """Extends each run to the end of the `lower` run that contains it.

        `lower` are the runs at a lower threshold. Runs that lie in the same one are joined.
        """
        holder = np.searchsorted(lower.last, self.first)
        opens = np.diff(holder, prepend=-1) > 0
        return Runs(self.first[opens], lower.last[holder[opens]])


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
        self._to_onset_s, self._to_offset_s = edge_offsets_s(window_s, shift_s, rule.ictal_s)
        self._follows = (np.diff(recording) == 0) & (np.diff(self._start_s) <= 1.5 * shift_s)
        if rule.smooth_s > shift_s:
            for part in np.split(np.arange(len(scores)), np.flatnonzero(np.diff(recording)) + 1):
                self.scores[part] = smooth(self._start_s[part], self.scores[part], rule.smooth_s)

    def runs(self, threshold: float) -> Runs:
        """The runs of windows that score at least `threshold`."""
        above = self.scores >= threshold
        joined = above[1:] & above[:-1] & self._follows
        return Runs(
            np.flatnonzero(above & np.append(True, ~joined)),
            np.flatnonzero(above & np.append(~joined, True)),
        )

    def spans(
        self, runs: Runs
    ) -> tuple[Int[np.ndarray, "runs"], Float[np.ndarray, "runs"], Float[np.ndarray, "runs"]]:
        """The recording, onset and offset of each run, before any are merged or dropped."""
        recording = self._recording[runs.first]
        first_s, last_s = self._start_s[runs.first], self._start_s[runs.last]
        return recording, *self._times(first_s, last_s, recording)

    def alarms(self, threshold: float, rule: AlarmRule | None = None) -> Alarms:
        """The events that start at a score of `threshold`.

        `rule` replaces the constructor's rule, except for the smoothing, which is already done.
        """
        rule, runs = rule or self._rule, self.runs(threshold)
        if not runs.first.size:
            return Alarms(runs.first, np.empty((0, 2)), np.empty(0), np.empty(0))
        if rule.end_for(threshold) < threshold:
            runs = runs.held_by(self.runs(rule.end_for(threshold)))
        recording, onset_s, offset_s = self.spans(runs)
        opening, closing = merged(recording, onset_s, offset_s, rule.merge_s)
        recording, onset_s, offset_s = recording[opening], onset_s[opening], offset_s[closing]

        # From here on, `first` and `last` count positive windows only.
        sizes = runs.last - runs.first + 1
        before = np.cumsum(sizes) - sizes
        positive = np.arange(sizes.sum()) + np.repeat(runs.first - before, sizes)
        start_s = self._start_s[positive]
        first, last = before[opening], (before + sizes - 1)[closing]
        windows = last - first + 1
        confidence = np.add.reduceat(self.scores[positive], first) / windows
        least_s = rule.min_duration_s - TOLERANCE_S
        length_s = np.maximum(
            start_s + self._to_offset_s - np.repeat(onset_s, windows), self._shift_s
        )
        deciding = np.minimum(first + np.add.reduceat(length_s < least_s, first, dtype=int), last)
        kept = long_enough(offset_s - onset_s, rule.min_duration_s)
        raised_s = rule.answered_s(start_s[deciding] + self._window_s, self._durations_s[recording])
        return Alarms(
            recording[kept],
            np.column_stack([onset_s, offset_s])[kept],
            confidence[kept],
            raised_s[kept],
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
        short = offset_s - onset_s < self._shift_s - TOLERANCE_S
        onset_s = np.where(short, centre_s - self._shift_s / 2, onset_s)
        offset_s = np.where(short, centre_s + self._shift_s / 2, offset_s)
        onset_s = np.where(first_s < self._shift_s / 2, 0, onset_s)
        is_last = last_s + self._shift_s + self._window_s > duration_s + TOLERANCE_S
        return onset_s, np.where(is_last, duration_s, np.minimum(offset_s, duration_s))


def edge_offsets_s(
    window_s: float, shift_s: float, ictal_s: float | None = None
) -> tuple[float, float]:
    """The seconds from a run's first window to its onset, and from its last to its offset.

    Both are counted from the start of that window.
    """
    ictal_s = ictal_s or max(shift_s / 2, window_s / 4)
    return (
        shift_s * max(0, math.floor((window_s - ictal_s) / shift_s + 1e-9)),
        shift_s * math.ceil(ictal_s / shift_s - 1e-9),
    )


def merged(
    recording: Int[np.ndarray, "runs"],
    onset_s: Float[np.ndarray, "runs"],
    offset_s: Float[np.ndarray, "runs"],
    merge_s: float,
) -> tuple[Int[np.ndarray, "events"], Int[np.ndarray, "events"]]:
    """The first and last run of each event, if runs up to `merge_s` apart are joined."""
    apart = (np.diff(recording) != 0) | (onset_s[1:] - offset_s[:-1] > merge_s + TOLERANCE_S)
    before = np.flatnonzero(apart)
    return np.append(0, before + 1), np.append(before, len(apart))


def long_enough(
    length_s: Float[np.ndarray, "events"], min_duration_s: float | Float[np.ndarray, "rules 1"]
) -> Bool[np.ndarray, "*rules events"]:
    """Which events a minimum duration keeps."""
    return (length_s >= min_duration_s - TOLERANCE_S) & (length_s > 0)


def smooth(
    start_s: Float[np.ndarray, "windows"], scores: Float[np.ndarray, "windows"], smooth_s: float
) -> Float[np.ndarray, "windows"]:
    """The causal moving mean of one recording's scores. NaN stays NaN, and is in no mean."""
    usable = ~np.isnan(scores)
    oldest = np.searchsorted(start_s, start_s - smooth_s + TOLERANCE_S)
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

    Args:
        start_s: When each window starts, in rising order.
        scores: Each window's seizure score.
        threshold: The smoothed score from which a window is positive.
        window_s: The length of a window.
        shift_s: The time from one window to the next.
        duration_s: The length of the recording.
        rule: The post-processing. `AlarmRule()` does none.
    """
    start_s, scores = np.asarray(start_s), np.asarray(scores)
    recording = np.zeros(len(scores), dtype=int)
    detector = SmoothedScores(
        recording, start_s, scores, window_s, shift_s, np.array([duration_s]), rule
    )
    alarms = detector.alarms(threshold)
    return [tuple(row) for row in np.column_stack([alarms.spans_s, alarms.confidence]).tolist()]
