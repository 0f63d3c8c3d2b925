"""Event scores as the code of Lee et al. (2022) computes them, for comparison with their tables.

They are not NEDC's, and they flatter a detector: "TNR" is the precision of events, TAES ignores
alarms far from any seizure, and latency charges early alarms but not late ones. Time is counted in
windows, and the reference is the window labels. Unlike theirs, thresholds are fitted on validation
data.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.scoring.events import DAY_S, MARGINS_S, Tally, has_neighbour
from jaxsz.scoring.exact import Interval, rate_interval, share_interval
from jaxsz.scoring.intervals import ratio
from jaxsz.scoring.nedc import Spans, first_overlapping
from jaxsz.scoring.predictions import Predictions

_THRESHOLDS = np.arange(1, 500) * 0.002
_LATENCY_THRESHOLD = 0.95
_EARLIEST, _LATEST = 2, 5
# Windows between recordings, so that no event or tolerance reaches from one into the next.
_GAP = _LATEST + 1


def taes(reference: Spans, hypothesis: Spans) -> Float[np.ndarray, "seizures 2"]:
    """Each seizure's fractional hit and false alarm. Events that only touch count as a match."""
    first = np.searchsorted(hypothesis[:, 1], reference[:, 0])
    stop = np.searchsorted(hypothesis[:, 0], reference[:, 1], side="right")
    scores = np.zeros((len(reference), 2))
    used_until, unused = -np.inf, 0
    for index in np.flatnonzero(first < stop):
        onset, offset = reference[index].tolist()
        alarms = hypothesis[max(unused, first[index]) : stop[index]].tolist()
        if onset <= used_until or not alarms:
            continue
        hit = false = 0.0
        for start, end in alarms:
            overlap = min(end, offset) - max(start, onset)
            hit, false = hit + overlap, false + min(end - start - overlap, offset - onset)
        scores[index] = hit / (offset - onset), false / (offset - onset)
        unused = stop[index]
        # Later seizures are skipped only if this seizure's first alarm reaches into them.
        used_until = alarms[0][1]
    return scores


def latencies(reference: Spans, hypothesis: Spans) -> Float[np.ndarray, "seizures"]:
    """How much too early each seizure's best alarm is; NaN where there is none."""
    onset, offset = reference.T
    starts, ends = np.vstack([[-np.inf, -np.inf], hypothesis]).T
    is_on = onset < ends[np.searchsorted(starts, onset) - 1]
    latest = starts[np.searchsorted(starts, offset + _LATEST, side="right") - 1]
    early = np.where(latest >= onset - _EARLIEST, np.maximum(0, onset - latest), np.nan)
    return np.where(is_on, 0, early)


