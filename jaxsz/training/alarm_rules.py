"""The alarm rule that a config asks for, and the scores to fit one for the mean of the folds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxsz.data.grids import Grid, Spans
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.rates import check_hours
from jaxsz.scoring.rule_fitting import RuleGoal
from jaxsz.scoring.thresholds import Thresholds, held
from jaxsz.tasks import TASKS
from jaxsz.tasks.labelled import predictions_of
from jaxsz.training.fits import FoldOutcome


def configured_rule(config: ConfigDict, grid: Grid | None = None) -> AlarmRule:
    """The alarm rule with the durations that the config sets, and 0 for those left to be fitted.

    With a `grid`, the rule also records how much seizure makes a window ictal, and the length of
    the spans that a network reads if it scores every sample.
    """
    given = config.detection
    return AlarmRule(
        given.smooth_s,
        max(0.0, given.merge_s),
        max(0.0, given.min_duration_s),
        ictal_s=grid.ictal_samples / grid.rate_hz if grid and grid.ictal else None,
        span_s=grid.step_s if isinstance(grid, Spans) else None,
    )


def goal_of(config: ConfigDict) -> RuleGoal | None:
    """What the alarm rule is fitted for. None without `detection.fit_rule`, or for a type model."""
    given = config.detection
    if not TASKS[config.task].detects or not given.fit_rule:
        return None
    return RuleGoal(
        false_alarms_per_day=given.false_alarms_per_day,
        threshold=given.threshold if given.threshold >= 0 else None,
        end_threshold=given.end_threshold if given.end_threshold >= 0 else None,
        merge=given.merge_s < 0,
        min_duration=given.min_duration_s < 0,
    )


def check_target(config: ConfigDict, index: WindowIndex, folds: Sequence[Fold]) -> None:
    """Raises if the folds' validation data cannot support `detection.false_alarms_per_day`."""
    if not ((goal := goal_of(config)) and goal.false_alarms_per_day):
        return
    rows = np.unique(np.concatenate([fold.validation for fold in folds]))
    table = predictions_of(index, rows, np.empty((len(rows), 0)))
    if not table.whole_recordings:
        raise InputError(
            f"cv.split={config.cv.split} cuts up recordings, so it shows no rate of false alarms. "
            "Set detection.false_alarms_per_day=0, or split by patient."
        )
    check_hours(table, goal.false_alarms_per_day, "detection.false_alarms_per_day")


def given_thresholds(config: ConfigDict) -> Thresholds:
    """Without validation data, `detection.threshold` serves for windows and events alike."""
    threshold = config.detection.threshold
    return held(Thresholds(threshold, threshold, threshold), goal_of(config))


def out_of_fold_mean(
    index: WindowIndex, folds: Sequence[Fold], outcomes: Sequence[FoldOutcome]
) -> tuple[Predictions, dict[str, Any]]:
    """Out-of-fold predictions that approximate the mean of the folds, and a summary of their data.

    The windows are those that any fold validated on, so a label that is only ever a test label is
    not read. Each gets the mean score of all the folds that did not train on it.
    """
    totals, members = np.zeros(len(index)), np.zeros(len(index), np.int32)
    validated = np.zeros(len(index), bool)
    for fold, outcome in zip(folds, outcomes, strict=True):
        validated[fold.validation] = True
        for rows, output in (fold.validation, outcome.validation), (fold.test, outcome.test):
            if len(rows):
                totals[rows] += output[:, 1]
                members[rows] += 1
    rows = np.flatnonzero(validated)
    scores = totals[rows] / members[rows]
    table = predictions_of(index, rows, np.column_stack([1 - scores, scores]))
    return table, {
        "patients": len(index.patients(rows)),
        "seizures": sum(len(each.seizures) for each in table.references),
        "hours": table.scored_hours(),
        "folds_per_window": float(members[rows].mean()),
    }
