"""The plots of a run's report, as data URIs.

Names from the user's data are written in the HTML beside a plot, and never drawn in it. There they
are escaped, and the browser's fonts can show any alphabet.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, MaxNLocator

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
BLUE, RED = _COLOURS[:2]
_MARKERS = (("o", "●"), ("^", "▲"), ("s", "■"), ("D", "◆"), ("v", "▼"))
_RATE_LIMITS = (-0.02, 1.02)


def learning_curves(stages: Sequence[Mapping[str, Any]], score_name: str) -> str:
    """One stage's losses and validation score, with a line for each fold."""
    validated = any(row.get("validation_loss") is not None for s in stages for row in s["history"])
    scored = any(row.get("validation_score") is not None for s in stages for row in s["history"])
    labels = [("Update", "Loss"), *[("Update", f"Validation {score_name}")] * scored]
    figure, panels = new_figure(*labels, height_in=2.7)
    losses, scores, alpha = panels[0], panels[-1], max(0.15, len(stages) ** -0.3)
    for axes, key, colour, style, label in (
        (losses, "train_loss", BLUE, "--", "training"),
        (losses, "validation_loss", RED, "-", "validation"),
        (scores, "validation_score", RED, "-", None),
    )[: 1 + validated + scored]:
        kept = []
        for index, stage in enumerate(stages):
            points = np.array([(row["step"], row.get(key)) for row in stage["history"]], float)
            points = points[np.isfinite(points[:, 1])]
            axes.plot(
                *points.T, style, color=colour, alpha=alpha, linewidth=1.2,
                marker="." if len(points) == 1 else "", label=None if index else label,
            )  # fmt: skip
            kept.append(points[points[:, 0] == stage.get("best_step")])
        if key != "train_loss":
            best = np.vstack(kept).T
            axes.plot(*best, "o", color="black", fillstyle="none", label=label and "weights kept")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    for line in _legend_above(losses).get_lines():
        line.set_alpha(1)
    return data_uri(figure)


def window_curves(curves: Mapping[str, Any]) -> str:
    """The ROC and precision-recall curves: their mean over folds, and some single folds."""
    figure, (left, right) = new_figure(
        ("False positive rate (1 − TNR)", "True positive rate"),
        ("Recall", "Precision"),
        height_in=3.6,
    )
    left.plot([0, 1], [0, 1], ":", color="grey", label="chance")
    for axes, curve, x, y in (
        (left, curves["roc"], "fpr", "tpr"),
        (right, curves["precision_recall"], "recall", "precision"),
    ):
        several = len(curve["folds"]) > 1
        for index, fold in enumerate(curve["folds"] if several else []):
            label = None if index else "single folds"
            axes.plot(curve[x], fold, color=BLUE, alpha=0.3, linewidth=1, label=label)
        axes.plot(curve[x], curve[y], color=BLUE, linewidth=2, label="mean" if several else "model")
        axes.set(xlim=_RATE_LIMITS, ylim=_RATE_LIMITS)
    left.legend(frameon=False, fontsize=9, loc="lower right")
    return data_uri(figure)


def alarm_curve(curve: Mapping[str, Any], point: tuple[float, float]) -> str:
    """Event sensitivity against false alarms, with the chosen rule's rate and sensitivity."""
    false, found = (np.array(curve[key], float) for key in ("false_alarms_per_24h", "sensitivity"))
    figure, axes = alarm_axes(max(point[0], *false))
    axes.plot(false, found, ".-", color=BLUE, label="as the threshold falls")
    axes.plot(*point, "D", color=RED, label="the chosen alarm rule")
    _legend_above(axes)
    return data_uri(figure)


def alarm_axes(most_per_24h: float) -> tuple[Figure, Axes]:
    """Empty axes for event sensitivity against false alarms, up to `most_per_24h`."""
    figure, (axes,) = new_figure(
        ("False alarms per scored day (OVLP)", "Share of seizures detected"), height_in=3.2
    )
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlim=(-0.1, 1.5 * max(1, most_per_24h)), ylim=(-0.03, 1.05))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    return figure, axes


def embedding(points: Sequence[Sequence[float]], label: Sequence[int]) -> str:
    """A two-dimensional embedding, with each class drawn as `class_symbol` says."""
    figure, (axes,) = new_figure(("t-SNE 1 (no unit)", "t-SNE 2 (no unit)"), height_in=5.5)
    xy, labels = np.array(points, float).reshape(-1, 2), np.array(label, int)
    # Rare classes go on top, where common ones cannot hide them.
    for index in np.argsort(-np.bincount(labels)):
        marker, colour = _MARKERS[index % len(_MARKERS)][0], class_symbol(index)[1]
        axes.plot(*xy[labels == index].T, marker, color=colour, markersize=3.5, mew=0, alpha=0.7)
    return data_uri(figure)


def class_symbol(index: int) -> tuple[str, str]:
    """The character and colour that stand for a class in a legend."""
    return _MARKERS[index % len(_MARKERS)][1], _COLOURS[index % len(_COLOURS)]


def new_figure(*labels: tuple[str, str], height_in: float = 2.5) -> tuple[Figure, list[Axes]]:
    """A figure with a row of panels, one for each pair of x and y labels."""
    figure = Figure(figsize=(9, height_in), dpi=150)
    # Fixed margins, because a layout engine draws every figure twice.
    bottom, top = 0.5 / height_in, 1 - 0.16 / height_in
    figure.subplots_adjust(left=0.08, right=0.98, bottom=bottom, top=top, wspace=0.26)
    row = figure.subplots(1, len(labels), squeeze=False)[0]
    for axes, (x, y) in zip(row, labels, strict=True):
        axes.set(xlabel=x, ylabel=y)
        axes.tick_params(labelsize=9)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8e8e8", linewidth=0.6)
    return figure, list(row)


def data_uri(figure: Figure) -> str:
    """The figure as a PNG, for the `src` of an `img`."""
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _legend_above(axes: Axes) -> Legend:
    """A legend in one row above the axes, where it covers no data and is not taken for any."""
    axes.figure.subplots_adjust(top=1 - 0.4 / (axes.figure.bbox.height / axes.figure.dpi))
    return axes.legend(frameon=False, fontsize=9, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
