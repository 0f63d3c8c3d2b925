"""A finished run that another run takes weights from, and which test data its folds have seen."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxsz.data.copies import landmarks, recognised
from jaxsz.data.split_files import SavedSplit, units_of
from jaxsz.data.splits import SHARING_PATIENTS, Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.inference.card import ModelCard
from jaxsz.inference.model import find_model, fold_file
from jaxsz.models.calibration import CALIBRATION
from jaxsz.models.classical import CLASSICAL
from jaxsz.runs.results import is_finished, read_results
from jaxsz.storage import read_arrays, user_path


class SavedRun:
    """The network of a run, as arrays. Opening it imports none of the user's code.

    Args:
        run: A run folder, its `model` folder, or `starter`.
        key: The setting that names it, for messages.
    """

    def __init__(self, run: str | Path, key: str) -> None:
        self.run, self.key = run, key
        try:
            self.folder = find_model(user_path(run))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        self.card = ModelCard.read(self.folder / "model.json")
        if self.card.spec.name in CLASSICAL:
            raise InputError(
                f"{key} must be a neural network, not {self.card.spec.name!r}. Name another run."
            )
        self._digests: dict[int, str] = {}
        self._calibrations: dict[int, np.ndarray | None] = {}

    def remedy_for_leak(self) -> str:
        """How to train from it without being scored on what it has seen."""
        others = "out its patients with data.without_patients, or name a run that never saw them."
        if not (self.folder.parent / "split.json").exists():
            return f"Leave {others}"
        folds = f"cv.load_split={self.folder.parent}"
        return f"On the same data, take its folds with {folds}. Otherwise leave {others}"

    def arrays(self, number: int) -> dict[str, np.ndarray]:
        """A fold's weights, without its calibration. Raises if they changed since the last call."""
        arrays = read_arrays(self.folder / fold_file(number))
        self._calibrations[number] = arrays.pop(CALIBRATION, None)
        digest = hashlib.sha256()
        for name, array in sorted(arrays.items()):
            digest.update(repr((name, array.shape)).encode() + array.tobytes())
        if self._digests.setdefault(number, digest.hexdigest()) != digest.hexdigest():
            raise InputError(
                f"The weights in {self.run} have changed while this run was training. "
                f"Restore those that {self.key} named, and repeat the command."
            )
        return arrays

    def calibration(self, number: int) -> np.ndarray | None:
        """A fold's calibration, or None if it has none."""
        if number not in self._calibrations:
            self.arrays(number)
        return self._calibrations[number]

    def stacked(self, numbers: Sequence[int], names: Iterable[str]) -> dict[str, np.ndarray]:
        """Some weights of these folds, along a leading axis."""
        loaded = {number: self.arrays(number) for number in set(numbers)}
        return {name: np.stack([loaded[number][name] for number in numbers]) for name in names}

    def digest(self, numbers: Sequence[int]) -> str:
        """A digest of the weights of these folds, in this order."""
        for number in set(numbers) - self._digests.keys():
            self.arrays(number)
        return hashlib.sha256("".join(self._digests[n] for n in numbers).encode()).hexdigest()[:16]


class Exposure:
    """Which of a new run's test patients each fold of a saved run has learnt from.

    A patient is recognised by name, or by a recording that holds signal which the saved fold saw.
    Under a split that puts patients on both sides, a saved fold that held out the very same
    seizures, recordings or windows has seen none.
    """

    def __init__(self, saved: SavedRun, index: WindowIndex, split: str) -> None:
        self._index, recordings = index, index.signals.recordings
        marks = landmarks(index.signals) if any(x.fingerprints for x in saved.card.folds) else []
        self._known = [
            {*card.patients, *(recordings[n].patient for n in recognised(card.fingerprints, marks))}
            for card in saved.card.folds
        ]
        self._held_out = _held_out_units(saved, split)
        if self._held_out:
            self._units, self._unit_of = units_of(index, split)

    def seen(self, fold: Fold) -> list[list[str]]:
        """For each saved fold, the patients that it learnt from and that `fold` is scored on."""
        rows = fold.scored
        patients = set(self._index.patients(rows))
        seen = [sorted(patients & known) for known in self._known]
        if not self._held_out:
            return seen
        needed = {self._units[unit] for unit in np.unique(self._unit_of[rows])}
        return [[] if needed <= own else x for x, own in zip(seen, self._held_out, strict=True)]


def _held_out_units(saved: SavedRun, split: str) -> list[set[str]]:
    """The units that each saved fold never saw. Empty if whole patients must be held out."""
    run = saved.folder.parent
    if split not in SHARING_PATIENTS or not (run / "split.json").exists():
        return []
    folds = SavedSplit.read(run / "split.json")
    if len(folds.folds) != len(saved.card.folds):  # The split belongs to another model.
        return []
    held_out = [{folds.units[unit] for unit in fold["test"]} for fold in folds.folds]
    origin = read_results(run).get("init_from") if is_finished(run) else None
    for number, fold in enumerate(origin["folds"] if origin else ()):
        if fold["seen_test_patients"]:
            held_out[number] = set()
    return held_out
