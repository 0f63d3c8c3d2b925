"""A user's table of seizures: where it lies, and which recording each of its rows means."""

import itertools
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from jaxsz.annotations.events import UnreadSeizures
from jaxsz.annotations.seizure import Seizure
from jaxsz.annotations.seizure_table import (
    WITH_TIMES,
    WITHOUT_TIMES,
    ColumnReading,
    is_seizure_table,
    open_seizure_table,
)
from jaxsz.annotations.tables import is_workbook
from jaxsz.annotations.text import normalise, quote
from jaxsz.annotations.times import Entry
from jaxsz.corpora.patients import person
from jaxsz.corpora.reader import Folder
from jaxsz.errors import InputError
from jaxsz.signals.eeg import SIGNAL_SUFFIXES, read_header, second_copies
from jaxsz.signals.vendor_files import COMPANIONS, bare, ending

_NAMES_SOUGHT_ABOVE = ("seizures.csv", "seizures.tsv", "seizures.xlsx")


class OwnTable:
    """The rows of a folder's table, grouped by recording. With `seizure_text` it may be empty."""

    def __init__(self, folder: Folder) -> None:
        self.warnings: list[str] = []
        self.path = folder.table
        if not folder.table and not folder.seizure_text:
            self.path = _find_table(folder, self.warnings)
        self.entries: dict[Path, list[Entry]] = defaultdict(list)
        self.columns: tuple[ColumnReading, ...] = ()
        if self.path is None:
            return
        required = WITHOUT_TIMES if folder.seizure_text else WITH_TIMES
        table = open_seizure_table(self.path, folder.columns, required)
        self.warnings += table.warnings
        place = _place(self.path, folder.root)
        self.columns = tuple(replace(column, table=place) for column in table.columns)
        names = _Names(folder, self.path.resolve().parent)
        for entry in table.entries:
            if path := names.resolve(entry):
                self.entries[path].append(entry)
        for path, entries in self.entries.items():
            _check_agreement(path, entries)

    def patient(self, path: Path) -> str | None:
        """Who was recorded, if the table says."""
        return next((entry.patient for entry in self.entries.get(path, ()) if entry.patient), None)

    def split(self, path: Path) -> str | None:
        """The recording's part, if the table gives one."""
        return next((entry.split for entry in self.entries.get(path, ()) if entry.split), None)

    def seizures(self, path: Path) -> list[tuple[str, Seizure]]:
        """The recording's seizures, each with its row's location for messages."""
        if self.path and path not in self.entries:
            raise InputError(
                f"{self.path} has no row for {path.name}. "
                "If it has no seizure, add a row with its times left empty."
            )
        entries = self.entries.get(path, ())
        timed = [entry for entry in entries if entry.times]
        header = read_header(path) if timed and os.path.lexists(path) else None
        try:
            if objection := next((entry.objection for entry in entries if entry.objection), None):
                raise InputError(objection)
            rows = [(entry.where, entry.place(header)) for entry in timed]
            for (where, first), (other, second) in itertools.pairwise(sorted(rows)):
                if where == other and second.onset_s < first.offset_s:
                    raise InputError(
                        f"{where}: the row's seizures overlap, so they may be two readings of one. "
                        "Correct them, or ignore the columns of one with --columns (data.columns)."
                    )
        except InputError as error:
            raise UnreadSeizures(str(error), len(timed)) from None
        return rows


def _place(table: Path, root: Path) -> str:
    """The table's path from `root` if it lies inside or straight above, or else its whole path."""
    table = table.parent.resolve() / table.name
    is_near = table.is_relative_to(root) or table.parent in root.parents
    return os.path.relpath(table, root) if is_near else str(table)


def _check_agreement(path: Path, entries: list[Entry]) -> None:
    for field in ("patient", "split"):
        stated = {person(name): entry for entry in entries if (name := getattr(entry, field))}
        if len(stated) > 1:
            raise InputError(
                f"{list(stated.values())[1].where}: {path.name} is given more than one {field}: "
                f"{', '.join(stated)}. If these are different files, write their folders too."
            )


