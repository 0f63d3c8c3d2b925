"""Event scores. A tally holds counts that add up over recordings; rates are formed from sums."""

from collections.abc import Iterable, Mapping
from typing import Any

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


def add(tallies: Iterable[Tally]) -> dict[str, Any]:
    """The sum of tallies."""
    total: dict[str, Any] = {}
    for tally in tallies:
        for name, count in tally.items():
            total[name] = total.get(name, 0) + count
    return total


def f1(counts: Counts) -> Any:
    """The harmonic mean of sensitivity and precision."""
    return ratio(2 * counts.hits, 2 * counts.hits + counts.misses + counts.false_alarms)


def method_scores(tally: Tally, method: str) -> dict[str, Any]:
    """A method's counts and rates, as its official scorer gives them: over the whole duration.

    EPOCH and SzCORE's samples give false seconds per 24 h.
    """
    counts = Counts(*(tally[f"{method}_{name}"] for name in Counts._fields))
    false = counts.false_alarms * (nedc.EPOCH_S if method == "epoch" else 1)
    scores = counts._asdict() | {
        "sensitivity": ratio(counts.hits, counts.hits + counts.misses),
        "precision": ratio(counts.hits, counts.hits + counts.false_alarms),
        "f1": f1(counts),
        "false_alarms_per_24h": ratio(false * DAY_S, tally["duration_s"]),
    }
    if method == "epoch":
        true_negatives = tally["epochs"] - sum(counts)
        scores["true_negatives"] = true_negatives
        scores["specificity"] = ratio(true_negatives, true_negatives + counts.false_alarms)
    return scores


def false_alarms_per_day(tally: Tally) -> Any:
    """The alarms that overlap no seizure, for each 24 h of scored time."""
    return ratio(tally["ovlp_false_alarms"] * DAY_S, tally["scored_s"])


def event_rates(tally: Tally) -> dict[str, Any]:
    """`false_alarms_per_day`, and the `RATES` of each method that counts events."""
    rates = {"false_alarms_per_day": false_alarms_per_day(tally)}
    for prefix, method in _EVENT_METHODS.items():
        scores = method_scores(tally, method)
        rates |= {f"{prefix}_{name}": scores[name] for name in RATES}
    return rates


def event_intervals(tally: Tally) -> dict[str, Interval]:
    """The exact intervals of `event_rates`."""
    days, scored_days = tally["duration_s"] / DAY_S, tally["scored_s"] / DAY_S
    intervals = {"false_alarms_per_day": rate_interval(tally["ovlp_false_alarms"], scored_days)}
    for prefix, method in _EVENT_METHODS.items():
        hits, misses, false_alarms = (tally[f"{method}_{name}"] for name in Counts._fields)
        intervals |= {
            f"{prefix}_sensitivity": share_interval(hits, hits + misses),
            f"{prefix}_precision": share_interval(hits, hits + false_alarms),
            f"{prefix}_f1": f1_interval(hits, misses + false_alarms),
            f"{prefix}_false_alarms_per_24h": rate_interval(false_alarms, days),
        }
    return intervals


def margin_intervals(tally: Tally) -> dict[str, Interval]:
    """The exact intervals of `margin_scores`."""
    return {
        f"{edge}_{reach}s": share_interval(tally[f"{edge}s_within_{reach}s"], tally[f"{edge}s"])
        for reach in MARGINS_S
        for edge in ("onset", "offset")
    }


def margin_scores(tally: Tally) -> dict[str, Any]:
    """The shares of onsets and offsets found, as `onset_3s`, `offset_3s` and so on."""
    return {
        f"{edge}_{margin_s}s": ratio(tally[f"{edge}s_within_{margin_s}s"], tally[f"{edge}s"])
        for margin_s in MARGINS_S
        for edge in ("onset", "offset")
    }
