"""The keys of a sweep file, and `grid` for listing its trials."""

import itertools
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from jaxsz.errors import unknown

_TUSZ_FOLDS = {"patient": 3, "seizure": 5}


def base_sweep() -> ConfigDict:
    """The keys that every sweep has."""
    sweep = ConfigDict()
    sweep.description = ""  # A line for the top of the report.
    sweep.trials = []  # Each maps "config" to FILE[:VARIANT], and dotted keys to their values.
    sweep.trials_at_once = 4  # The most trials under one `vmap`.
    sweep.compare_within = ()  # Keys. Trials are ranked only against those with the same values.
    sweep.measure_latency = False  # Time each finished trial's model on one window.
    return sweep


def grid(settings: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """Every combination of the settings whose value is a list or a range. The others are fixed.

    Keys that move together are given as a tuple, with a list of tuples. Grids add up with `+`.
    """
    axes = []
    for key, given in settings.items():
        values: Any = given.tolist() if hasattr(given, "tolist") else given
        values = values if isinstance(values, list | range) else [values]
        if not values:
            raise ValueError(f"{key} has no values, which would leave the grid empty.")
        together = isinstance(key, tuple)
        axes.append([dict(zip(key, v, strict=True)) if together else {key: v} for v in values])
    return [
        {key: value for part in point for key, value in part.items()}
        for point in itertools.product(*axes)
    ]


def benchmark_protocol(split: str) -> dict[Any, Any]:
    """The classes and folds of Roy et al., which Asif et al. use too."""
    if split not in _TUSZ_FOLDS:
        raise unknown("variant", split, _TUSZ_FOLDS)
    return {"data.labels": "tusz7", "cv.split": split, "cv.folds": _TUSZ_FOLDS[split]}
