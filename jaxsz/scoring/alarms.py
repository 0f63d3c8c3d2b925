"""The alarm rule, which turns window scores into events.

`LiveAlarms` finds every alarm that is reported: of a stream, of `predict` and of `evaluate`. The
search for a rule in `jaxsz.scoring.timeline` takes the same `Steps` on whole arrays.

A window is labelled ictal from some seconds of seizure, by default max(shift / 2, window / 4). A
run of positive windows therefore places each end of the seizure within a range one shift long, and
the event gets the one multiple of the shift in that range. With 4 s windows every second, it runs
from 3 s after the start of the first window to 1 s after the start of the last. Perfect labels give
back annotations exactly where those lie on the grid of shifts, and within one shift elsewhere.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError

TOLERANCE_S = 1e-6
BRIEF_GAP_S = 10
"""An alarm survives any loss of signal of up to this length."""
_SPREAD_S = 1
"""Allows for the samples around a gap that resampling, and a window's context, also lose."""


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


class Steps:
    """The decisions of the rule on one grid of windows. Each takes numbers, or arrays of them.

    A run of positive windows is given by the starts of its first and its last window.
    """

    def __init__(self, window_s: float, shift_s: float, ictal_s: float | None) -> None:
        ictal_s = ictal_s or max(shift_s / 2, window_s / 4)
        self.window_s, self.shift_s = window_s, shift_s
        self._to_onset_s = shift_s * max(0, math.floor((window_s - ictal_s) / shift_s + 1e-9))
        self._to_offset_s = shift_s * math.ceil(ictal_s / shift_s - 1e-9)
        self.reach_s = BRIEF_GAP_S + _SPREAD_S + window_s + 2 * shift_s
        """A run goes on in the next scored window if that starts less than this after its last.
        A gap spoils every window that it touches, so this exceeds `BRIEF_GAP_S`."""

    def is_short(self, first_s: Any, last_s: Any) -> Any:
        """Whether a run is too short to come from any seizure."""
        length_s = (last_s + self._to_offset_s) - (first_s + self._to_onset_s)
        return length_s < self.shift_s - TOLERANCE_S

    def times(self, first_s: Any, last_s: Any, duration_s: Any) -> tuple[Any, Any]:
        """A run's onset and offset. Neither moves earlier as the run grows.

        A short run lasts one shift, at its centre. A run that includes a recording's first or last
        window reaches that end of the recording.
        """
        where: Any = np.where if isinstance(first_s, np.ndarray) else _where
        short, centre_s = self.is_short(first_s, last_s), (first_s + last_s + self.window_s) / 2
        onset_s = where(short, centre_s - self.shift_s / 2, first_s + self._to_onset_s)
        offset_s = where(short, centre_s + self.shift_s / 2, last_s + self._to_offset_s)
        is_last = last_s + self.shift_s + self.window_s > duration_s + TOLERANCE_S
        return (
            where(first_s < self.shift_s / 2, 0.0, onset_s),
            where(is_last | (offset_s > duration_s), duration_s, offset_s),
        )

    @staticmethod
    def are_apart(offset_s: Any, next_onset_s: Any, merge_s: float) -> Any:
        """Whether two events stay two."""
        return next_onset_s - offset_s > merge_s + TOLERANCE_S

    @staticmethod
    def is_kept(length_s: Any, min_duration_s: Any) -> Any:
        """Whether an event is long enough."""
        return (length_s >= min_duration_s - TOLERANCE_S) & (length_s > 0)