class AuthorsScorer:
    """Counts for each recording of a set. A window is positive above the threshold."""

    def __init__(self, predictions: Predictions) -> None:
        self._recording, self._recordings = predictions.recording, len(predictions.references)
        self._scores = predictions.probabilities[:, 1].astype(float)
        self._ictal = predictions.label == 1
        self._position = np.arange(len(self._scores)) + _GAP * self._recording
        self._spaced_scores = self._spaced(self._scores, -np.inf)
        self._spaced_recording = self._spaced(self._recording, 0)
        self._reference, self._owner = self._runs(self._spaced(self._ictal, False))

    def best_threshold(self, method: str) -> float:
        """The first of 0.002, 0.004 ... 0.998 with the largest TPR + "TNR"."""
        criteria = []
        for threshold in _THRESHOLDS:
            tally = {name: n.sum() for name, n in self._matches(method, threshold).items()}
            criteria.append(sum(_tpr_and_tnr(tally, method)))
        return float(_THRESHOLDS[np.argmax(criteria)])

    def tally(self, ovlp: float, taes: float, margin: float) -> Tally:
        """All counts at the given thresholds, each as an array over recordings."""
        best = latencies(self._reference, self._runs(self._spaced_scores > _LATENCY_THRESHOLD)[0])
        missed = np.isnan(best)
        lengths = np.diff(self._reference)[:, 0]
        tally = {
            **self._matches("ovlp", ovlp),
            **self._matches("taes", taes),
            "authors_duration": self._count(self._recording) + 5,
            "authors_detected": self._count(self._owner[~missed]),
            "authors_detected_latency": self._count(self._owner, np.nan_to_num(best)),
            "authors_latency": self._count(self._owner, np.where(missed, lengths, best)),
        }
        # MARGIN looks for edges in all recordings joined end to end.
        true, predicted = (np.diff(x.astype(int)) for x in (self._ictal, self._scores >= margin))
        for edge, step in (("onset", 1), ("offset", -1)):
            edges, candidates = np.flatnonzero(true == step), np.flatnonzero(predicted == step)
            owner = self._recording[edges + (step > 0)]
            tally[f"authors_{edge}s"] = self._count(owner)
            for reach in MARGINS_S:
                found = has_neighbour(edges, candidates, reach)
                tally[f"authors_{edge}s_within_{reach}"] = self._count(owner[found])
        return tally

    def _matches(self, method: str, threshold: float) -> dict[str, np.ndarray]:
        hypothesis, owner = self._runs(self._spaced_scores > threshold)
        seizures, alarms = self._count(self._owner), self._count(owner)
        if method == "ovlp":
            hits = self._count(self._owner[first_overlapping(self._reference, hypothesis) >= 0])
            false = self._count(owner[first_overlapping(hypothesis, self._reference) < 0])
        else:
            hits, false = (self._count(self._owner, x) for x in taes(self._reference, hypothesis).T)
            # For a seizure-free recording, their code counts all alarms but one as seizures.
            free = seizures == 0
            seizures = np.where(free, np.maximum(alarms - 1, 0), seizures)
            alarms = np.where(free, 0, alarms)
        counts = {"hits": hits, "false_alarms": false, "seizures": seizures, "alarms": alarms}
        return {f"authors_{method}_{name}": count for name, count in counts.items()}

    def _spaced(self, values: np.ndarray, filler: float) -> np.ndarray:
        """Each window's value at its position, with `filler` between the recordings."""
        spaced = np.full(len(values) + _GAP * self._recordings, filler, values.dtype)
        spaced[self._position] = values
        return spaced

    def _runs(self, positive: Bool[np.ndarray, "spaced"]) -> tuple[Spans, Int[np.ndarray, "runs"]]:
        spans = np.flatnonzero(np.diff(positive, prepend=False)).reshape(-1, 2)
        return spans.astype(float), self._spaced_recording[spans[:, 0]]

    def _count(self, recording: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(recording, weights, minlength=self._recordings)


def authors_metrics(tally: Tally) -> dict[str, Any]:
    """The rates of a summed tally. Every name starts with `authors_`."""
    metrics = {}
    for method in ("ovlp", "taes"):
        metrics[f"{method}_tpr"], metrics[f"{method}_tnr"] = _tpr_and_tnr(tally, method)
        metrics[f"{method}_false_alarms_per_24h"] = ratio(
            DAY_S * tally[f"authors_{method}_false_alarms"], tally["authors_duration"]
        )
    for reach in MARGINS_S:
        for edge in ("onset", "offset"):
            found, edges = tally[f"authors_{edge}s_within_{reach}"], tally[f"authors_{edge}s"]
            metrics[f"margin_{edge}_{reach}"] = ratio(found, edges)
    metrics["latency"] = ratio(tally["authors_latency"], tally["authors_ovlp_seizures"])
    metrics["detected_latency"] = ratio(
        tally["authors_detected_latency"], tally["authors_detected"]
    )
    return {f"authors_{name}": value for name, value in metrics.items()}


def authors_intervals(tally: Tally) -> dict[str, Interval]:
    """The exact intervals of those of `authors_metrics` that count events."""
    own = {
        name.removeprefix("authors_"): count
        for name, count in tally.items()
        if name.startswith("authors_")
    }
    intervals: dict[str, Interval] = {}
    for method in ("ovlp", "taes"):
        false, alarms = own[f"{method}_false_alarms"], own[f"{method}_alarms"]
        intervals |= {
            f"{method}_tpr": share_interval(own[f"{method}_hits"], own[f"{method}_seizures"]),
            f"{method}_tnr": share_interval(alarms - false, alarms),
            f"{method}_false_alarms_per_24h": rate_interval(false, own["duration"] / DAY_S),
        }
    for reach in MARGINS_S:
        for edge in ("onset", "offset"):
            found, edges = own[f"{edge}s_within_{reach}"], own[f"{edge}s"]
            intervals[f"margin_{edge}_{reach}"] = share_interval(found, edges)
    return {f"authors_{name}": interval for name, interval in intervals.items()}


def _tpr_and_tnr(tally: Tally, method: str) -> tuple[Any, Any]:
    hits, false, seizures, alarms = (
        tally[f"authors_{method}_{name}"] for name in ("hits", "false_alarms", "seizures", "alarms")
    )
    return np.nan_to_num(ratio(hits, seizures), nan=1), np.nan_to_num(1 - ratio(false, alarms))
