"""What a number of hours can show about the rate of false alarms."""

from dataclasses import dataclass

import numpy as np
import scipy

from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.timeline import Timeline

_CONFIDENCE = 0.95


def most_per_day(false_alarms: float, hours: float) -> float:
    """The exact one-sided 95 % upper bound of a Poisson rate, from a count in some hours."""
    return float(scipy.special.gammaincinv(false_alarms + 1, _CONFIDENCE) * 24 / hours)


def hours_needed(per_day: float) -> float:
    """The hours without a false alarm that show, at 95 %, a rate below `per_day`."""
    return most_per_day(0, 1) / per_day


def rate_to_fit(per_day: float, hours: float) -> float:
    """The observed rate up to which `most_per_day` is at most `per_day`, given `hours_needed`."""
    # The bound of a count k is at most a mean m if P(Poisson(m) <= k) <= 5 %.
    most = np.floor(scipy.special.pdtrik(1 - _CONFIDENCE, per_day * hours / 24))
    return float((most + 0.5) * 24 / hours)


@dataclass(frozen=True)
class RuleOutcome:
    """What an alarm rule does on a set of recordings."""

    hours: float
    """The scored time."""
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
                f"{self.false_alarms} false alarm(s) in {self.hours:.3g} scored hours cannot "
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
    """Counts a rule's alarms on whole recordings, of which some time must be scored."""
    timeline = Timeline(predictions, rule)
    counts = timeline.count(threshold, rule)
    hours, false_alarms = timeline.scored_hours, int(counts.false_alarms)
    return RuleOutcome(
        hours=hours,
        false_alarms=false_alarms,
        false_alarms_per_day=false_alarms * 24 / hours,
        most_false_alarms_per_day=most_per_day(false_alarms, hours),
        seizures=len(timeline.reference),
        found=int(counts.found),
        coverage=float(counts.covered / counts.found) if counts.found else None,
    )
