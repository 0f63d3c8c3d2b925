"""Event scores. A tally holds counts that add up over recordings; rates are formed from sums."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsz.scoring import nedc
from jaxsz.scoring.alarms import TOLERANCE_S
from jaxsz.scoring.exact import Interval, f1_interval, rate_interval, share_interval
from jaxsz.scoring.intervals import ratio
from jaxsz.scoring.nedc import Counts, Spans
from jaxsz.scoring.szcore import szcore

DAY_S = 86400
MARGINS_S = (3, 5)
METHODS = ("ovlp", "taes", "epoch", "szcore_event", "szcore_sample")
RATES = ("sensitivity", "precision", "f1", "false_alarms_per_24h")
_EVENT_METHODS = {"ovlp": "ovlp", "taes": "taes", "szcore": "szcore_event"}
"""The methods that count events and not time, by the name that their metrics begin with."""

Tally = Mapping[str, Any]
"""Numbers by name, or arrays with one number for each resample."""


def tally_matches(reference: Spans, hypothesis: Spans, duration_s: float) -> dict[str, float]:
    """One recording's hits, misses and false alarms by every method."""
    by_method = (
        nedc.ovlp(reference, hypothesis),
        nedc.taes(reference, hypothesis),
        nedc.epoch(reference, hypothesis),
        *szcore(reference, hypothesis, duration_s),
    )
    tally = {"duration_s": duration_s, "epochs": int(nedc.epochs_until(duration_s))}
    for method, counts in zip(METHODS, by_method, strict=True):
        tally |= {f"{method}_{name}": count for name, count in counts._asdict().items()}
    return tally


def tally_coverage(
    reference: Spans, hypothesis: Spans, raised_s: Float[np.ndarray, "alarms"]
) -> dict[str, float]:
    """Sums over one recording's seizures: the shares covered, the alarms, and the delays."""
    covered = pieces = 0.0
    for onset_s, offset_s in reference.tolist():
        shared_s = np.diff(hypothesis.clip(onset_s, offset_s))
        covered += shared_s.sum() / (offset_s - onset_s)
        pieces += np.count_nonzero(shared_s)
    waits_s = delays_s(reference, hypothesis, raised_s)
    return {"covered": covered, "pieces": pieces, "delays": len(waits_s), "delay_s": waits_s.sum()}


def tally_margins(reference: Spans, hypothesis: Spans, duration_s: float) -> dict[str, float]:
    """MARGIN (Lee et al. 2022): the onsets and offsets with a predicted one close to them.

    A seizure cut off by an end of the recording has no known onset or offset there.
    """
    tally: dict[str, float] = {}
    for edge, true_s, predicted_s in (
        ("onset", reference[reference[:, 0] > 0, 0], hypothesis[:, 0]),
        ("offset", reference[reference[:, 1] < duration_s - TOLERANCE_S, 1], hypothesis[:, 1]),
    ):
        tally[f"{edge}s"] = len(true_s)
        for margin_s in MARGINS_S:
            found = has_neighbour(true_s, predicted_s, margin_s)
            tally[f"{edge}s_within_{margin_s}s"] = int(found.sum())
    return tally


def has_neighbour(times: np.ndarray, others: np.ndarray, reach: float) -> Bool[np.ndarray, "times"]:
    """Whether one of the sorted `others` lies within `reach` of each time, inclusive."""
    reach += TOLERANCE_S
    return np.searchsorted(others, times - reach) < np.searchsorted(others, times + reach)


def delays_s(
    reference: Spans, hypothesis: Spans, times_s: Float[np.ndarray, "alarms"]
) -> Float[np.ndarray, "detected"]:
    """For each detected seizure, the time from its onset to the first alarm that overlaps it.

    `times_s` gives each alarm's time. An early alarm counts as 0. Seizures that began before the
    recording are left out.
    """
    reference = reference[reference[:, 0] > 0]
    first = nedc.first_overlapping(reference, hypothesis)
    return np.maximum(0, times_s[first[first >= 0]] - reference[first >= 0, 0])


