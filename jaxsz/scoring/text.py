"""Scores as text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_BY_NEDC = "ovlp_false_alarms_per_24h"
_OF_EVENTS = {
    "ovlp_sensitivity": "Seizures found",
    "false_alarms_per_day": "False alarms a day",
    _BY_NEDC: "False alarms a day by NEDC, unscored time included",
    "szcore_f1": "Event F1 by SzCORE's rules",
    "event_delay_s": "Seconds from onset to alarm",
    "auroc": "AUROC of windows",
}
_OF_WINDOWS = {
    "auroc": "AUROC of windows",
    "tpr": "Seizure windows called seizure",
    "tnr": "Background windows called background",
}
_OF_TYPES = {
    "weighted_f1": "Weighted F1",
    "macro_f1": "Mean F1 of the types",
    "seizure_weighted_f1": "Weighted F1 of whole seizures",
}
_COMPARED = ("ovlp_sensitivity", "false_alarms_per_day", _BY_NEDC, "auroc", "weighted_f1")
_COUNTS = ("hits", "misses", "false_alarms")
_SPLITS = {
    "official": "the corpus's own split",
    "chronological": "split by time",
    "none": "no test set",
}


def format_number(value: float | None) -> str:
    """A score with as many decimals as its size deserves, or `n/a` if it is undefined."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.{3 if abs(value) < 10 else 1}f}"


def format_interval(metric: Mapping[str, float | None]) -> str:
    """A metric's interval, with enough decimals for its ends to differ, or `n/a` if it has none.

    An interval of zero width is shown as `n/a` too.
    """
    low, high = metric["low"], metric["high"]
    if low is None or high is None or not high - low > 1e-9:
        return "n/a"
    ends = format_number(low), format_number(high)
    if ends[0] == ends[1]:
        decimals = 1 - math.floor(math.log10(high - low))
        ends = f"{low:,.{decimals}f}", f"{high:,.{decimals}f}"
    return " to ".join(ends)


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [header, *([c if isinstance(c, str) else format_number(c) for c in r] for r in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def format_split(split: str) -> str:
    """A value of `cv.split` in words, such as `split by patient`."""
    return _SPLITS.get(split, f"split by {split}")


def format_scores(results: Mapping[str, Any]) -> str:
    """The few scores of a run or an evaluation that matter most for its task, in words.

    The user's own metrics follow, then any for types, and then the models that it is compared with.
    With several folds, the mean of their scores and the score of their summed counts differ, so
    each has its own column.
    """
    metrics, several = results["metrics"], len(results.get("folds", ())) > 1
    titles = _OF_EVENTS if "events" in results else _OF_WINDOWS if "auroc" in metrics else _OF_TYPES
    own = len(results.get("config", {}).get("report", {}).get("metrics", ()))
    own_titles = {name: name for name in [*metrics][len(metrics) - own :]}
    parts = [_headlines(results, titles | own_titles, several)]
    if unscored := results.get("events", {}).get("unscored_seizures"):
        parts[0] += f"\n{unscored:,} seizure(s) could not be scored, and count as missed."
    if "event_delay_s" in metrics and format_number(metrics["event_delay_s"]["value"]) == "n/a":
        parts[0] += f"\nThe time to an alarm is n/a, because {why_no_delay(results['events'])}."
    if "typing" in results:
        table = _headlines(results["typing"], _OF_TYPES, several)
        parts.append(f"The types of annotated seizures:\n{table}")
    for other in results.get("comparisons", ()):
        few = {name: title for name, title in titles.items() if name in _COMPARED}
        parts.append(f"On the same folds, {other['name']}:\n{_headlines(other, few, several)}")
    return "\n\n".join(parts)


def why_no_delay(events: Mapping[str, Any]) -> str:
    """Why no alarm could be timed, given the `events` of such results."""
    counts = events["methods"]["ovlp"]
    if not counts["hits"] + counts["misses"]:
        return "there is no seizure"
    if not counts["hits"]:
        return "no seizure was found"
    return "every seizure that was found had begun by the start of its recording"


def _headlines(scores: Mapping[str, Any], titles: Mapping[str, str], several_folds: bool) -> str:
    metrics, notes, pooled = scores["metrics"], {}, {}
    if events := scores.get("events"):
        ovlp = events["methods"]["ovlp"]
        hits, misses, false = (ovlp[key] for key in _COUNTS)
        counts = {
            "ovlp_sensitivity": (ovlp["sensitivity"], f"{hits:,.0f} of {hits + misses:,.0f}"),
            _BY_NEDC: (ovlp["false_alarms_per_24h"], f"{false:,.0f} in {events['hours']:,.2f} h"),
        }
        if "scored_hours" in events:
            scored = f"{false:,.0f} in {events['scored_hours']:,.2f} h scored"
            counts["false_alarms_per_day"] = events["false_alarms_per_day"], scored
            if math.isclose(events["scored_hours"], events["hours"], rel_tol=1e-3):
                titles = {name: title for name, title in titles.items() if name != _BY_NEDC}
        if several_folds:
            pooled = {key: f"{format_number(x)} ({text})" for key, (x, text) in counts.items()}
            pooled["szcore_f1"] = format_number(events["methods"]["szcore_event"]["f1"])
        else:
            notes = {key: f" ({text})" for key, (_, text) in counts.items()}
    if majority := metrics.get("majority_weighted_f1"):
        notes["weighted_f1"] = f" (a constant answer gets {format_number(majority['value'])})"
    header = ["", "mean of folds" if several_folds else "value", "95 % interval", "name in --json"]
    rows = (
        [title + notes.get(name, ""), metrics[name]["value"], format_interval(metrics[name]), name]
        for name, title in titles.items()
        if name in metrics
    )
    if not pooled:
        return format_table(header, rows)
    return format_table(
        [header[0], "all folds pooled", *header[1:]],
        ([title, pooled.get(name, ""), *cells, name] for title, *cells, name in rows),
    )
