"""Teachers from a saved run, matched to student folds whose test data they never saw."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from jaxsz.console import warn
from jaxsz.data.split_files import SavedSplit, units_of
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.inference.card import ModelCard
from jaxsz.inference.model import check_weights_fit, find_model
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.classical import CLASSICAL
from jaxsz.storage import read_arrays


class SavedTeacher:
    """The run that `distill.teacher` names.

    Args:
        trusted: The user's classes that the config itself names as teachers. No other is imported.
    """

    def __init__(
        self,
        run: Path,
        index: WindowIndex,
        split: str,
        folds: Sequence[Fold],
        trusted: Collection[str] = (),
    ) -> None:
        self._folder = find_model(run)
        card = ModelCard.read(self._folder / "model.json")
        if card.spec.name not in trusted:
            card.refuse_code(run, f"set the stage's teacher to {card.spec.name}")
        if card.spec.name in CLASSICAL:
            raise InputError(f"distill.teacher must be a neural network, not {card.spec.name!r}.")
        theirs = (card.classes, card.spec.leads, card.windowing.rate_hz, card.windowing.length)
        ours = (index.classes, index.signals.leads, index.windowing.rate_hz, index.windowing.length)
        for what, their, our in zip(
            ("classes", "leads", "rate", "window"), theirs, ours, strict=True
        ):
            if their != our:
                raise InputError(
                    f"The teacher in {run} has the {what} {their}, and the student {our}. "
                    "Give the student the teacher's data settings."
                )
        self.architecture = Architecture(card.spec)
        check_weights_fit(self.architecture, read_arrays(self._folder / "fold-0.npz"))

        known = set(index.patients(np.arange(len(index))))
        if others := {patient for fold in card.folds for patient in fold.patients} - known:
            warn(
                f"The teacher has learnt from {len(others)} patient(s) whose names are not in "
                "these data. If they are here under other names, its student's scores are too high."
            )
        held_out = self._held_out_units(split) or [set() for _ in card.folds]
        units, unit_of = units_of(index, split)
        self._fold_for = {}
        for position, fold in enumerate(folds):
            scored = fold.test if len(fold.test) else fold.validation
            patients, needed = (
                index.patients(scored),
                {units[u] for u in np.unique(unit_of[scored])},
            )
            safe = [
                number
                for number, teacher in enumerate(card.folds)
                if set(teacher.patients).isdisjoint(patients) or needed <= held_out[number]
            ]
            if not safe:
                raise InputError(
                    f"Every fold of the teacher in {run} has seen test data of the student's fold "
                    f"{fold.number}. Train on the teacher's folds with cv.load_split={run}."
                )
            self._fold_for[fold.repeat, fold.number] = position if position in safe else safe[0]

    def weights(self, folds: Sequence[Fold]) -> Weights:
        """The stacked weights of the teachers of these folds."""
        numbers = [self._fold_for[fold.repeat, fold.number] for fold in folds]
        loaded = [read_arrays(self._folder / f"fold-{number}.npz") for number in numbers]
        names = self.architecture.shapes
        return {name: np.stack([each[name] for each in loaded]) for name in names}  # type: ignore[misc]

    def _held_out_units(self, split: str) -> list[set[str]] | None:
        """Each teacher fold's test units, under a protocol that lets patients be on both sides."""
        path = self._folder.parent / "split.json"
        if split not in ("seizure", "window") or not path.exists():
            return None
        saved = SavedSplit.read(path)
        return [{saved.units[unit] for unit in fold["test"]} for fold in saved.folds]
