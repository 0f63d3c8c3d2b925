"""The alarms of `jaxsz.scoring.alarms`, one window at a time and in constant memory."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxsz.scoring.alarms import TOLERANCE_S, AlarmRule, edge_offsets_s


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
    """Applies an alarm rule to one window at a time.

    An alarm's start is reported once the alarm is certain to reach its minimum length. Its end is
    reported once no later run can join it.
    """

    _run: _Stretch | None
    _event: _Stretch | None
    """The event made of the runs that have ended. A later run may still join it."""

    def __init__(self, threshold: float, rule: AlarmRule, window_s: float, shift_s: float) -> None:
        self._threshold, self._end_threshold, self._rule = threshold, rule.end_for(threshold), rule
        self._window_s, self._shift_s = window_s, shift_s
        self._to_onset_s, self._to_offset_s = edge_offsets_s(window_s, shift_s, rule.ictal_s)
        self._begin()

    def push(self, start_s: float, score: float) -> list[Alarm]:
        """Returns the alarms that the next window starts or ends. An unusable one scores NaN."""
        if self._rule.smooth_s > self._shift_s:
            score = self._smoothed(start_s, score)
        if not (self._run or self._event or score >= self._threshold):
            return []
        alarms: list[Alarm] = []
        now_s = min(start_s + self._window_s, self._duration_s)
        if self._run and not (
            score >= self._end_threshold and start_s - self._run.last_s <= 1.5 * self._shift_s
        ):
            self._close(self._run, now_s, alarms)
        if not self._run and score >= self._threshold:
            self._run = _Stretch(start_s, start_s)
        if self._run:
            self._extend(self._run, start_s, score, now_s, alarms)
        else:
            next_s = start_s + self._shift_s
            self._end_before(self._times(next_s, next_s)[0], now_s, alarms)
        known_s = float(self._rule.answered_s(now_s, self._duration_s))
        return [alarm._replace(known_s=known_s) for alarm in alarms]

    def flush(self, duration_s: float, windows: Iterable[tuple[float, float]] = ()) -> list[Alarm]:
        """Ends the signal and any open alarm. The next `push` starts a new signal.

        `windows` are the signal's last windows, each as (start_s, score).
        """
        self._duration_s = duration_s
        alarms = [alarm for window in windows for alarm in self.push(*window)]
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
        self._total, self._usable = 0.0, 0
        self._recent: deque[tuple[float, float, int]] = deque()

    def _smoothed(self, start_s: float, score: float) -> float:
        self._recent.append((start_s, self._total, self._usable))
        while self._recent[0][0] < min(start_s, start_s - self._rule.smooth_s + TOLERANCE_S):
            self._recent.popleft()
        if math.isnan(score):
            return score
        self._total, self._usable = self._total + score, self._usable + 1
        _, total, usable = self._recent[0]
        return (self._total - total) / (self._usable - usable)

    def _extend(
        self, run: _Stretch, start_s: float, score: float, now_s: float, alarms: list[Alarm]
    ) -> None:
        run.last_s, run.total, run.windows = start_s, run.total + score, run.windows + 1
        onset_s, offset_s = self._times(run.first_s, start_s)
        self._end_before(onset_s, now_s, alarms)
        # The onset of a short run still moves later, perhaps out of the last event's reach.
        if not (self._raised or (self._event and self._is_short(run.first_s, start_s))):
            self._raise(self._joined(run, onset_s, min(offset_s, now_s)), now_s, alarms)

    def _close(self, run: _Stretch, now_s: float, alarms: list[Alarm]) -> None:
        self._run, self._event = None, self._joined(run, *self._times(run.first_s, run.last_s))
        if not self._raised:
            self._raise(self._event, now_s, alarms)

    def _joined(self, run: _Stretch, onset_s: float, offset_s: float) -> _Stretch:
        event = self._event or _Stretch(onset_s, offset_s)
        return _Stretch(
            event.first_s, offset_s, event.total + run.total, event.windows + run.windows
        )

    def _raise(self, event: _Stretch, now_s: float, alarms: list[Alarm]) -> None:
        length_s = event.last_s - event.first_s
        if length_s > 0 and length_s >= self._rule.min_duration_s - TOLERANCE_S:
            self._raised = True
            alarms.append(Alarm("start", event.first_s, None, event.total / event.windows, now_s))

    def _end_before(self, onset_s: float, now_s: float, alarms: list[Alarm]) -> None:
        """Ends the event, unless a run with this onset would join it."""
        event = self._event
        if event and onset_s - event.last_s > self._rule.merge_s + TOLERANCE_S:
            if self._raised:
                confidence = event.total / event.windows
                alarms.append(Alarm("end", event.first_s, event.last_s, confidence, now_s))
            self._event, self._raised = None, False

    def _is_short(self, first_s: float, last_s: float) -> bool:
        length_s = (last_s + self._to_offset_s) - (first_s + self._to_onset_s)
        return length_s < self._shift_s - TOLERANCE_S

    def _times(self, first_s: float, last_s: float) -> tuple[float, float]:
        """A run's onset and offset. Neither moves earlier as the run grows."""
        onset_s, offset_s = first_s + self._to_onset_s, last_s + self._to_offset_s
        if self._is_short(first_s, last_s):
            centre_s = (first_s + last_s + self._window_s) / 2
            onset_s, offset_s = centre_s - self._shift_s / 2, centre_s + self._shift_s / 2
        if last_s + self._shift_s + self._window_s > self._duration_s + TOLERANCE_S:
            offset_s = self._duration_s
        return 0.0 if first_s < self._shift_s / 2 else onset_s, min(offset_s, self._duration_s)
