"""Detectors side by side, from the rows of a sweep's `table.json`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsz.reports.plots import alarm_axes, class_symbol, data_uri
from jaxsz.scoring.text import format_number

COLUMNS = (
    ("event", "F1"),
    ("seizures", "found"),
    ("false", "alarms"),
    ("false alarms", "a day"),
    ("sensitivity at 1, 10 and", "100 false alarms a day"),
    ("", "delay (s)"),
    ("", "parameters"),
    ("", "latency"),
)
"""The two lines of each column's heading."""


def cells(row: Mapping[str, Any]) -> list[str]:
    """A trial's entries under `COLUMNS`."""
    events, latency = row["events"], row.get("latency")
    return [
        format_number(events["f1"]),
        f"{events['hits']:,.0f} of {events['hits'] + events['misses']:,.0f}",
        f"{events['false_alarms']:,.0f} in {events['hours']:,.1f} h",
        format_number(events["false_alarms_per_24h"]),
        ", ".join("n/a" if x is None else f"{x:.2f}" for x in events["sensitivity_at"].values()),
        format_number(events["delay_s"]) + ("" if events["live"] else " (offline)"),
        format_number(row["parameters"]),
        f"{latency['p50_ms']:,.2f} ms every {latency['step_s']:g} s" if latency else "n/a",
    ]


def trade_offs(rows: Sequence[Mapping[str, Any]]) -> str:
    """A plot of each trial's sensitivity against its false alarms, with its operating point.

    Trials take the colours of `class_symbol` in order. A dotted line ties each point to its own
    curve, since it may lie on that of another.
    """
    events = [row["events"] for row in rows]
    rates = [x for each in events for x in each["curve"]["false_alarms_per_24h"]]
    figure, axes = alarm_axes(max(rates + [each["false_alarms_per_24h"] for each in events]))
    for number, own in enumerate(events):
        colour = class_symbol(number)[1]
        false, found = (
            np.array(own["curve"][key], float) for key in ("false_alarms_per_24h", "sensitivity")
        )
        axes.step(false, found, where="post", color=colour, alpha=0.8)
        x, y = np.array([own["false_alarms_per_24h"], own["sensitivity"]], float)
        axes.plot([x, x], [found[false <= x].max(initial=0), y], ":", color=colour, zorder=3)
        axes.plot(x, y, "D", color=colour, markeredgecolor="white", markersize=8, zorder=4)
    return data_uri(figure)
