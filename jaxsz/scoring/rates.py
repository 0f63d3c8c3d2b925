"""Bounds on the rate of false alarms, and fitting thresholds to seizure-free recordings."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.rule_counts import RuleCounter, RuleCounts
from jaxsz.scoring.rule_fitting import END_QUANTILE, START_QUANTILE, levels_between, log_odds
from jaxsz.scoring.timeline import Timeline

_CONFIDENCE = 0.95
_LEVELS = 96
_HEADROOM = 0.25
"""How far above the highest score, in log-odds, the threshold lies that raises no alarm."""


def most_per_day(false_alarms: float, hours: float) -> float:
    """The exact one-sided 95 % upper bound of a Poisson rate, from a count in some hours."""
    return float(scipy.special.gammaincinv(false_alarms + 1, _CONFIDENCE) * 24 / hours)


def hours_needed(per_day: float) -> float:
    """The hours without a false alarm that show, at 95 %, a rate below `per_day`."""
    return most_per_day(0, 1) / per_day


@dataclass(frozen=True)
class RuleOutcome:
    """What an alarm rule does on a set of recordings."""

    hours: float
    """The hours of background for which the model has scores."""
    false_alarms: int
    false_alarms_per_day: float
    most_false_alarms_per_day: float
    """The 95 % upper bound, if false alarms come independently at one rate."""
    seizures: int
    found: int
    coverage: float | None
    """The mean share of a found seizure that lies under alarms."""

    def doubts(self, per_day: float) -> list[str]:
        """Warnings that the recordings cannot support `per_day`, or that no seizure was found."""
        doubts = []
        if self.most_false_alarms_per_day > per_day:
            doubts.append(
                f"{self.false_alarms} false alarm(s) in {self.hours:.3g} h of background cannot "
                f"support {per_day:g} a day: they only show that the rate is below "
                f"{self.most_false_alarms_per_day:,.1f} a day (exact Poisson bound, 95 %). "
                f"That target takes at least {hours_needed(per_day):,.1f} h, without any alarm."
            )
        if self.seizures and not self.found:
            doubts.append(
                f"At {per_day:g} false alarm(s) a day the rule finds none of the {self.seizures} "
                "seizure(s) that it was fitted on. Allow more false alarms."
            )
        return doubts


def outcome_of(predictions: Predictions, threshold: float, rule: AlarmRule) -> RuleOutcome:
    """Counts a rule's alarms on whole recordings, of which some windows must be background."""
    timeline = Timeline(predictions, rule)
    counts = _counts(RuleCounter(timeline), threshold, rule)
    hours, false_alarms = timeline.background_s / 3600, int(counts.false_alarms)
    return RuleOutcome(
        hours=hours,
        false_alarms=false_alarms,
        false_alarms_per_day=false_alarms * 24 / hours,
        most_false_alarms_per_day=most_per_day(false_alarms, hours),
        seizures=len(timeline.reference),
        found=int(counts.found),
        coverage=float(counts.covered / counts.found) if counts.found else None,
    )


def shift_rule(
    background: Predictions, threshold: float, rule: AlarmRule, per_day: float
) -> tuple[float, AlarmRule]:
    """Shifts both thresholds by the same log-odds, to the lowest that meet `per_day`.

    They rise until the observed rate is at most `per_day`. They fall only while the rate's upper
    bound is at most `per_day`, so a short and quiet recording lowers nothing. `merge_s` and
    `min_duration_s` stay as they are, because fitting those needs seizures.
    """
    timeline = Timeline(background, rule)
    counter, scores = RuleCounter(timeline), timeline.detector.scores
    hours = timeline.background_s / 3600
    least_end, least_start = np.nanquantile(scores, [END_QUANTILE, START_QUANTILE])
    highest = float(np.nanmax(scores))
    silent = max(float(scipy.special.expit(log_odds(highest) + _HEADROOM)), highest + 1e-6)
    levels = levels_between(least_start, silent, _LEVELS)[1:-1]
    drop = log_odds(threshold) - log_odds(rule.end_for(threshold))

    def moved(start: float) -> AlarmRule:
        end = max(float(scipy.special.expit(log_odds(start) - drop)), float(least_end) + 1e-6)
        return replace(rule, end_threshold=min(start, end))

    starts = {start for start in (silent, threshold, *levels.tolist()) if start > least_start}
    chosen = max(starts)
    for start in sorted(starts, reverse=True):
        count = float(_counts(counter, start, moved(start)).false_alarms)
        if (most_per_day(count, hours) if start < threshold else count * 24 / hours) > per_day:
            break
        chosen = start
    return chosen, moved(chosen)


def _counts(counter: RuleCounter, threshold: float, rule: AlarmRule) -> RuleCounts:
    end = rule.end_for(threshold)
    return RuleCounts(*counter.count(threshold, end, [rule.merge_s], [rule.min_duration_s]).ravel())
