"""Event scores as the code of Lee et al. (2022) computes them, for comparison with their tables.

They are not NEDC's, and they flatter a detector: "TNR" is the precision of events, TAES ignores
alarms far from any seizure, and latency charges early alarms but not late ones. Time is counted in
windows, and the reference is the window labels. Unlike theirs, thresholds are fitted on validation
data.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.scoring.events import (
    MARGINS_S,
    Counted,
    Tally,
    has_neighbour,
    margin_shares,
    per_day,
    share,
)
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
            criteria.append(sum(each.value for each in _tpr_and_tnr(tally, method)))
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


def authors_metrics(tally: Tally) -> dict[str, Counted]:
    """The rates of a summed tally. Every name starts with `authors_`."""
    metrics = {}
    for method in ("ovlp", "taes"):
        metrics[f"{method}_tpr"], metrics[f"{method}_tnr"] = _tpr_and_tnr(tally, method)
        false = tally[f"authors_{method}_false_alarms"]
        metrics[f"{method}_false_alarms_per_24h"] = per_day(false, tally["authors_duration"])
    metrics |= {f"margin_{k}": each for k, each in margin_shares(tally, "authors_", "").items()}
    for name, count in ("latency", "ovlp_seizures"), ("detected_latency", "detected"):
        metrics[name] = Counted(ratio(tally[f"authors_{name}"], tally[f"authors_{count}"]))
    return {f"authors_{name}": each for name, each in metrics.items()}


def _tpr_and_tnr(tally: Tally, method: str) -> list[Counted]:
    """Their TPR is 1 without seizures, and their "TNR" 0 without alarms."""
    hits, false, seizures, alarms = (
        tally[f"authors_{method}_{name}"] for name in ("hits", "false_alarms", "seizures", "alarms")
    )
    shares = (share(hits, seizures), 1), (share(alarms - false, alarms), 0)
    return [each._replace(value=np.nan_to_num(each.value, nan=empty)) for each, empty in shares]
