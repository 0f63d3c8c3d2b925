"""Tests of whether two models' scores over folds differ. Undefined results are NaN."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_Scores = Float[np.ndarray, "folds"]


class RankTest(NamedTuple):
    """The statistic of the first scores, and the two-sided p-value."""

    u: float
    p: float


class PairedTest(NamedTuple):
    """The mean difference with its 95 % interval, the statistic and the two-sided p-value."""

    difference: float
    low: float
    high: float
    t: float
    p: float


def mann_whitney(first: _Scores, second: _Scores) -> RankTest:
    """Liu et al.'s comparison: two-sided, by the normal approximation with both corrections.

    It takes folds to be independent. They share their data, so repeats make any difference
    look significant.

    Args:
        first: One model's score in each fold. NaN is left out.
        second: The other model's.
    """
    first, second = np.asarray(first, float), np.asarray(second, float)
    first, second = first[~np.isnan(first)], second[~np.isnan(second)]
    if min(len(first), len(second)) < 2:
        return RankTest(math.nan, math.nan)
    if np.ptp(np.concatenate([first, second])) == 0:
        return RankTest(len(first) * len(second) / 2, 1.0)
    result = scipy.stats.mannwhitneyu(first, second, method="asymptotic")
    return RankTest(float(result.statistic), float(result.pvalue))


def corrected_t_test(first: _Scores, second: _Scores, test_per_train: float) -> PairedTest:
    """Nadeau and Bengio's (2003) resampled t-test, for scores on the same folds.

    The variance of the mean difference is s² (1 / folds + test size / training size). The second
    term stands for the data that folds share, and does not shrink with more repeats.

    Args:
        first: One model's score in each fold. A fold in which either is NaN is left out.
        second: The other model's, in the same order.
        test_per_train: The size of a fold's test data over that of its training data.
    """
    differences = np.subtract(first, second, dtype=float)
    differences = differences[~np.isnan(differences)]
    count = len(differences)
    mean = float(differences.mean()) if count else math.nan
    if count < 2 or np.ptp(differences) < 1e-12:
        # No spread to judge by. Only scores that are equal throughout have an answer.
        p = 1.0 if count > 1 and abs(mean) < 1e-12 else math.nan
        return PairedTest(mean, math.nan, math.nan, math.nan, p)
    error = math.sqrt(differences.var(ddof=1) * (1 / count + test_per_train))
    margin, t = float(scipy.stats.t.ppf(0.975, count - 1)) * error, mean / error
    p_value = 2 * scipy.stats.t.sf(abs(t), count - 1)
    return PairedTest(mean, mean - margin, mean + margin, t, p_value)


def holm(p: Float[np.ndarray, "tests"]) -> Float[np.ndarray, "tests"]:
    """Holm's adjusted p-values, which bound the chance of any false finding among the tests.

    Args:
        p: Each test's p-value. NaN stays, and counts as no test.
    """
    p = np.asarray(p, float)
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted
