"""All recordings of a set laid end to end, so that trying an alarm rule is a few array operations.

Fitting tries thousands of rules on millions of windows, which `LiveAlarms` would take hours for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsz.scoring.alarms import AlarmRule, Steps, smooth
from jaxsz.scoring.nedc import Spans, fuse
from jaxsz.scoring.predictions import Predictions

LONGEST_FALSE_ALARM_S = 300
"""Each stretch of this length that an alarm spends outside seizures counts as one more false alarm.
SzCORE splits events at the same length."""


class RuleCounts(NamedTuple):
    """Sums over the recordings, each with the shape of the grid of rules."""

    found: Float[np.ndarray, "*rules"]
    """Seizures that an alarm overlaps."""
    covered: Float[np.ndarray, "*rules"]
    """The sum of the seizures' shares that lie under alarms."""
    mismatched: Float[np.ndarray, "*rules"]
    """The extra alarms on seizures that have several, plus the extra seizures under one alarm."""
    false_alarms: Float[np.ndarray, "*rules"]
    """Alarms that overlap no seizure, and one more for each `LONGEST_FALSE_ALARM_S`."""
    outside_s: Float[np.ndarray, "*rules"]
    """The time under alarms that lies in no seizure."""


class _Events(NamedTuple):
    """Events in order, each timed from the start of its recording."""

    recording: Int[np.ndarray, "events"]
    onset_s: Float[np.ndarray, "events"]
    offset_s: Float[np.ndarray, "events"]

    def merged(self, merge_s: float) -> "_Events":
        if not self.recording.size:
            return self
        apart = Steps.are_apart(self.offset_s[:-1], self.onset_s[1:], merge_s)
        before = np.flatnonzero(apart | (np.diff(self.recording) != 0))
        first, last = np.append(0, before + 1), np.append(before, len(apart))
        return _Events(self.recording[first], self.onset_s[first], self.offset_s[last])


class Timeline:
    """A detector's scores, smoothed as `rule` says, beside the annotated seizures."""

    def __init__(self, predictions: Predictions, rule: AlarmRule) -> None:
        table, self._rule = predictions, rule
        self.scores, self.ictal = table.seizure_scores(), table.label == 1
        if rule.smooth_s > table.shift_s:
            for own in table.by_recording():
                self.scores[own] = smooth(table.start_s[own], self.scores[own], rule.smooth_s)
        self.scored_hours = table.scored_hours()
        self._recording, self._start_s = table.recording, table.start_s
        self._steps = Steps(table.window_s, table.shift_s, rule.ictal_s)
        in_reach = np.diff(table.start_s) < self._steps.reach_s
        self._follows = in_reach & (np.diff(table.recording) == 0)
        self._runs_at: dict[float, tuple[np.ndarray, np.ndarray]] = {}

        self._durations_s = np.array([each.duration_s for each in table.references])
        # Whole seconds with a gap between recordings, because TAES matches by whole seconds.
        self._origins_s = np.append(0, np.cumsum(np.ceil(self._durations_s) + 2))
        moved = [
            fuse(seizure[:2] for seizure in each.seizures) + origin_s
            for each, origin_s in zip(table.references, self._origins_s, strict=False)
        ]
        self.reference: Spans = np.vstack([np.empty((0, 2)), *moved])
        # The number of seizures, and the seizure time, that have passed at each onset and offset.
        self._knots_s = np.append(-1, self.reference)
        self._passed = np.append(0, (np.arange(self.reference.size) + 1) // 2)
        self._passed_s = np.append(0, np.cumsum(np.diff(self.reference)))[self._passed]

    def hypothesis(self, threshold: float) -> Spans:
        """The rule's alarms at a threshold, on the same clock as `reference`."""
        rule = self._rule
        recording, *times_s = self._events(threshold, rule.end_for(threshold)).merged(rule.merge_s)
        kept = Steps.is_kept(times_s[1] - times_s[0], rule.min_duration_s)
        return (np.column_stack(times_s) + self._origins_s[recording, None])[kept]

    def count(self, threshold: float, rule: AlarmRule) -> RuleCounts:
        """What one rule does. Its smoothing must be the timeline's."""
        end = rule.end_for(threshold)
        return RuleCounts(
            *self.count_grid(threshold, end, [rule.merge_s], [rule.min_duration_s]).flat
        )

    def count_grid(
        self, start: float, end: float, merges_s: Sequence[float], durations_s: Sequence[float]
    ) -> Float[np.ndarray, "counts merges durations"]:
        """The fields of `RuleCounts` at a pair of thresholds, for each merging and duration.

        The windows are read once for each threshold. The rest grows only with the number of runs.
        """
        counts = np.zeros((len(RuleCounts._fields), len(merges_s), len(durations_s)))
        events = self._events(start, min(start, end))
        # Each merging starts from the one before, which has far fewer events than there are runs.
        for position in np.argsort(merges_s) if events.recording.size else ():
            events = events.merged(merges_s[position])
            counts[:, position] = self._tally(events, np.array(durations_s)[:, None])
        return counts

    def _runs(self, threshold: float) -> tuple[Int[np.ndarray, "runs"], Int[np.ndarray, "runs"]]:
        """The first and last position of each run of windows that score at least `threshold`."""
        if threshold not in self._runs_at:
            above = self.scores >= threshold
            apart = ~(above[1:] & above[:-1] & self._follows)
            self._runs_at[threshold] = (
                np.flatnonzero(above & np.append(True, apart)),
                np.flatnonzero(above & np.append(apart, True)),
            )
        return self._runs_at[threshold]

    def _events(self, start: float, end: float) -> _Events:
        """The runs that begin at a score of `start`, and last while it is at least `end`."""
        first, lower_last = self._runs(start)[0], self._runs(end)[1]
        holder = np.searchsorted(lower_last, first)
        opens = np.diff(holder, prepend=-1) > 0
        first, last = first[opens], lower_last[holder[opens]]
        recording = self._recording[first]
        first_s, last_s = self._start_s[first], self._start_s[last]
        return _Events(recording, *self._steps.times(first_s, last_s, self._durations_s[recording]))

    def _tally(
        self, events: _Events, durations_s: Float[np.ndarray, "durations 1"]
    ) -> list[Float[np.ndarray, "durations"]]:
        origin_s, outside_s = self._origins_s[events.recording], events.offset_s - events.onset_s
        kept = Steps.is_kept(outside_s, durations_s)
        onset_s, offset_s = events.onset_s + origin_s, events.offset_s + origin_s
        first = np.searchsorted(self.reference[:, 1], onset_s, side="right")
        stop = np.searchsorted(self.reference[:, 0], offset_s)
        is_true = stop > first

        edges_s, hits = np.stack([onset_s[is_true], offset_s[is_true]]), kept[:, is_true]
        first, stop = first[is_true], stop[is_true]
        opened, closed = np.interp(edges_s, self._knots_s, self._passed)
        opened_s, closed_s = np.interp(edges_s, self._knots_s, self._passed_s)
        outside_s[is_true] -= closed_s - opened_s
        pairs = hits @ (stop - first)
        # A seizure that several alarms overlap is found only once.
        reached = np.maximum.accumulate(hits * stop, axis=1)
        repeats = np.sum(hits[:, 1:] & (reached[:, :-1] > first[1:]), axis=1)
        false = ~is_true + np.floor(outside_s.clip(0) / LONGEST_FALSE_ALARM_S)
        return [
            pairs - repeats,
            hits @ (closed - opened),
            repeats + pairs - hits.sum(axis=1),
            np.einsum("de,e->d", kept, false),
            np.einsum("de,e->d", kept, outside_s),
        ]
