"""Scores of annotation files from any system, pooled over recordings."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz.errors import InputError
from jaxsz.scoring import authors, events, nedc
from jaxsz.scoring.events import RATES, Tally
from jaxsz.scoring.intervals import Bootstrap, mean_of_defined, ratio
from jaxsz.scoring.pairing import recording_name
from jaxsz.scoring.text import format_interval, format_number, format_table

# Writers round durations, some to whole seconds. More than that means another recording.
_SAME_S, _ROUNDED_S = 0.011, 1.0
_LONGEST_S = 100 * events.DAY_S


@dataclass(frozen=True)
class EventFile:
    """The seizures of one annotation file, as (onset_s, offset_s, type)."""

    path: Path
    seizures: Sequence[tuple[float, float, str]]
    duration_s: float | None
    patient: str | None = None
    unscored_s: float = 0
    """For a hypothesis, the time that its system says it could not score."""


def score_files(
    pairs: Sequence[tuple[EventFile, EventFile | None]],
    authors_variants: bool = False,
    untimed_seizures: int = 0,
) -> dict[str, Any]:
    """Every event score of (reference, hypothesis) pairs, with `warnings` about the files.

    A reference without a hypothesis has no scored time, and its seizures are missed. So are
    `untimed_seizures`, those of recordings that could not be read.
    """
    warnings: list[str] = []
    by_subject: dict[str, list[Tally]] = defaultdict(list)
    by_type: dict[str, list[bool]] = defaultdict(list)
    rows, delays_s, spans = [], [], []
    for reference, given in pairs:
        hypothesis = given or EventFile(reference.path, (), None)
        duration_s = _duration_s(reference, hypothesis, warnings)
        truth, alarms = (_spans(file, duration_s, warnings) for file in (reference, hypothesis))
        # Counts do not depend on where a recording ends, so any time after its events will do.
        end_s = duration_s or np.vstack([truth, alarms]).max(initial=0) + 1
        if end_s > _LONGEST_S:
            raise InputError(
                f"{reference.path} and {hypothesis.path} describe {end_s / events.DAY_S:.0f} days. "
                "Check that their times are seconds from the start of the recording."
            )
        tally = events.tally_matches(truth, alarms, end_s)
        tally |= events.tally_margins(truth, alarms, end_s)
        if duration_s is None:
            tally |= {"duration_s": np.nan, "epochs": np.nan}
        tally["scored_s"] = np.maximum(0, tally["duration_s"] - hypothesis.unscored_s)
        if not given:
            tally["scored_s"] = 0
        by_subject[reference.patient or _subject(reference.path)].append(tally)
        delays_s += events.delays_s(truth, alarms, alarms[:, 0]).tolist()
        spans.append((truth, alarms))
        for *span, kind in reference.seizures:
            by_type[kind].append(nedc.ovlp(np.array([span]), alarms).hits > 0)
        rows.append(
            {
                "reference": str(reference.path),
                "hypothesis": given and str(given.path),
                "duration_s": duration_s,
                **{
                    m: {n: tally[f"{m}_{n}"] for n in nedc.Counts._fields} for m in ("ovlp", "taes")
                },
            }
        )

    subjects = [events.add(tallies) for tallies in by_subject.values()]
    if untimed_seizures:
        by_subject["(skipped)"] = [
            {name: events.tally_untimed(untimed_seizures).get(name, 0) for name in subjects[0]}
        ]
    total = events.add(events.add(tallies) for tallies in by_subject.values())
    return {
        "files": len(pairs),
        "duration_s": total["duration_s"],
        "scored_s": total["scored_s"],
        "false_alarms_per_day": events.false_alarms_per_day(total).value,
        **{method: events.method_scores(total, method) for method in ("ovlp", "taes", "epoch")},
        "margin": {name: total[name] for name in ("onsets", "offsets")}
        | events.values(events.margin_shares(total)),
        "latency": {
            "mean_s": mean_of_defined(delays_s),
            "median_s": np.median(delays_s) if delays_s else np.nan,
            "detected": len(delays_s),
            "missed": total["onsets"] - len(delays_s),
        },
        "szcore": {
            "subjects": len(subjects),
            **{kind: _szcore(total, subjects, f"szcore_{kind}") for kind in ("event", "sample")},
        },
        "metrics": _with_intervals(by_subject),
        **({"authors_variants": _authors(spans)} if authors_variants else {}),
        "per_type": [
            {"type": kind, "seizures": len(hit), "hits": sum(hit), "sensitivity": np.mean(hit)}
            for kind, hit in sorted(by_type.items())
        ],
        "per_file": rows,
        "warnings": warnings,
    }


def format_file_scores(scores: Mapping[str, Any]) -> str:
    """The result of `score_files` as text."""
    szcore, margin, latency = scores["szcore"], scores["margin"], scores["latency"]
    methods = {
        "OVLP": scores["ovlp"],
        "TAES": scores["taes"],
        "EPOCH (0.25 s) *": scores["epoch"],
        "SzCORE events": szcore["event"],
        "  mean of subjects": szcore["event"]["subject_mean"],
        "SzCORE samples (1 s) *": szcore["sample"],
        "  mean of subjects *": szcore["sample"]["subject_mean"],
    }
    columns = (*nedc.Counts._fields, *RATES)
    header = ["", "hits", "misses", "false alarms", "sensitivity", "precision", "F1", "FA/24 h"]
    intervals = [
        [title, *(format_interval(scores["metrics"][f"{prefix}_{name}"]) for name in RATES)]
        for prefix, title in {"ovlp": "OVLP", "taes": "TAES", "szcore": "SzCORE events"}.items()
    ]
    show = format_number
    lines = [
        f"Files: {scores['files']}, subjects: {szcore['subjects']}, "
        f"hours: {show(scores['duration_s'] / 3600)}, scored: {show(scores['scored_s'] / 3600)}",
        f"False alarms a day of scored time: {show(scores['false_alarms_per_day'])} "
        f"(95 %: {format_interval(scores['metrics']['false_alarms_per_day'])})\n",
        format_table(header, [[m, *(s.get(c, "") for c in columns)] for m, s in methods.items()]),
        "FA/24 h is over all hours, as the official scorers give it. * In false seconds.\n",
        format_table(["95 % intervals", *header[-len(RATES) :]], intervals) + "\n",
        *(
            f"MARGIN {m} s: {show(margin[f'onset_{m}s'])} of {margin['onsets']} onsets, "
            f"{show(margin[f'offset_{m}s'])} of {margin['offsets']} offsets"
            for m in events.MARGINS_S
        ),
        f"Onset latency in seconds: mean {show(latency['mean_s'])}, median "
        f"{show(latency['median_s'])} ({latency['detected']} detected, {latency['missed']} missed)",
    ]
    if len(scores["per_type"]) > 1:
        rows = [list(row.values()) for row in scores["per_type"]]
        lines += ["", format_table(["type", "seizures", "OVLP hits", "sensitivity"], rows)]
    if variants := scores.get("authors_variants"):
        lines += ["", format_table(["Lee et al.'s variants (not NEDC's)", ""], variants.items())]
    return "\n".join(lines)


def _duration_s(reference: EventFile, hypothesis: EventFile, warnings: list[str]) -> float | None:
    # A .tse file states no duration: its rows may just stop after the last alarm.
    may_stop = hypothesis.path.suffix.lower().startswith(".tse")
    if reference.duration_s is None:
        if hypothesis.duration_s is None or may_stop:
            warnings.append(
                f"Neither {reference.path} nor its hypothesis gives the recording's duration, so "
                "there are no rates per 24 h. Add `# duration = N secs` or recordingDuration."
            )
            return None
        return hypothesis.duration_s
    if hypothesis.duration_s is None:
        return reference.duration_s
    longer_s = hypothesis.duration_s - reference.duration_s
    conflict = (
        f"{reference.path} lasts {reference.duration_s:.10g} s but {hypothesis.path} "
        f"{hypothesis.duration_s:.10g} s."
    )
    if abs(longer_s) > _ROUNDED_S and not (may_stop and longer_s < 0):
        raise InputError(f"{conflict} Check that they describe the same recording, in full.")
    if abs(longer_s) > _SAME_S:
        warnings.append(f"{conflict} The reference's duration is used.")
    return reference.duration_s


def _spans(file: EventFile, duration_s: float | None, warnings: list[str]) -> nedc.Spans:
    spans = nedc.fuse(seizure[:2] for seizure in file.seizures)
    if duration_s is None:
        return spans
    if (late_s := spans[spans[:, 0] >= duration_s, 0]).size:
        raise InputError(
            f"{file.path} has a seizure after the recording's end: at {late_s[0]:.10g} s of "
            f"{duration_s:.10g} s. Check that its times are seconds from the start, and that both "
            "files describe the same recording, in full."
        )
    if spans.max(initial=0) > duration_s + _SAME_S:
        warnings.append(f"{file.path} has events past the end at {duration_s:.10g} s; cut there.")
    return nedc.fuse(np.minimum(spans, duration_s).tolist())


def _subject(path: Path) -> str:
    """`sub-01` in BIDS, and otherwise the name up to its first underscore, as in TUSZ."""
    return recording_name(path).partition("_")[0]


def _with_intervals(by_subject: Mapping[str, Sequence[Tally]]) -> dict[str, Any]:
    """The pooled rates of events, under the names and with the intervals that a run gives them."""
    subjects = [events.add(by_subject[name]) for name in sorted(by_subject)]
    bootstrap, total = Bootstrap([sorted(by_subject)], seed=0), events.add(subjects)
    drawn = {name: bootstrap.totals(0, np.array([s[name] for s in subjects])) for name in total}
    exact = events.exact_intervals(events.event_rates(total))
    return bootstrap.summarise([events.values(events.event_rates(drawn))], exact)["metrics"]


def _szcore(total: Tally, subjects: Sequence[Tally], method: str) -> dict[str, Any]:
    """Pooled scores, and the benchmark's own mean and standard deviation over subjects."""
    each = [events.method_scores(subject, method) for subject in subjects]
    rates = np.array([[scores[name] for name in RATES] for scores in each])
    mean = mean_of_defined(rates)
    deviation = np.sqrt(mean_of_defined((rates - mean) ** 2))
    return events.method_scores(total, method) | {
        "subject_mean": dict(zip(RATES, mean, strict=True)),
        "subject_std": dict(zip(RATES, deviation, strict=True)),
    }


def _authors(spans: Sequence[tuple[nedc.Spans, nedc.Spans]]) -> dict[str, float]:
    """The scorers of Lee et al. that differ from ours, with seconds in place of windows."""
    hits, false_alarms = np.vstack([authors.taes(*pair) for pair in spans]).sum(axis=0)
    best_s = np.concatenate([authors.latencies(*pair) for pair in spans])
    lengths_s = np.concatenate([np.diff(truth)[:, 0] for truth, _ in spans])
    return {
        "taes_hits": hits,
        "taes_false_alarms": false_alarms,
        "latency_s": ratio(np.where(np.isnan(best_s), lengths_s, best_s).sum(), len(best_s)),
        "detected_latency_s": mean_of_defined(best_s),
    }
