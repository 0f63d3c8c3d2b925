"""A sweep's `report.html`, made from the content of its `table.json`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsz.reports import detectors
from jaxsz.reports.page import write_page
from jaxsz.reports.plots import BLUE, RED, class_symbol, data_uri, new_figure
from jaxsz.reports.run import HEADLINES, metric_title
from jaxsz.scoring.text import format_number, format_split

_Row = Mapping[str, Any]
_MOST_TICKS = 12
_MOST_CURVES = 8


def write_report(path: Path, table: Mapping[str, Any]) -> None:
    """Writes one HTML file that opens offline."""
    rows = {row["name"]: row for row in table["trials"]}
    groups = [_view(g, [rows[name] for name in g["trials"]], table) for g in table["groups"]]
    helpers = {"title_of": metric_title, "p": format_p, "colours": (BLUE, RED)}
    write_page(path, "sweep.html", t=table, groups=groups, **helpers)


def format_p(p: float | None) -> str:
    """A p-value, which is never shown as zero."""
    return "< 0.001" if p is not None and p < 0.001 else format_number(p)


def _view(group: Mapping[str, Any], rows: Sequence[_Row], table: Mapping[str, Any]) -> Any:
    metric = group["metric"]
    varied = [k for k in table["varied"] if len({str(r["settings"].get(k)) for r in rows}) > 1]
    scores = [
        score
        for row in rows
        for score in (*row["metrics"][metric].values(), *row["fold_scores"])
        if score is not None
    ] or [0, 1]
    scale = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(min(scores) - 1e-3, max(scores) + 1e-3)
    ticks = np.unique(np.clip(scale, 0, 1).round(6))
    with_events = [row for row in rows if row.get("events")]
    drawn = with_events if len(with_events) <= _MOST_CURVES else []
    return {
        **group,
        "detectors": [(row, detectors.cells(row)) for row in with_events],
        "detector_columns": [" ".join(lines).strip() for lines in detectors.COLUMNS],
        "trade_offs": drawn and detectors.trade_offs(drawn),
        "legend": [(row, class_symbol(number)[1]) for number, row in enumerate(drawn)],
        "split": format_split(group["protocol"]["split"]),
        "rows": rows,
        "varied": varied,
        "others": [name for name in HEADLINES[group["task"]] if name != metric],
        "notes": list(dict.fromkeys(note for row in rows for note in row["notes"])),
        "ticks": ticks.tolist(),
        "plots": _plots(group, rows, varied) if len(rows) > 1 else [],
    }


def _plots(group: Mapping[str, Any], rows: Sequence[_Row], varied: Sequence[str]) -> list[str]:
    """Plots of the score against the validation score and each numeric setting, two a picture."""
    metric, scored_on = group["metric"], group["protocol"]["scored_on"]
    title = metric_title(metric)
    numeric = [k for k in varied if all(type(r["settings"].get(k)) in (int, float) for r in rows)]
    panels = [*([""] if scored_on == "test" else []), *numeric]
    y_label = f"{title}, {scored_on}" + (" (synthetic data)" if group["synthetic"] else "")
    scores = np.array([row["metrics"][metric]["value"] for row in rows], float)
    pictures = []
    for first in range(0, len(panels), 2):
        keys = panels[first : first + 2]
        labels = [(key or f"{title}, validation", y_label) for key in keys]
        figure, pair = new_figure(*[*labels, ("", "")][:2], height_in=3.3)
        pair[1].set_visible(len(keys) == 2)
        for axes, key in zip(pair, keys, strict=False):
            x = [row["settings"][key] if key else row["validation_score"] for row in rows]
            points = np.column_stack([np.array(x, float), scores])
            if key:
                _join(axes, key, rows, points)
            else:
                axes.xaxis.set_major_locator(MaxNLocator(5))
            best = np.array([row["best"] for row in rows])
            axes.plot(*points[~best].T, "o", color=BLUE, markersize=4, alpha=0.7)
            axes.plot(*points[best].T, "D", color=RED)
        pictures.append(data_uri(figure))
    return pictures


def _join(axes: Axes, key: str, rows: Sequence[_Row], points: np.ndarray) -> None:
    """Lines through the trials that differ in `key` alone, on an axis that suits its values."""
    lines = defaultdict(list)
    for row, point in zip(rows, points.tolist(), strict=True):
        lines[repr({**row["settings"], key: None})].append(point)
    for line in lines.values():
        axes.plot(*np.array(sorted(line)).T, color=BLUE, alpha=0.35, linewidth=1)
    values = np.unique(points[:, 0])
    if values[0] > 0 and values[-1] >= 16 * values[0]:
        axes.set_xscale("log")
    if len(values) <= _MOST_TICKS:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.minorticks_off()