def _find_table(folder: Folder, warnings: list[str]) -> Path:
    """The one table of seizures in the root, or else the nearest `seizures.csv` above it."""
    beside = [p for p in folder.files if p.parent == folder.root and not p.name.startswith("~$")]
    tables = [p for p in beside if p.suffix.lower() in (".csv", ".tsv") or is_workbook(p)]
    named = [path for path in tables if path.name.lower() in _NAMES_SOUGHT_ABOVE]
    others = [path for path in tables if path in named or is_seizure_table(path, folder.columns)]
    found = [path for path in named if not is_workbook(path)] or named or others
    if len(found) > 1:
        raise InputError(
            f"{folder.root} has several tables of seizures: {', '.join(p.name for p in found)}. "
            "Choose one with --table (data.table)."
        )
    if found:
        warnings += [
            f"{found[0]} was read, and {path.name} was not. Choose with --table (data.table)."
            for path in others
            if path != found[0]
        ]
        return found[0]
    above = (parent / name for parent in folder.root.parents for name in _NAMES_SOUGHT_ABOVE)
    if table := next(filter(os.path.isfile, above), None):
        return table
    causes = []
    for path in tables[:3]:
        try:
            open_seizure_table(path, folder.columns)
        except InputError as error:
            causes.append(f" {error}")
    raise InputError(
        f"{folder.root} holds EEG, but in no known layout and with no table of seizures that can "
        "be read. Save a seizures.csv with the columns file, patient, onset and offset in that "
        "folder, or name such a table (--table, data.table). If EDF+ annotations mark the "
        "seizures, give their text (--seizure-text, data.seizure_text)." + "".join(causes)
    )


class _Names:
    """Finds the file that a row means, whatever its case, its slashes and its extension."""

    def __init__(self, folder: Folder, table_folder: Path) -> None:
        self._root, self._table_folder = folder.root, table_folder
        self._moved_from: dict[Path, Entry] = {}
        self._by_ending: dict[tuple[str, ...], list[Path]] = defaultdict(list)
        for path in folder.signals:
            data = (path.with_suffix(end) for end in COMPANIONS.get(ending(path), ()))
            for parts in {_parts(str(name)) for name in (path, bare(path), *data)}:
                for start in range(len(parts)):
                    self._by_ending[parts[start:]].append(path)

    def resolve(self, entry: Entry) -> Path | None:
        """The path that a row names, which may not exist. None if it lies outside the corpus."""
        name = entry.file.replace("\\", "/")
        for base in (self._table_folder, self._root):
            exact = Path(os.path.normpath(base / name))
            if exact in self._by_ending.get(_parts(str(exact)), ()):
                return exact
        if self._lies_beside(name):
            return None
        found = self._by_ending.get(_parts(name)) or self._moved(name, entry)
        copies = second_copies(found)
        found = [path for path in found if path not in copies]
        if len(found) > 1 and entry.patient:
            own = _parts(entry.patient)
            found = [path for path in found if set(own) <= set(_parts(str(path.parent)))] or found
        if len(found) > 1:
            raise InputError(
                f"{entry.where}: {quote(entry.file)} could be {found[0]} or {found[1]}. "
                "Write its folder and extension too."
            )
        if found:
            return found[0]
        if os.path.isfile(self._table_folder / name):  # noqa: PTH113 (never raises)
            if name.lower().endswith(tuple(SIGNAL_SUFFIXES)):
                return None
            raise InputError(
                f"{entry.where}: {quote(entry.file)} is not an EDF or BDF file, nor in "
                "another format that is read."
            )
        return self._root.joinpath(*(part for part in name.split("/") if part != ".."))

    def _lies_beside(self, name: str) -> bool:
        """Whether a table above the root means a file in another of its subfolders."""
        if self._table_folder not in self._root.parents:
            return False
        parts = [part for part in name.split("/") if part]
        for start in range(len(parts) if _is_absolute(name) else 1):
            path = os.path.normpath(self._table_folder.joinpath(*parts[start:]))
            endings = [""] if path.lower().endswith(SIGNAL_SUFFIXES) else SIGNAL_SUFFIXES
            if any(os.path.isfile(path + ending) for ending in endings):  # noqa: PTH113
                return _parts(path) not in self._by_ending
        # A missing file in a neighbouring folder is outside the corpus too.
        folder = Path(os.path.normpath(self._table_folder / name)).parent
        is_neighbour = self._table_folder in folder.parents and not (
            folder.is_relative_to(self._root) or self._root.is_relative_to(folder)
        )
        return is_neighbour and os.path.isdir(folder) and _parts(name) not in self._by_ending  # noqa: PTH112

    def _moved(self, name: str, entry: Entry) -> list[Path]:
        """Matches an absolute path from another machine to the file whose relative path ends it."""
        parts = _parts(name)
        for start in range(len(parts) if _is_absolute(name) else 0):
            if found := self._by_ending.get(_parts(str(self._root)) + parts[start:]):
                first = self._moved_from.setdefault(found[0], entry).file
                if _parts(first.replace("\\", "/"))[:-1] != parts[:-1]:
                    raise InputError(
                        f"{entry.where}: {quote(entry.file)} and {quote(first)} could both be "
                        f"{found[0]}. Write the paths from the table's folder."
                    )
                return found
        return []


def _is_absolute(name: str) -> bool:
    return name.startswith("/") or name[1:3] == ":/"


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part for part in normalise(name).casefold().split("/") if part not in ("", "."))
