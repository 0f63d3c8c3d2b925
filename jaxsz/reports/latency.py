"""The plot of `jaxsz latency`, from its rows."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz.storage import atomic_open

Row = Mapping[str, Any]

# Okabe and Ito's colours, with greys for waiting and launching.
_COLOURS = {
    "waiting": "#d9d9d9",
    "resampling": "#cc79a7",
    "windowing": "#f0e442",
    "features": "#009e73",
    "encoder": "#0072b2",
    "layers": "#56b4e9",
    "classifier": "#56b4e9",
    "head": "#e69f00",
    "recurrent head": "#d55e00",
    "launch and copies": "#8c8c8c",
    "alarm rule": "#000000",
}
_MOST_IN_DETAIL = 4
_BAR_IN, _MARGIN_IN, _WIDTH_IN = 0.24, 1.1, 9


def layer_label(layer: Row) -> str:
    """A group's path, with the classes of its costliest layers."""
    kinds = f" ({', '.join(layer['kinds'])})" if layer["kinds"] else ""
    return f"{layer['name'] or 'between layers'}{kinds}"


def write_latency_plot(path: Path, rows: Sequence[Row]) -> None:
    """Up to four rows get a bar for each group of layers, and more get one bar of stages each."""
    from matplotlib.figure import Figure  # A table alone need not wait for it.
    from matplotlib.patches import Patch

    panels: list[tuple[Any, Any, float]] = [(_draw_stages, rows, len(rows))]
    if len(rows) <= _MOST_IN_DETAIL:
        panels = []
        for row in rows:
            panels.append((_draw_layers, row, len(_bars(row))))
            panels += [(_draw_arrivals, row, 5)] if row["times_ms"] else []
    heights_in = [_BAR_IN * bars + _MARGIN_IN for *_, bars in panels]
    figure = Figure(figsize=(_WIDTH_IN, sum(heights_in) + 0.3), dpi=150, layout="constrained")
    column = figure.subplots(len(panels), squeeze=False, height_ratios=heights_in)[:, 0]
    for axes, (draw, subject, _) in zip(column, panels, strict=True):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        draw(axes, subject)
    seen = {stage["name"] for row in rows for stage in row["stages"]}
    patches = [Patch(color=colour, label=name) for name, colour in _COLOURS.items() if name in seen]
    figure.legend(handles=patches, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    with atomic_open(path, binary=True) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _bars(row: Row) -> list[tuple[str, str, Row]]:
    """The stage, label and times of each group of layers, and of each stage that has none."""
    bars: list[tuple[str, str, Row]] = []
    for stage in row["stages"]:
        name = stage["name"]
        layers = [
            (name, layer_label(each), each) for each in row["layers"] if each["stage"] == name
        ]
        bars += layers or [(name, name, stage)]
    return bars


def _draw_layers(axes: Any, row: Row) -> None:
    stages, labels, parts = zip(*_bars(row), strict=True)
    colours = [_COLOURS.get(stage) for stage in stages]
    bars = axes.barh(range(len(parts)), [part["ms"] for part in parts], color=colours)
    axes.bar_label(bars, [f"{100 * part['share']:.1f} %" for part in parts], padding=3, fontsize=8)
    axes.set_yticks(range(len(parts)), labels)
    axes.set(xlabel="Median time in one call (ms)", ylim=(len(parts) - 0.4, -0.6))
    axes.margins(x=0.1)
    title = f"{row['name']}, batch {row['batch_size']}: {row['p50_ms']:.3g} ms a call"
    axes.set_title(title + ", paced" * row["paced"], loc="left", fontsize=11)


def _draw_arrivals(axes: Any, row: Row) -> None:
    times_ms, deadline_ms = np.array(row["times_ms"]), row["deadline_ms"]
    arrived_s = row["shift_s"] * row["batch_size"] * np.arange(len(times_ms))
    is_late = times_ms > deadline_ms
    axes.plot(arrived_s[~is_late], times_ms[~is_late], ".", color="#0072b2")
    axes.plot(arrived_s[is_late], times_ms[is_late], "x", color="#d55e00")
    if deadline_ms < 3 * times_ms.max():  # A distant one would flatten the points.
        axes.axhline(deadline_ms, color="#d55e00", linestyle="--", linewidth=1)
    axes.set(xlabel="Arrival of the window (s)", ylabel="Time to answer (ms)")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    missed = f"{row['missed_deadlines']:,} of {row['calls']:,} missed"
    axes.set_title(f"{missed} the deadline of {deadline_ms:,g} ms", loc="left", fontsize=11)


def _draw_stages(axes: Any, rows: Sequence[Row]) -> None:
    batched = any(row["batch_size"] > 1 for row in rows)
    for place, row in enumerate(rows):
        shares = np.array([100 * stage["share"] for stage in row["stages"]])
        colours = [_COLOURS.get(stage["name"]) for stage in row["stages"]]
        axes.barh(place, shares, left=shares.cumsum() - shares, color=colours)
        missed = f", {row['missed_deadlines']:,} missed" * bool(row["missed_deadlines"])
        axes.text(101, place, f"{row['p50_ms']:,.2f} ms{missed}", va="center", fontsize=9)
    labels = [row["name"] + f", batch {row['batch_size']}" * batched for row in rows]
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xlabel="Share of one call (%)", xlim=(0, 100), ylim=(len(rows) - 0.4, -0.6))
