"""Fitting an alarm rule as a whole: both thresholds, the merging and the minimum duration.

Every rule of a grid gets a cost in events. A few seizures leave many rules about equally good, and
the best of them lies at an edge by chance, so the fit takes the middle of the good ones.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxsz.errors import InputError
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.rates import most_false_alarms
from jaxsz.scoring.timeline import RuleCounts, Timeline

_LEVELS = 32
_SHIFTED_LEVELS = 96
_HEADROOM = 0.25
"""How far above the highest score, in log-odds, the shifted threshold lies that raises no alarm."""
_DROPS = (0, 2, 4, 6, 8, 11, 14)
"""How many levels the end threshold lies below the start."""
_MERGES_S = (0.0, 2.0, 5.0, 10.0, 20.0, 30.0)
_DURATIONS_S = (0.0, 2.0, 3.0, 5.0, 7.0, 10.0)

# An alarm that hardly ever stops would touch every seizure. These limits rule it out.
_END_QUANTILE = 0.8
_START_QUANTILE = 0.95
"""The quantiles of the background's scores that the end and start thresholds must exceed."""
_SCORES = (1e-5, 1 - 1e-6)

_CREDIT_FOR_FINDING = 0.5
"""The share of a hit that any overlap earns. The rest is earned by covering the seizure."""
_MISMATCH_COST = 0.5
_OUTSIDE_S = 120
"""This many seconds of alarm outside seizures cost as much as one false alarm."""
_BLUR_LEVELS = 1.0
_PRIOR_STEPS = 1.5
"""A setting this many steps from the middle of its list costs half an event."""


@dataclass(frozen=True)
class RuleGoal:
    """What an alarm rule is fitted for, and which of its parts are held fixed."""

    false_alarms_per_day: float = 0
    """Find the most seizures while the 95 % bound on the rate is at most this. 0: the best F1."""
    threshold: float | None = None
    end_threshold: float | None = None
    """A number holds that threshold fixed."""
    merge: bool = True
    min_duration: bool = True
    """False holds the given rule's value fixed."""

    def __post_init__(self) -> None:
        if not 0 <= self.false_alarms_per_day < math.inf:
            raise InputError(
                f"The false alarms a day must be a number above 0, not {self.false_alarms_per_day}."
            )


def fit_rule(timeline: Timeline, rule: AlarmRule, goal: RuleGoal) -> tuple[float, AlarmRule]:
    """The threshold at which an alarm starts, and the rest of the rule.

    Args:
        timeline: Whole recordings with seizures and background, scored out of sample.
        rule: The smoothing of `timeline`, and the times that `goal` holds fixed.
        goal: What to fit, and for what.
    """
    starts, ends = _thresholds(timeline.scores, timeline.ictal, goal)
    merges_s = _MERGES_S if goal.merge else (rule.merge_s,)
    durations_s = _DURATIONS_S if goal.min_duration else (rule.min_duration_s,)
    grid = []
    for start, row in zip(starts.tolist(), ends.tolist(), strict=True):
        by_end = {end: timeline.count_grid(start, end, merges_s, durations_s) for end in set(row)}
        grid.append([by_end[end] for end in row])
    counts = RuleCounts(*np.moveaxis(np.array(grid), 2, 0))

    cost = _cost(counts, len(timeline.reference), goal)
    # Another site moves all scores up or down, so a rule is judged with its neighbours.
    blurred = scipy.ndimage.gaussian_filter1d(cost, _BLUR_LEVELS, axis=0, mode="nearest")
    cost = (cost + blurred) / 2
    if goal.false_alarms_per_day:
        allowed = most_false_alarms(goal.false_alarms_per_day, timeline.scored_hours)
        # Alarms merge at low thresholds, so their count can fall. A rule therefore gets the largest
        # count at its own or any higher threshold.
        most = np.maximum.accumulate(counts.false_alarms[::-1])[::-1]
        cost[most > max(allowed, most.min())] = np.inf
    start, drop, merge, duration = _middle_of_best(cost)
    return float(starts[start]), replace(
        rule,
        merge_s=merges_s[merge],
        min_duration_s=durations_s[duration],
        end_threshold=float(ends[start, drop]),
    )