def _where(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


class Alarm(NamedTuple):
    """The start or the end of an alarm, in seconds from the start of the signal.

    Every start is followed by one end. The end holds the same event as `predict` finds.
    """

    kind: Literal["start", "end"]
    onset_s: float
    """At the start it is an estimate, which the end may move later by less than a window."""
    offset_s: float | None
    """None at the start."""
    confidence: float
    """The mean smoothed score of the alarm's positive windows so far."""
    known_s: float
    """The end of the window, of the span or of the signal that decided it."""


@dataclass(slots=True)
class _Stretch:
    """A run or an event. For a run, the times are the starts of its first and last window."""

    first_s: float
    last_s: float
    total: float = 0
    windows: int = 0


class LiveAlarms:
    """Applies an alarm rule to one window at a time, in constant memory.

    An alarm's start is reported once the alarm is certain to reach its minimum length. Its end is
    reported once no later run can join it.
    """

    _run: _Stretch | None
    _event: _Stretch | None
    """The event made of the runs that have ended. A later run may still join it."""

    def __init__(self, threshold: float, rule: AlarmRule, window_s: float, shift_s: float) -> None:
        self._threshold, self._end_threshold, self._rule = threshold, rule.end_for(threshold), rule
        self._steps = Steps(window_s, shift_s, rule.ictal_s)
        self._smooths = rule.smooth_s > shift_s
        self._begin()

    def push(self, start_s: float, score: float) -> list[Alarm]:
        """Returns the alarms that the next window starts or ends. An unscored one scores NaN."""
        if self._smooths:
            score = self._smoothed(start_s, score)
        if not (self._run or self._event or score >= self._threshold):
            return []
        steps, run, now_s = self._steps, self._run, start_s + self._steps.window_s
        alarms: list[Alarm] = []
        if run and (score < self._end_threshold or start_s - run.last_s >= steps.reach_s):
            self._close(run, now_s, alarms)
            run = None
        if not run and score >= self._threshold:
            run = self._run = _Stretch(start_s, start_s)
        if not run:
            next_s = start_s + steps.shift_s
            self._end_before(steps.times(next_s, next_s, math.inf)[0], now_s, alarms)
        elif not math.isnan(score):
            run.last_s, run.total, run.windows = start_s, run.total + score, run.windows + 1
            if self._event or not self._raised:
                self._judge(run, now_s, alarms)
        return alarms

    def flush(self, duration_s: float, windows: Iterable[tuple[float, float]] = ()) -> list[Alarm]:
        """Ends the signal and any open alarm. The next `push` starts a new signal.

        `windows` are the signal's last windows, or all of them, each as (start_s, score).
        """
        self._duration_s = duration_s
        alarms = [alarm for start_s, score in windows for alarm in self.push(start_s, score)]
        if self._run:
            self._close(self._run, duration_s, alarms)
        self._end_before(math.inf, duration_s, alarms)
        self._begin()
        return alarms

    def _begin(self) -> None:
        self._run = self._event = None
        self._raised = False
        self._duration_s = math.inf
        # Totals since the start, as in `smooth`, so that both round alike.
        self._total, self._scored = 0.0, 0
        self._recent: deque[tuple[float, float, int]] = deque()

    def _smoothed(self, start_s: float, score: float) -> float:
        self._recent.append((start_s, self._total, self._scored))
        while self._recent[0][0] < start_s - self._rule.smooth_s + TOLERANCE_S:
            self._recent.popleft()
        if math.isnan(score):
            return score
        self._total, self._scored = self._total + score, self._scored + 1
        _, total, scored = self._recent[0]
        return (self._total - total) / (self._scored - scored)

    def _judge(self, run: _Stretch, now_s: float, alarms: list[Alarm]) -> None:
        """Ends the last event if the run cannot join it, and starts an alarm if it is due."""
        onset_s, offset_s = self._steps.times(run.first_s, run.last_s, self._duration_s)
        self._end_before(onset_s, now_s, alarms)
        # The onset of a short run still moves later, perhaps out of the last event's reach.
        if not (self._raised or (self._event and self._steps.is_short(run.first_s, run.last_s))):
            self._raise(self._joined(run, onset_s, min(offset_s, now_s)), now_s, alarms)

    def _close(self, run: _Stretch, now_s: float, alarms: list[Alarm]) -> None:
        times_s = self._steps.times(run.first_s, run.last_s, self._duration_s)
        self._run, self._event = None, self._joined(run, *times_s)
        if not self._raised:
            self._raise(self._event, now_s, alarms)

    def _joined(self, run: _Stretch, onset_s: float, offset_s: float) -> _Stretch:
        event = self._event or _Stretch(onset_s, offset_s)
        total, windows = event.total + run.total, event.windows + run.windows
        return _Stretch(event.first_s, offset_s, total, windows)

    def _raise(self, event: _Stretch, now_s: float, alarms: list[Alarm]) -> None:
        if Steps.is_kept(event.last_s - event.first_s, self._rule.min_duration_s):
            self._raised = True
            confidence = event.total / event.windows
            alarms.append(Alarm("start", event.first_s, None, confidence, self._known_s(now_s)))

    def _end_before(self, onset_s: float, now_s: float, alarms: list[Alarm]) -> None:
        """Ends the event, unless a run with this onset would join it."""
        event = self._event
        if event and Steps.are_apart(event.last_s, onset_s, self._rule.merge_s):
            if self._raised:
                confidence, known_s = event.total / event.windows, self._known_s(now_s)
                alarms.append(Alarm("end", event.first_s, event.last_s, confidence, known_s))
            self._event, self._raised = None, False

    def _known_s(self, end_s: float) -> float:
        """When a live system has the score of the window that ends at `end_s`."""
        if span_s := self._rule.span_s:
            end_s = math.ceil(end_s / span_s - TOLERANCE_S) * span_s
        return float(min(end_s, self._duration_s))


def smooth(
    start_s: Float[np.ndarray, "windows"], scores: Float[np.ndarray, "windows"], smooth_s: float
) -> Float[np.ndarray, "windows"]:
    """The causal moving mean of one recording's scores. NaN stays NaN, and is in no mean."""
    scored = ~np.isnan(scores)
    oldest = np.searchsorted(start_s, start_s - smooth_s + TOLERANCE_S)
    oldest = np.minimum(oldest, np.arange(len(scores)))
    sums = np.append(0, np.nancumsum(scores, dtype=float))
    counts = np.append(0, np.cumsum(scored))
    means = (sums[1:] - sums[oldest]) / np.maximum(counts[1:] - counts[oldest], 1)
    return np.where(scored, means, np.nan)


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

    An event goes on across missing windows and NaN scores if they stand for at most 10 s of signal.

    Args:
        start_s: When each window starts, in rising order.
        scores: Each window's seizure score.
        threshold: The smoothed score from which a window is positive.
        window_s: The length of a window.
        shift_s: The time from one window to the next.
        duration_s: The length of the recording.
        rule: The post-processing. `AlarmRule()` does none.
    """
    windows = zip(*(np.asarray(each, float).tolist() for each in (start_s, scores)), strict=True)
    alarms = LiveAlarms(threshold, rule, window_s, shift_s).flush(float(duration_s), windows)
    return [(a.onset_s, a.offset_s, a.confidence) for a in alarms if a.offset_s is not None]
