"""Teachers from a saved run, matched to student folds whose test data they never saw."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from jaxsz.console import warn
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.inference.folds import check_weights
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.runs.saved_runs import Exposure, SavedRun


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
        self.saved = SavedRun(run, "distill.teacher")
        card = self.saved.card
        if card.spec.name not in trusted:
            card.refuse_code(run, f"set the stage's teacher to {card.spec.name}")
        theirs = (card.classes, card.spec.leads, card.windowing.rate_hz, card.windowing.length)
        ours = (index.classes, index.signals.leads, index.grid.rate_hz, index.grid.length)
        for what, their, our in zip(
            ("classes", "leads", "rate", "window"), theirs, ours, strict=True
        ):
            if their != our:
                raise InputError(
                    f"The teacher in {run} has the {what} {their}, and the student {our}. "
                    "Give the student the teacher's data settings."
                )
        self.architecture = Architecture(card.spec)
        check_weights(self.architecture, self.saved.arrays(0))

        known = set(index.patients(np.arange(len(index))))
        if others := {patient for fold in card.folds for patient in fold.patients} - known:
            warn(
                f"The teacher has learnt from {len(others)} patient(s) whose names are not in "
                "these data. If they are here under other names, its student's scores are too high."
            )
        exposure, self._fold_for = Exposure(self.saved, index, split), {}
        for position, fold in enumerate(folds):
            safe = [number for number, seen in enumerate(exposure.seen(fold)) if not seen]
            if not safe:
                raise InputError(
                    f"Every fold of the teacher in {run} has seen test data of the student's fold "
                    f"{fold.number}. {self.saved.remedy_for_leak()}"
                )
            self._fold_for[fold.repeat, fold.number] = position if position in safe else safe[0]

    def fold_for(self, fold: Fold) -> int:
        """The number of the saved fold that teaches this one."""
        return self._fold_for[fold.repeat, fold.number]

    def weights(self, folds: Sequence[Fold]) -> Weights:
        """The stacked weights of the teachers of these folds."""
        return self.saved.stacked([*map(self.fold_for, folds)], self.architecture.shapes)  # type: ignore[return-value]
