"""One recording's page: the score over time, events, reference seizures, and their EEG."""

import itertools
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.reports import traces
from jaxsz.reports.page import write_page
from jaxsz.reports.traces import Read, TimeAxis
from jaxsz.scoring.alarms import AlarmRule

_MOST_DRAWN = 5
_MOST_MISSED_DRAWN = 3
_PANEL_S = 15
_CONTEXT_S = 5


def write_recording_page(
    path: Path,
    *,
    name: str,
    model: str,
    synthetic: bool,
    duration_s: float,
    start_s: Float[np.ndarray, "windows"],
    scores: Float[np.ndarray, "windows"],
    window_s: float,
    threshold: float,
    events: Sequence[tuple[float, float, float, str | None]],
    leads: Sequence[str],
    rate_hz: float,
    read: Read,
    lead_scores: Float[np.ndarray, "windows leads"] | None = None,
    start: datetime | None = None,
    warnings: Sequence[str] = (),
    reference: Sequence[tuple[float, float, str | None]] | None = None,
    rule: AlarmRule | None = None,
    notice: str = "",
    unscored: Sequence[tuple[float, float]] = (),
) -> None:
    """Writes one HTML file that opens offline.

    A NaN score marks an unusable window. `events` are (onset_s, offset_s, confidence, type). All
    are listed and the most confident are drawn, so `read` is asked for a few minutes at most.
    `synthetic` says that the model was trained on synthetic data. `reference` has the annotated
    seizures as (onset_s, offset_s, type), or is None if they are not known. `rule` is the one
    that made the events from `threshold`. `notice` is the model's own, and heads the page.
    `unscored` has the onset and offset of each stretch that no scored window covers.
    """
    start_s, scores = np.asarray(start_s, dtype=float), np.asarray(scores, dtype=float)
    spans_s = np.array([event[:2] for event in events], dtype=float).reshape(-1, 2)
    drawn = sorted(sorted(range(len(events)), key=lambda index: -events[index][2])[:_MOST_DRAWN])
    axis = TimeAxis(0, duration_s or window_s)
    unscored_s = np.array(unscored, dtype=float).reshape(-1, 2)
    seizures_s = np.array([each[:2] for each in reference or ()], dtype=float).reshape(-1, 2)
    overlaps = (seizures_s[:, :1] < spans_s[:, 1]) & (spans_s[:, 0] < seizures_s[:, 1:])
    is_unscored = (unscored_s[:, 0] <= seizures_s[:, :1]) & (seizures_s[:, 1:] <= unscored_s[:, 1])
    missed = np.flatnonzero(~overlaps.any(axis=1)).tolist()
    panels = {index: _panels(spans_s[index], read, rate_hz, duration_s) for index in drawn}
    missed_panels = {
        index: _panels(seizures_s[index], read, rate_hz, duration_s)
        for index in missed[:_MOST_MISSED_DRAWN]
    }
    for panel in itertools.chain(*panels.values(), *missed_panels.values()):
        panel["bands"] = panel["axis"].bands(spans_s)
        panel["reference_bands"] = panel["axis"].bands(seizures_s)
        if lead_scores is not None:
            panel["cells"] = traces.score_cells(panel["axis"], start_s + window_s / 2, lead_scores)
    write_page(
        path,
        "recording.html",
        name=name,
        start=start,
        warnings=warnings,
        model=model,
        synthetic=synthetic,
        notice=notice,
        duration_s=duration_s,
        window_s=window_s,
        windows=len(scores),
        unscored_s=np.diff(unscored_s).sum(),
        is_unscored=is_unscored.any(axis=1).tolist(),
        threshold=threshold,
        end_threshold=rule.end_for(threshold) if rule else threshold,
        rule=rule,
        events=events,
        leads=leads,
        traces=traces,
        band_hz=traces.band_hz(rate_hz),
        axis=axis,
        score_path=traces.score_path(axis, start_s + window_s / 2, scores),
        event_bands=axis.bands(spans_s),
        unscored_bands=axis.bands(unscored_s),
        drawn=panels,
        reference=reference,
        reference_bands=axis.bands(seizures_s),
        events_of_seizure=[np.flatnonzero(row).tolist() for row in overlaps],
        seizures_of_event=[np.flatnonzero(column).tolist() for column in overlaps.T],
        missed=len(missed),
        missed_drawn=missed_panels,
        has_lead_scores=lead_scores is not None,
    )


def _panels(
    span_s: Float[np.ndarray, "2"], read: Read, rate_hz: float, duration_s: float
) -> list[dict[str, Any]]:
    """The EEG panels of an event: its onset, and its offset if needed. They share one gain."""
    onset_s, offset_s = span_s
    axes = [_panel_from(onset_s - _CONTEXT_S, duration_s)]
    if offset_s > axes[0].stop_s + 1e-6:
        axes.append(_panel_from(offset_s + _CONTEXT_S - _PANEL_S, duration_s))
    stretches = [traces.read_filtered(read, axis, rate_hz, duration_s) for axis in axes]
    row_uv = traces.spacing_uv(stretches)
    panels = []
    for axis, eeg_uv in zip(axes, stretches, strict=True):
        paths, transform = traces.lead_paths(eeg_uv, row_uv)
        panels.append({"axis": axis, "paths": paths, "transform": transform, "row_uv": row_uv})
    return panels


def _panel_from(start_s: float, duration_s: float) -> TimeAxis:
    start_s = max(0, min(start_s, duration_s - _PANEL_S))
    return TimeAxis(start_s, min(duration_s, start_s + _PANEL_S))
