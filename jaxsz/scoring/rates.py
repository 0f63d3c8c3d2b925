"""What a number of hours can show about the rate of false alarms."""

import math
from dataclasses import dataclass

import scipy

from jaxsz.errors import InputError
from jaxsz.scoring import nedc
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


def most_false_alarms(per_day: float, hours: float) -> int:
    """The largest count whose `most_per_day` is at most `per_day`, and 0 if none is."""
    # The bound of a count k is at most a mean m if P(Poisson(m) <= k) <= 5 %.
    return int(scipy.special.pdtrik(1 - _CONFIDENCE, per_day * hours / 24))


def check_hours(table: Predictions, per_day: float, setting: str) -> None:
    """Raises unless the table's scored time could show a rate of `per_day`."""
    if (hours := table.scored_hours()) < hours_needed(per_day):
        least = (
            f", or set {setting} to {math.ceil(most_per_day(0, hours))} or more" if hours else ""
        )
        raise InputError(
            f"{hours:.3g} scored hours cannot support {per_day:g} false alarm(s) a day. Even "
            f"without any alarm, that takes {hours_needed(per_day):,.1f} h (exact Poisson bound, "
            f"95 %). Add recordings to fit the alarm rule on{least}."
        )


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
    """All that are annotated."""
    scored_seizures: int
    """Those that lie at least partly in scored time."""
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
        if self.scored_seizures and not self.found:
            doubts.append(
                f"At {per_day:g} false alarm(s) a day the rule finds none of the "
                f"{self.scored_seizures} seizure(s) that it was fitted on. Allow more false alarms."
            )
        return doubts


def outcome_of(predictions: Predictions, threshold: float, rule: AlarmRule) -> RuleOutcome:
    """Counts a rule's alarms on whole recordings, of which some time must be scored."""
    timeline = Timeline(predictions, rule)
    counts = timeline.count(threshold, rule)
    hours, false_alarms = timeline.scored_hours, int(counts.false_alarms)
    references = predictions.references
    scored = (
        nedc.ovlp(nedc.fuse(seizure[:2] for seizure in each.seizures), spans).hits
        for each, spans in zip(references, predictions.scored(), strict=True)
    )
    return RuleOutcome(
        hours=hours,
        false_alarms=false_alarms,
        false_alarms_per_day=false_alarms * 24 / hours,
        most_false_alarms_per_day=most_per_day(false_alarms, hours),
        seizures=len(timeline.reference) + sum(each.untimed_seizures for each in references),
        scored_seizures=int(sum(scored)),
        found=int(counts.found),
        coverage=float(counts.covered / counts.found) if counts.found else None,
    )
