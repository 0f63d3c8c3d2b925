"""Scores as text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def format_number(value: float | None) -> str:
    """A score with as many decimals as its size deserves, or `n/a` if it is undefined."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.{3 if abs(value) < 10 else 1}f}"


def format_interval(metric: Mapping[str, float | None]) -> str:
    """A metric's interval, or `n/a` if it has none."""
    low, high = format_number(metric["low"]), format_number(metric["high"])
    return low if low == "n/a" else f"{low} to {high}"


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
    """The metrics of a run or an evaluation, and those of any types that a detector told."""
    text = format_metrics(results["metrics"])
    if "typing" in results:
        text += "\n\nThe types of annotated seizures:\n"
        text += format_metrics(results["typing"]["metrics"])
    return text
