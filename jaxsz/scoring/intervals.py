"""Means over folds, with 95 % intervals from resampling patients.

Every score is a function of counts that add up over patients. A resample is therefore one
matrix product, however many windows there are. Resampling cannot produce an error that no patient
had, so each interval is widened to hold the exact one of its counts.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxsz.scoring.exact import UNKNOWN, Interval, share_interval
from jaxsz.scoring.predictions import Predictions

DRAWS = 1000

# A given patient is absent from at least 25 % of all draws, and two together from at most 14 %.
# A score that is undefined more often than this rests on one patient, and has no interval.
_MOST_UNDEFINED = 0.2

Scores = Mapping[str, Float[np.ndarray, "samples"]]
"""One fold's scores by name. Entry 0 is the observed score, and the rest are resampled."""


def ratio(part: ArrayLike, whole: ArrayLike) -> Any:
    """`part / whole`, and NaN where `whole` is zero."""
    return np.divide(part, np.where(np.asarray(whole) == 0, np.nan, whole))


def mean_of_defined(values: ArrayLike) -> Any:
    """The mean over the first axis of what is not NaN, and NaN if nothing is left."""
    values = np.asarray(values, dtype=float)
    return ratio(np.nansum(values, axis=0), np.sum(~np.isnan(values), axis=0))


def patients_of(predictions: Predictions) -> tuple[list[str], Int[np.ndarray, "recordings"]]:
    """The sorted patients of a set, and each recording's position among them."""
    names = sorted({reference.patient for reference in predictions.references})
    position = {name: index for index, name in enumerate(names)}
    return names, np.array([position[r.patient] for r in predictions.references], dtype=int)


def times_tested(tests: Sequence[Predictions]) -> float:
    """How often these folds test each window, on average.

    Counts are divided by this for an exact interval, because a repeat adds no evidence.
    """
    if all(test.whole_recordings for test in tests):
        tested = [(each.name, each.duration_s) for test in tests for each in test.references]
        return sum(s for _, s in tested) / (sum(dict(tested).values()) or 1) or 1
    # Splits that cut up recordings test all windows equally often.
    first = next(test for test in tests if len(test.label))
    name, start_s = first.references[first.recording[0]].name, first.start_s[0]
    return sum(
        name in {test.references[own].name for own in test.recording[test.start_s == start_s]}
        for test in tests
    )


class Bootstrap:
    """Draws of patients with replacement. All folds share each draw.

    Args:
        tests: Each fold's predictions, or the sorted names of its patients.
    """

    def __init__(
        self, tests: Sequence[Predictions | list[str]], seed: int, draws: int = DRAWS
    ) -> None:
        by_fold = [test if isinstance(test, list) else patients_of(test)[0] for test in tests]
        everyone = np.unique([name for names in by_fold for name in names])
        count = len(everyone)
        drawn = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), draws)
        self._weights = np.vstack([np.ones(count), drawn])
        self._members = [np.searchsorted(everyone, names) for names in by_fold]

    def totals(
        self, fold: int, counts: Float[np.ndarray, "patients *shape"]
    ) -> Float[np.ndarray, "samples *shape"]:
        """Sums a fold's counts over its patients: first as observed, then for each draw."""
        return np.tensordot(self._weights[:, self._members[fold]], counts, axes=1)

    def summarise(
        self,
        folds: Sequence[Scores],
        exact: Mapping[str, Interval] | None = None,
        sizes: Mapping[str, float] | None = None,
    ) -> dict[str, Any]:
        """`metrics` and `fold_metrics`. A fold in which a score is undefined is left out of it.

        An interval that would still be a single point is left undefined.

        Args:
            exact: The exact intervals of scores that count events. A score's interval is widened
                to hold its exact one. With only one patient, it is the exact one.
            sizes: The sample sizes of other scores from 0 to 1. Such a score's interval is widened
                to hold the exact interval of a proportion in a sample of that size.
        """
        exact, sizes = exact or {}, sizes or {}
        # A fold counts as often as its patients were drawn. Otherwise a patient drawn twice
        # would count once where folds hold one patient each, and intervals would be too narrow.
        drawn = np.array([mean_of_defined(self._weights[:, m].T) for m in self._members])
        metrics = {}
        for name in folds[0]:
            scores = np.array([fold[name] for fold in folds])
            weights = np.where(np.isnan(scores), 0, np.nan_to_num(drawn))
            means = ratio(np.nansum(scores * weights, axis=0), weights.sum(axis=0))
            value, size = float(means[0]), sizes.get(name, 0)
            interval = self._interval(means[1:])
            # A patient without scored time is no patient of the rate over scored time.
            is_lone_rate = name == "false_alarms_per_day" and np.isnan(interval[0])
            if name in exact and (self._weights.shape[1] == 1 or is_lone_rate):
                interval = [value, value]
            low, high = _widened(interval, exact.get(name) or share_interval(value * size, size))
            metrics[name] = {"value": value, "low": low, "high": high}
        observed = [{name: float(scores[0]) for name, scores in fold.items()} for fold in folds]
        return {"metrics": metrics, "fold_metrics": observed}

    def _interval(self, draws: Float[np.ndarray, "draws"]) -> list[float]:
        if self._weights.shape[1] < 2 or np.isnan(draws).mean() > _MOST_UNDEFINED:
            return [np.nan, np.nan]
        return np.nanpercentile(draws, [2.5, 97.5]).tolist()


def _widened(interval: Sequence[float], least: Interval) -> Interval:
    low, high = interval
    if not np.isnan([low, *least]).any():
        low, high = min(low, least[0]), max(high, least[1])
    return UNKNOWN if math.isclose(low, high, abs_tol=1e-12) else (low, high)