def shift_rule(
    background: Timeline, threshold: float, rule: AlarmRule, per_day: float
) -> tuple[float, AlarmRule]:
    """Shifts both thresholds by the same log-odds, to the lowest that support `per_day`.

    `merge_s` and `min_duration_s` stay as they are, because fitting those needs seizures.
    """
    least_end, least_start = np.quantile(background.scores, [_END_QUANTILE, _START_QUANTILE])
    highest = float(background.scores.max())
    silent = max(float(scipy.special.expit(_log_odds(highest) + _HEADROOM)), highest + 1e-6)
    levels = _levels_between(least_start, silent, _SHIFTED_LEVELS)[1:-1]
    drop = _log_odds(threshold) - _log_odds(rule.end_for(threshold))

    def moved(start: float) -> AlarmRule:
        end = max(float(scipy.special.expit(_log_odds(start) - drop)), float(least_end) + 1e-6)
        return replace(rule, end_threshold=min(start, end))

    starts = {start for start in (silent, threshold, *levels.tolist()) if start > least_start}
    chosen, allowed = max(starts), most_false_alarms(per_day, background.scored_hours)
    for start in sorted(starts, reverse=True):
        if background.count(start, moved(start)).false_alarms > allowed:
            break
        chosen = start
    return chosen, moved(chosen)


def _levels_between(low: float, high: float, count: int) -> Float[np.ndarray, "count"]:
    """Scores that are evenly spaced in log-odds."""
    return scipy.special.expit(np.linspace(_log_odds(low), _log_odds(high), count))


def _log_odds(score: float) -> float:
    """The log-odds of a score, clipped so that they are finite for 0 and 1."""
    return float(scipy.special.logit(np.clip(score, *_SCORES)))


def _thresholds(
    scores: Float[np.ndarray, "windows"], ictal: Bool[np.ndarray, "windows"], goal: RuleGoal
) -> tuple[Float[np.ndarray, "starts"], Float[np.ndarray, "starts drops"]]:
    """The start thresholds to try, rising, and the end thresholds to try with each."""
    least_end, least_start = np.quantile(scores[~ictal], [_END_QUANTILE, _START_QUANTILE])
    highest = float(scores.max())
    levels = _levels_between(least_end, highest, _LEVELS + 1)[1:]
    levels[-1] = highest + 1e-6  # This level raises no alarm, so it meets any target.
    if goal.threshold is not None:
        starts = np.array([goal.threshold])
    else:
        starts = levels[levels > max(least_start, goal.end_threshold or 0)]
        starts = starts if starts.size else np.array([goal.end_threshold])
    if goal.end_threshold is not None:
        return starts, np.minimum(starts, goal.end_threshold)[:, None]
    below = np.searchsorted(levels, starts)[:, None] - np.array(_DROPS)
    return starts, np.minimum(starts[:, None], np.append(levels, np.inf)[below.clip(0)])


def _cost(counts: RuleCounts, seizures: int, goal: RuleGoal) -> Float[np.ndarray, "*rules"]:
    """Each rule's cost. Near the best rule, a missed seizure or a false alarm adds about 1."""
    hits = _CREDIT_FOR_FINDING * counts.found + (1 - _CREDIT_FOR_FINDING) * counts.covered
    false = _MISMATCH_COST * counts.mismatched + counts.outside_s / _OUTSIDE_S
    if goal.false_alarms_per_day:
        # The false alarms that the target allows are free, and so is the time that they take.
        share = counts.found / np.maximum(counts.found + counts.false_alarms, 1)
        spill = share * counts.outside_s / _OUTSIDE_S
        return seizures - hits + _MISMATCH_COST * counts.mismatched + spill
    f1 = 2 * hits / np.maximum(hits + seizures + false + counts.false_alarms, 1)
    return 2 * seizures * (1 - f1)


def _middle_of_best(cost: Float[np.ndarray, "starts drops merges durations"]) -> list[int]:
    """The index of the rule nearest to the mean of all rules, weighted by exp(-cost).

    Only rules within one event of the best can be chosen. The cost includes a prior for the middle
    of every axis but the first.
    """
    steps = np.indices(cost.shape).reshape(cost.ndim, -1).T
    from_middle = (steps - (np.array(cost.shape) - 1) / 2)[:, 1:] / _PRIOR_STEPS
    total = cost.ravel() + np.square(from_middle).sum(axis=1) / 2
    excess = total - total.min()
    mean = np.average(steps, axis=0, weights=np.exp(-excess))
    distance = np.square(steps - mean).sum(axis=1)
    return steps[np.argmin(np.where(excess <= 1, distance + excess, np.inf))].tolist()
