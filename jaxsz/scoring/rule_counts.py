"""What alarm rules do on a set of recordings, counted for many rules at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsz.scoring.alarms import Runs, long_enough, merged
from jaxsz.scoring.timeline import Timeline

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


class RuleCounter:
    """Counts the hits and false alarms of many rules on one timeline.

    The windows are read once for each threshold. The rest of the work grows only with the number of
    runs.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._runs: dict[float, Runs] = {}
        seizures = timeline.reference
        # The seizure time, and the number of seizures, that have passed at each onset and offset.
        self._knots_s = np.append(-1, seizures)
        self._passed = np.append(0, (np.arange(seizures.size) + 1) // 2)
        self._passed_s = np.append(0, np.cumsum(np.diff(seizures)))[self._passed]

    def count(
        self, start: float, end: float, merges_s: Sequence[float], durations_s: Sequence[float]
    ) -> Float[np.ndarray, "counts merges durations"]:
        """The fields of `RuleCounts` at a pair of thresholds, for each merging and duration."""
        counts = np.zeros((len(RuleCounts._fields), len(merges_s), len(durations_s)))
        runs = self._at(start)
        if not runs.first.size:
            return counts
        spans = self._timeline.detector.spans(runs.held_by(self._at(min(start, end))))
        # Each merging starts from the one before, which has far fewer events than there are runs.
        for position in np.argsort(merges_s):
            first, last = merged(*spans, merges_s[position])
            spans = spans[0][first], spans[1][first], spans[2][last]
            counts[:, position] = self._tally(*spans, np.array(durations_s)[:, None])
        return counts

    def _at(self, threshold: float) -> Runs:
        if threshold not in self._runs:
            self._runs[threshold] = self._timeline.detector.runs(threshold)
        return self._runs[threshold]

    def _tally(
        self,
        recording: np.ndarray,
        onset_s: np.ndarray,
        offset_s: np.ndarray,
        durations_s: Float[np.ndarray, "durations 1"],
    ) -> list[Float[np.ndarray, "durations"]]:
        seizures, origin_s = self._timeline.reference, self._timeline.origins_s[recording]
        outside_s = offset_s - onset_s
        kept = long_enough(outside_s, durations_s)
        onset_s, offset_s = onset_s + origin_s, offset_s + origin_s
        first = np.searchsorted(seizures[:, 1], onset_s, side="right")
        stop = np.searchsorted(seizures[:, 0], offset_s)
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
