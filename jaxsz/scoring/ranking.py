"""ROC and precision-recall analysis, from counts of windows in bins of falling score."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxsz.scoring.intervals import ratio

_QUANTILES = 200


@dataclass(frozen=True)
class Ranking:
    """How many seizure and background windows lie in each bin, from the highest bin down."""

    edges: Float[np.ndarray, "bins"]
    """The lowest score of each bin."""
    positives: Float[np.ndarray, "*batch bins"]
    negatives: Float[np.ndarray, "*batch bins"]

    @classmethod
    def of(
        cls,
        scores: Float[np.ndarray, "windows"],
        ictal: Bool[np.ndarray, "windows"],
        edges: Float[np.ndarray, "bins"] | None = None,
    ) -> Self:
        """Without `edges` every distinct score is a bin, and all results are exact."""
        edges = np.unique(scores)[::-1] if edges is None else edges
        positives, negatives = (
            np.diff(len(part) - np.searchsorted(np.sort(part), edges), prepend=0).astype(float)
            for part in (scores[ictal], scores[~ictal])
        )
        return cls(edges, positives, negatives)

    def auroc(self) -> Float[np.ndarray, "*batch"]:
        """The chance that a seizure window outscores a background one. Ties count half."""
        above = np.cumsum(self.positives, axis=-1) - self.positives / 2
        pairs = self.positives.sum(axis=-1) * self.negatives.sum(axis=-1)
        return ratio(np.sum(above * self.negatives, axis=-1), pairs)

    def auprc(self) -> Float[np.ndarray, "*batch"]:
        """The average precision of the seizure class; NaN unless both classes occur."""
        total = np.where(self.negatives.any(axis=-1), self.positives.sum(axis=-1), 0)
        return ratio(np.nansum(self.positives * self._precision(), axis=-1), total)

    def rates(self) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
        """False and true positive rates with no bin called positive, then one, two and so on."""
        false, true = (
            ratio(np.append(0, np.cumsum(counts)), counts.sum())
            for counts in (self.negatives, self.positives)
        )
        return false, true

    def best_threshold(self, least_tnr: float = 0) -> float:
        """The threshold with the largest TPR + TNR among those with at least `least_tnr`."""
        false, true = self.rates()
        bins = int(np.argmax(np.where(1 - false >= least_tnr - 1e-12, true - false, -np.inf)))
        if bins == 0:
            return float(self.edges[0] + 1e-6)
        # Halfway to the next score, so that rounding on another device moves no window across.
        return float(self.edges[bins - 1 : bins + 1].mean())

    def tpr_at(self, fpr: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
        """The ROC curve at the given false positive rates."""
        return np.interp(fpr, *self.rates())

    def precision_at(self, recall: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
        """The precision at the highest threshold that reaches each recall."""
        reached = np.searchsorted(self.rates()[1][1:], recall - 1e-12)
        return self._precision()[reached]

    def _precision(self) -> Float[np.ndarray, "*batch bins"]:
        true = np.cumsum(self.positives, axis=-1)
        return ratio(true, true + np.cumsum(self.negatives, axis=-1))


def coarse_edges(
    scores: Float[np.ndarray, "windows"], ictal: Bool[np.ndarray, "windows"]
) -> Float[np.ndarray, "bins"]:
    """Few bins that keep the shape of both curves: they are the quantiles of each class."""
    edges = []
    for part in (np.sort(scores[ictal]), np.sort(scores[~ictal])):
        edges.append(part[np.linspace(0, len(part) - 1, min(_QUANTILES, len(part))).astype(int)])
    return np.unique(np.concatenate(edges))[::-1]
