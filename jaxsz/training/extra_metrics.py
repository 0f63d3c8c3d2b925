"""`report.metrics`: the user's own metrics in a run's results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxsz.errors import InputError
from jaxsz.scoring.own_metrics import summarise_own
from jaxsz.scoring.predictions import Predictions
from jaxsz.tasks import TASKS
from jaxsz.user_code import explain, resolve, short_name

_MADE_UP_TYPES = 3


def check_metrics(config: ConfigDict) -> None:
    """Calls each metric on made-up windows, so that a fault shows before training and not after."""
    detects = TASKS[config.task].detects
    classes = 2 if detects else _MADE_UP_TYPES
    labels = np.arange(20 * classes) % classes
    probabilities = np.random.default_rng(0).dirichlet(np.ones(classes), len(labels))
    for name in config.report.metrics:
        metric = resolve(name, "report.metrics")
        try:
            value = metric(labels, probabilities.astype(np.float32))
        except Exception as error:
            if not detects and isinstance(error, ValueError | IndexError):
                continue  # It may be written for the number of types that the data have.
            raise explain(error, f"The metric {name} failed on (labels, probabilities)") from error
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"The metric {name} must return one number, not {value!r}.")


def add_metrics(config: ConfigDict, scored: Sequence[Predictions], summary: dict[str, Any]) -> None:
    """Adds each metric to `summary`, under its function's name or else its whole import path."""
    metrics = {}
    for path in config.report.metrics:
        name = short_name(path)
        taken = name in summary["metrics"] or name in metrics
        metrics[path if taken else name] = resolve(path, "report.metrics")
    if metrics:
        own = summarise_own(scored, metrics, config.seed)
        summary["metrics"] |= own["metrics"]
        for fold, more in zip(summary["fold_metrics"], own["fold_metrics"], strict=True):
            fold |= more
