"""The TUH EEG Seizure Corpus, v1.4 to v2.0 (Shah et al. 2018)."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from jaxsz.annotations.event_files import read_events, read_rows
from jaxsz.annotations.events import (
    Annotation,
    UnreadSeizures,
    annotate,
    span,
    with_main_type,
)
from jaxsz.annotations.labels import PARTS
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError

# In order of preference. Version 2 has times for the whole recording, but types only per channel.
_TIMES = (".csv_bi", ".csv", ".tse", ".tse_bi", ".lbl", ".lbl_bi")
_TYPES = (".csv", ".tse", ".lbl")
_PART_FOLDERS = ("train", "dev", "dev_test", "eval")
_AGREEMENT_S = 1.0


class Tusz(Reader):
    """`<patient>_sNNN_tNNN.edf` with annotations beside it, at any depth below its part."""

    stem = r"[^_]+_s\d+_t\d+"

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        # Up to v2.0.1 some sessions lie under two montage folders. The last annotated copy is
        # kept, which is the one that later releases have.
        ranked = sorted(folder.signals, key=lambda path: self._beside(path, _TIMES) is not None)
        self._originals = {path.stem.lower(): path for path in ranked}

    def patient(self, path: Path) -> str:
        return path.stem.partition("_")[0].lower()

    def split(self, path: Path) -> str | None:
        names = (parent.name.lower() for parent in path.parents)
        return next((PARTS[name] for name in names if name in _PART_FOLDERS), None)

    def annotated(self) -> Iterable[Path]:
        return [
            path.with_suffix(".edf")
            for path in self.folder.files
            if path.suffix.lower() in _TIMES and path.stem.lower() not in self._originals
        ]

    def annotation(self, path: Path) -> Annotation:
        original = self._originals.get(path.stem.lower(), path)
        if original != path:
            raise InputError(f"{path} is a duplicate of {original}, which is used.")
        times, types = self._beside(path, _TIMES), self._beside(path, _TYPES)
        if times is None:
            raise InputError(
                f"{path} has no annotation file. Put its .csv_bi and .csv, or its .tse, beside it."
            )
        annotation = read_events(times)
        if types is None and any(seizure.type == UNTYPED for seizure in annotation.seizures):
            return annotation.warn(f"{times} has no .csv or .tse beside it to give seizure types.")
        return annotation if types in (None, times) else _add_types(annotation, times, types)

    def _beside(self, path: Path, suffixes: Iterable[str]) -> Path | None:
        return next(filter(None, (self.folder.find(path.with_suffix(s)) for s in suffixes)), None)


def _add_types(annotation: Annotation, times: Path, types: Path) -> Annotation:
    """Gives each seizure the type with the most channel-seconds in it."""
    channels = read_rows(types)
    untyped = ((where, replace(row, type=UNTYPED)) for where, row in channels.seizures)
    union = annotate(untyped, per_channel=True)
    rows, warnings = [row for _, row in channels.seizures], channels.warnings
    seizures = []
    for seizure in annotation.seizures:
        typed, doubts = with_main_type(seizure, rows)
        if typed.type == UNTYPED:
            doubts.append(f"no type for the seizure at {span(seizure)} in {times.name}.")
        seizures.append(typed)
        warnings += [f"{types}: {doubt}" for doubt in doubts]
    if union.seizures and not seizures:
        raise UnreadSeizures(
            f"{types} marks a seizure at {span(union.seizures[0])}, but {times.name} has none. "
            "Delete the file that is wrong.",
            len(union.seizures),
        )
    for event in union.seizures:
        edges = ((s.onset_s - event.onset_s, s.offset_s - event.offset_s) for s in seizures)
        if all(max(map(abs, differences)) > _AGREEMENT_S for differences in edges):
            warnings.append(
                f"{types}: the seizure at {span(event)} disagrees with {times.name}, "
                "whose times are used."
            )
    return replace(annotation, seizures=tuple(seizures)).warn(*warnings)
