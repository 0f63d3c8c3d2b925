"""What a sweep's table says of each detector: its events, its delay, its size and its latency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsz.reports.detectors import COLUMNS, cells
from jaxsz.scoring.text import format_table

FALSE_ALARM_LIMITS = (1, 10, 100)
"""The rates of false alarms a day at which the table gives each detector's sensitivity."""


def event_summary(results: Mapping[str, Any]) -> dict[str, Any] | None:
    """A run's event scores, pooled over its folds. None if it scored no events."""
    if "events" not in results:
        return None
    methods, curve = results["events"]["methods"], results["curves"]["alarms"]
    false, found = (np.array(curve[key], float) for key in ("false_alarms_per_24h", "sensitivity"))
    # Alarms merge at low thresholds, so each gets the largest rate of any higher threshold.
    false = np.maximum.accumulate(false)
    return {
        "f1": methods["szcore_event"]["f1"],
        "hours": results["events"]["scored_hours"],
        **{key: methods["ovlp"][key] for key in ("hits", "misses", "false_alarms", "sensitivity")},
        "false_alarms_per_24h": results["events"]["false_alarms_per_day"],
        "delay_s": results["metrics"].get("event_delay_s", {}).get("value"),
        "live": not results["data"].get("standardised"),
        "sensitivity_at": {
            str(limit): found[false <= limit].max(initial=0) for limit in FALSE_ALARM_LIMITS
        },
        "curve": {"false_alarms_per_24h": false, "sensitivity": np.maximum.accumulate(found)},
    }


def csv_columns(row: Mapping[str, Any]) -> dict[str, Any]:
    """A trial's pooled event scores and latency, as further columns of `table.csv`."""
    events, latency = row.get("events") or {}, row.get("latency") or {}
    curve = events.get("sensitivity_at", {})
    return {
        **{f"pooled_{k}": events[k] for k in ("f1", "hits", "misses", "false_alarms") if events},
        **{f"sensitivity_at_{limit}_per_24h": share for limit, share in curve.items()},
        **{f"latency_{key}": latency[key] for key in ("p50_ms", "p99_ms", "step_s") if latency},
    }


def format_detectors(rows: Sequence[Mapping[str, Any]]) -> str:
    """The table for the console, with headings of two lines."""
    above, below = zip(*COLUMNS, strict=True)
    lines = ([row["name"], *cells(row)] for row in rows)
    return format_table(["", *above], [["trial", *below], *lines])
