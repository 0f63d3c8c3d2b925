"""The scores of annotation files, for the console."""

from collections.abc import Mapping
from typing import Any

from jaxsz.scoring import events, nedc
from jaxsz.scoring.events import RATES
from jaxsz.scoring.text import format_interval, format_number, format_table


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
        f"hours: {show(scores['duration_s'] / 3600)}\n",
        format_table(header, [[m, *(s.get(c, "") for c in columns)] for m, s in methods.items()]),
        "* FA/24 h is in false seconds.\n",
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
