"""`predictions.csv`: every held-out window with its probabilities."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz.data.splits import Fold
from jaxsz.inference.card import FoldCard
from jaxsz.scoring.predictions import Predictions
from jaxsz.storage import atomic_open, csv_cells

_HEADER = ("repeat", "fold", "recording", "patient", "start_s", "end_s", "seizure", "label")
_ROWS_AT_ONCE = 2**15


def write_predictions(
    path: Path, folds: Sequence[Fold], scored: Sequence[Predictions], cards: Sequence[FoldCard]
) -> None:
    """Writes one row for each window of `scored`, as `storage.write_csv` would."""
    with atomic_open(path) as file:
        names = [f"p_{name}" for name in scored[0].classes]
        file.write(csv_cells([*_HEADER, "predicted", *names]) + "\n")
        for parts in zip(folds, scored, cards, strict=True):
            file.writelines(_blocks(*parts))


def _blocks(fold: Fold, table: Predictions, card: FoldCard) -> Iterator[str]:
    """The text of a fold's rows. Each distinct cell, except probabilities, is formatted once."""
    classes = table.classes
    chosen = table.probabilities.argmax(axis=1)
    if card.thresholds:
        chosen = table.probabilities[:, 1] >= card.thresholds.window
    starts_s, start = np.unique(table.start_s, return_inverse=True)
    spans_s = np.column_stack([starts_s, starts_s + table.window_s]).round(6)
    recordings = ((fold.repeat, fold.number, r.name, r.patient) for r in table.references)
    seizures = ["", *map(str, range(table.seizure.max(initial=-1) + 1))]
    pairs = ((label, predicted) for label in classes for predicted in classes)
    columns = [
        (_texts(recordings), table.recording),
        (np.array([f"{a},{b}" for a, b in spans_s.tolist()], object), start),
        (np.array(seizures, object), table.seizure + 1),
        (_texts(pairs), table.label * len(classes) + chosen),
    ]
    row = ",".join(["%s"] * len(columns) + ["%.7g"] * len(classes)) + "\n"
    for first in range(0, len(chosen), _ROWS_AT_ONCE):
        block = slice(first, first + _ROWS_AT_ONCE)
        cells = [texts[which[block]] for texts, which in columns]
        cells = np.column_stack([*cells, table.probabilities[block]]).ravel().tolist()
        yield row * len(chosen[block]) % tuple(cells)


def _texts(rows: Iterable[Sequence[Any]]) -> np.ndarray:
    return np.array([csv_cells(cells) for cells in rows], object)