def tally_untimed(seizures: int) -> Tally:
    """The seizures of recordings that could not be read. Each is a missed event."""
    names = ("unscored_seizures", "ovlp_misses", "taes_misses", "szcore_event_misses")
    return dict.fromkeys(names, seizures)


def add(tallies: Iterable[Tally]) -> dict[str, Any]:
    """The sum of tallies."""
    total: dict[str, Any] = {}
    for tally in tallies:
        for name, count in tally.items():
            total[name] = total.get(name, 0) + count
    return total


class Counted(NamedTuple):
    """A score of counts, which may be arrays of resamples. Only plain numbers have an interval."""

    value: Any
    exact_interval: Callable[[], Interval] | None = None


def share(part: Any, whole: Any) -> Counted:
    """The share of `whole` trials that succeeded."""
    return Counted(ratio(part, whole), partial(share_interval, part, whole))


def per_day(count: Any, seconds: Any) -> Counted:
    """A Poisson rate for each 24 h."""
    return Counted(ratio(count * DAY_S, seconds), partial(rate_interval, count, seconds / DAY_S))


def f1(counts: Counts) -> Counted:
    """The harmonic mean of sensitivity and precision."""
    hits, errors = counts.hits, counts.misses + counts.false_alarms
    return Counted(ratio(2 * hits, 2 * hits + errors), partial(f1_interval, hits, errors))


def values(scores: Mapping[str, Counted]) -> dict[str, Any]:
    """The value of each score."""
    return {name: each.value for name, each in scores.items()}


def exact_intervals(scores: Mapping[str, Counted]) -> dict[str, Interval]:
    """The exact interval of each score that has one."""
    return {name: each.exact_interval() for name, each in scores.items() if each.exact_interval}


def method_scores(tally: Tally, method: str) -> dict[str, Any]:
    """A method's counts and rates, as its official scorer gives them: over the whole duration.

    EPOCH and SzCORE's samples give false seconds per 24 h.
    """
    counts = _counts(tally, method)
    scores = counts._asdict() | values(_rates(tally, method))
    if method == "epoch":
        true_negatives = tally["epochs"] - sum(counts)
        scores["true_negatives"] = true_negatives
        scores["specificity"] = ratio(true_negatives, true_negatives + counts.false_alarms)
    return scores


def false_alarms_per_day(tally: Tally) -> Counted:
    """The alarms that overlap no seizure, for each 24 h of scored time."""
    return per_day(tally["ovlp_false_alarms"], tally["scored_s"])


def event_rates(tally: Tally) -> dict[str, Counted]:
    """`false_alarms_per_day`, and the `RATES` of each method that counts events."""
    return {"false_alarms_per_day": false_alarms_per_day(tally)} | {
        f"{prefix}_{name}": rate
        for prefix, method in _EVENT_METHODS.items()
        for name, rate in _rates(tally, method).items()
    }


def margin_shares(tally: Tally, prefix: str = "", unit: str = "s") -> dict[str, Counted]:
    """The shares of onsets and offsets found, as `onset_3s`, `offset_3s` and so on.

    `prefix` begins the names in the tally, and `unit` ends those of the margins.
    """
    return {
        f"{edge}_{reach}{unit}": share(
            tally[f"{prefix}{edge}s_within_{reach}{unit}"], tally[f"{prefix}{edge}s"]
        )
        for reach in MARGINS_S
        for edge in ("onset", "offset")
    }


def _counts(tally: Tally, method: str) -> Counts:
    return Counts(*(tally[f"{method}_{name}"] for name in Counts._fields))


def _rates(tally: Tally, method: str) -> dict[str, Counted]:
    hits, misses, false = counts = _counts(tally, method)
    daily = per_day(false * (nedc.EPOCH_S if method == "epoch" else 1), tally["duration_s"])
    rates = share(hits, hits + misses), share(hits, hits + false), f1(counts), daily
    return dict(zip(RATES, rates, strict=True))
