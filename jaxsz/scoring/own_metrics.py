"""Scores that the user defines, with intervals from resampling patients."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsz.console import warn
from jaxsz.scoring.intervals import Bootstrap, patients_of
from jaxsz.scoring.predictions import Predictions

Metric = Callable[[Int[np.ndarray, "windows"], Float[np.ndarray, "windows classes"]], float]
"""From labels and probabilities to a score."""

# A user's metric cannot be summed over patients, so it is called again for each resample.
_DRAWS = 200
_MOST_WINDOWS = 1_000_000


def summarise_own(
    tests: Sequence[Predictions], metrics: Mapping[str, Metric], seed: int
) -> dict[str, Any]:
    """`metrics` and `fold_metrics`, as `Bootstrap.summarise` gives them.

    Above a million windows there are no intervals. If a metric raises an error, its score is NaN
    for that fold or resample, so that the run keeps its other results.
    """
    draws = _DRAWS if sum(len(test.label) for test in tests) <= _MOST_WINDOWS else 0
    bootstrap, folds = Bootstrap(tests, seed, _DRAWS), []
    for number, test in enumerate(tests):
        names, patient = patients_of(test)
        times_drawn = bootstrap.totals(number, np.eye(len(names))).astype(int)
        scores = {name: np.full(len(times_drawn), np.nan) for name in metrics}
        for draw, times in enumerate(times_drawn[: 1 + draws]):
            rows = np.repeat(np.arange(len(test.label)), times[patient[test.recording]])
            for name, metric in metrics.items() if len(rows) else ():
                try:
                    with warnings.catch_warnings(action="ignore" if draw else None):
                        scores[name][draw] = metric(test.label[rows], test.probabilities[rows])
                except Exception as error:  # Often a draw without one of the classes.
                    if not draw:
                        warn(f"The metric {name} is undefined in fold {number}: {error}")
        folds.append(scores)
    return bootstrap.summarise(folds)
