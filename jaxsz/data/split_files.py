"""`split.json`: a run's folds by name, so that another model can be trained on the same ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxsz.console import warn
from jaxsz.corpora.patients import number_patients
from jaxsz.data.splits import Fold, renumber
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.pairs import key_pairs, pair_keys
from jaxsz.storage import read_document, write_document

FORMAT = 1
_PARTS = ("train", "validation", "test")


@dataclass(frozen=True)
class SavedSplit:
    """Folds as sets of units: patients, recordings, seizures or windows, whichever was split.

    Unless the units are windows, the folds also apply with other leads, rates and window lengths.
    """

    split: str
    task: str
    units: list[str]
    folds: list[dict[str, list[int]]]
    """Positions in `units`, for each part."""
    repeats: int

    @classmethod
    def of(cls, index: WindowIndex, split: str, folds: Sequence[Fold]) -> "SavedSplit":
        units, unit_of = units_of(index, split)
        parts = [
            {
                part: np.flatnonzero(np.bincount(unit_of[getattr(fold, part)])).tolist()
                for part in _PARTS
            }
            for fold in folds
        ]
        return cls(split, index.task, units, parts, folds[-1].repeat + 1)

    @classmethod
    def read(cls, path: Path) -> "SavedSplit":
        """Reads a split file, or the `split.json` in a run folder."""
        path = path / "split.json" if path.is_dir() else path
        fields = read_document(path, FORMAT)
        del fields["format"]
        try:
            saved = cls(**fields)
            if not 0 < saved.repeats <= len(saved.folds) or len(saved.folds) % saved.repeats:
                raise ValueError("its folds and repeats do not fit together")
            for fold in saved.folds:
                members = [unit for part in _PARTS for unit in fold[part]]
                if len(set(members) & set(range(len(saved.units)))) < len(members):
                    raise ValueError("a fold has a unit twice, or one that is not listed")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is no split file ({error}). Name a run folder.") from None
        return saved

    def write(self, path: Path) -> None:
        write_document(path, FORMAT, vars(self))

    def for_validation(self, wanted: bool) -> "SavedSplit":
        """These folds, with the validation units moved to training unless they are `wanted`."""
        if wanted and not all(fold["validation"] for fold in self.folds):
            raise InputError(
                "cv.load_split was made with cv.validation_share=0. Set the same here."
            )
        merged = [
            fold | {"train": sorted(fold["train"] + fold["validation"]), "validation": []}
            for fold in self.folds
        ]
        return self if wanted else replace(self, folds=merged)

    def apply(self, index: WindowIndex, split: str, folds: int, repeats: int) -> list[Fold]:
        """The saved folds as rows of `index`. The `cv` settings given must match the saved ones."""
        per_repeat = len(self.folds) // self.repeats
        saved = {"cv.split": self.split, "cv.repeats": self.repeats, "cv.folds": per_repeat}
        given = {"cv.split": split, "cv.repeats": repeats, "cv.folds": folds}
        if per_repeat == 1:
            del saved["cv.folds"]
        if self.split == "seizure":
            saved["task"], given["task"] = self.task, index.task
        if wrong := [f"{key}={value}" for key, value in saved.items() if given[key] != value]:
            raise InputError(f"cv.load_split was made with {', '.join(wrong)}. Set the same here.")

        units, unit_of = units_of(index, split)
        known = {name: number for number, name in enumerate(self.units)}
        saved_unit = np.array([known.get(name, -1) for name in units], int)[unit_of]
        result = []
        for number, fold in enumerate(self.folds):
            parts = [np.flatnonzero(np.isin(saved_unit, fold[part])) for part in _PARTS]
            if any(fold[part] and not len(rows) for part, rows in zip(_PARTS, parts, strict=True)):
                raise InputError(
                    "cv.load_split does not fit these data: a part of a fold has no windows. "
                    "Use the same data.root, and for cv.split=window the same windows."
                )
            result.append(Fold(*divmod(number, per_repeat), *parts))
        if unknown := [name for name in units if name not in known]:
            warn(f"cv.load_split lacks {len(unknown)} unit(s), such as {unknown[0]}: left out.")
        return result


def units_of(index: WindowIndex, split: str) -> tuple[list[str], Int[np.ndarray, "windows"]]:
    """The names of what a split keeps together, and each window's position among them."""
    recordings, grid = index.signals.recordings, index.grid
    if split in ("patient", "none"):
        names, patient = number_patients(recordings)
        present, unit_of = renumber(patient[index.recording])
        return names[present].tolist(), unit_of
    by_seizure = split == "seizure" and index.only_seizures
    within = index.position if split == "window" else index.seizure * by_seizure
    keys, unit_of = np.unique(pair_keys(index.recording, within), return_inverse=True)

    def name(recording: int, number: int) -> str:
        if split == "window":
            start_s = grid.start_of(np.array(number)) / grid.rate_hz
            return f"{recordings[recording].name} {grid.window_s:g} s at {start_s:.3f}"
        if by_seizure:
            onset_s = recordings[recording].seizures[number].onset_s
            return f"{recordings[recording].name} seizure at {onset_s:.3f}"
        return recordings[recording].name

    return [name(*pair) for pair in key_pairs(keys)], unit_of
