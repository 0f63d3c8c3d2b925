"""Detectors side by side, from the rows of a sweep's `table.json`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsz.reports.plots import alarm_axes, class_symbol, data_uri
from jaxsz.scoring.text import format_number

COLUMNS = (
    "event F1",
    "found",
    "false alarms",
    "a day",
    "found at 1, 10, 100 a day",
    "delay, s",
    "parameters",
    "latency",
)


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
    """A plot of each trial's sensitivity against its false alarms, with its operating point."""
    events = [row["events"] for row in rows]
    rates = [x for each in events for x in each["curve"]["false_alarms_per_24h"]]
    figure, axes = alarm_axes(max(rates + [each["false_alarms_per_24h"] for each in events]))
    for number, (row, own) in enumerate(zip(rows, events, strict=True)):
        curve, colour = own["curve"], class_symbol(number)[1]
        points = curve["false_alarms_per_24h"], curve["sensitivity"]
        axes.step(*points, where="post", color=colour, label=row["name"], alpha=0.8)
        axes.plot(own["false_alarms_per_24h"], own["sensitivity"], "D", color=colour)
    axes.legend(frameon=False, fontsize=9)
    return data_uri(figure)
