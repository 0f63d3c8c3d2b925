"""Scores as text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_OF_EVENTS = {
    "ovlp_sensitivity": "Seizures found",
    "ovlp_false_alarms_per_24h": "False alarms a day",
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
_COMPARED = ("ovlp_sensitivity", "ovlp_false_alarms_per_24h", "auroc", "weighted_f1")
_COUNTS = ("hits", "misses", "false_alarms")


def format_number(value: float | None) -> str:
    """A score with as many decimals as its size deserves, or `n/a` if it is undefined."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.{3 if abs(value) < 10 else 1}f}"


def format_interval(metric: Mapping[str, float | None]) -> str:
    """A metric's interval, with enough decimals for its ends to differ, or `n/a` if it has none.

    An interval of zero width, which an earlier version may have stored, is shown as `n/a` too.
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


def format_metrics(metrics: Mapping[str, Mapping[str, float | None]]) -> str:
    """A table of values and intervals."""
    rows = ([name, metric["value"], format_interval(metric)] for name, metric in metrics.items())
    return format_table(["metric", "value", "95 % interval"], rows)


def format_scores(results: Mapping[str, Any]) -> str:
    """The few scores of a run or an evaluation that matter most for its task, in words.

    The user's own metrics follow, then any for types, and then the models that it is compared with.
    """
    metrics = results["metrics"]
    titles = _OF_EVENTS if "events" in results else _OF_WINDOWS if "auroc" in metrics else _OF_TYPES
    own = len(results.get("config", {}).get("report", {}).get("metrics", ()))
    parts = [
        _headlines(results, titles | {name: name for name in [*metrics][len(metrics) - own :]})
    ]
    if "typing" in results:
        parts.append(
            f"The types of annotated seizures:\n{_headlines(results['typing'], _OF_TYPES)}"
        )
    for other in results.get("comparisons", ()):
        few = {name: title for name, title in titles.items() if name in _COMPARED}
        parts.append(f"On the same folds, {other['name']}:\n{_headlines(other, few)}")
    return "\n\n".join(parts)


def _headlines(scores: Mapping[str, Any], titles: Mapping[str, str]) -> str:
    metrics, notes = scores["metrics"], {}
    if events := scores.get("events"):
        hits, misses, false = (events["methods"]["ovlp"][key] for key in _COUNTS)
        notes["ovlp_sensitivity"] = f" ({hits:,.0f} of {hits + misses:,.0f})"
        notes["ovlp_false_alarms_per_24h"] = f" ({false:,.0f} in {events['hours']:,.2f} h)"
    if majority := metrics.get("majority_weighted_f1"):
        notes["weighted_f1"] = f" (always the majority: {format_number(majority['value'])})"
    rows = (
        [title + notes.get(name, ""), metrics[name]["value"], format_interval(metrics[name]), name]
        for name, title in titles.items()
        if name in metrics
    )
    return format_table(["", "value", "95 % interval", "name in --json"], rows)
