"""A user's table of seizures: where it lies, and which recording each of its rows means."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jaxsz.annotations.event_files import WINDOW_SCORES
from jaxsz.annotations.seizure_table import Entry, is_seizure_table, open_seizure_table
from jaxsz.annotations.tables import is_workbook
from jaxsz.annotations.text import normalise, quote
from jaxsz.corpora.patients import person
from jaxsz.corpora.reader import Folder
from jaxsz.errors import InputError
from jaxsz.signals.eeg import SIGNAL_SUFFIXES, second_copies
from jaxsz.signals.vendor_files import COMPANIONS, bare, ending

_USUAL_NAMES = ("seizures.csv", "seizures.tsv", "seizures.xlsx")


def seizure_tables(folder: Folder) -> list[Path]:
    """The files at the top of a folder that list seizures, by their name or their headings."""
    return [
        path
        for path in _spreadsheets(folder)
        if path.name.lower() in _USUAL_NAMES or is_seizure_table(path, folder.columns)
    ]


def _spreadsheets(folder: Folder) -> list[Path]:
    # Excel's lock files start with ~$. `predict` may have written thousands of tables of scores.
    top = (p for p in folder.files if p.parent == folder.root and not p.name.startswith("~$"))
    tables = (p for p in top if p.suffix.lower() in (".csv", ".tsv") or is_workbook(p))
    return [path for path in tables if not path.name.endswith(WINDOW_SCORES)]


def find_table(folder: Folder, warnings: list[str]) -> Path:
    """The one table of seizures in the root, or else the nearest `seizures.csv` above it."""
    tables = seizure_tables(folder)
    named = [path for path in tables if path.name.lower() in _USUAL_NAMES]
    found = [path for path in named if not is_workbook(path)] or named or tables
    if len(found) > 1:
        raise InputError(
            f"{folder.root} has several tables of seizures: {', '.join(p.name for p in found)}. "
            "Choose one with --table (data.table)."
        )
    warnings += [
        f"{found[0]} was read, and {path.name} was not. Choose with --table (data.table)."
        for path in tables
        if path not in found
    ]
    above = (parent / name for parent in folder.root.parents for name in _USUAL_NAMES)
    if table := next(filter(os.path.isfile, (*found, *above)), None):
        return table
    causes = []
    for path in _spreadsheets(folder)[:3]:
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


def by_recording(folder: Folder, table: Path, entries: Sequence[Entry]) -> dict[Path, list[Entry]]:
    """The `entries` of a table for each recording that they name, be it present or missing."""
    names = _Names(folder, table.resolve().parent)
    grouped = defaultdict(list)
    for entry in entries:
        if path := names.resolve(entry):
            grouped[path].append(entry)
    for path, own in grouped.items():
        for field in ("patient", "split"):
            stated = {person(name): entry for entry in own if (name := getattr(entry, field))}
            if len(stated) > 1:
                raise InputError(
                    f"{list(stated.values())[1].where}: {path.name} is given more than one "
                    f"{field}: {', '.join(stated)}. If these are different files, write their "
                    "folders too."
                )
    return dict(grouped)


class _Names:
    """Finds the file that a row means, whatever its case, its slashes and its extension.

    A name is a path from the table's folder or from the root, or else the end of a recording's
    path. An absolute path may come from another machine, so its first folders may be dropped.
    """

    def __init__(self, folder: Folder, table_folder: Path) -> None:
        self._root, self._table_folder = folder.root, table_folder
        self._moved_from: dict[Path, str] = {}
        self._by_ending: dict[tuple[str, ...], list[Path]] = defaultdict(list)
        for path in folder.signals:
            data = (path.with_suffix(end) for end in COMPANIONS.get(ending(path), ()))
            for parts in {_parts(name) for name in (path, bare(path), *data)}:
                for start in range(len(parts)):
                    self._by_ending[parts[start:]].append(path)

    def resolve(self, entry: Entry) -> Path | None:
        """The path that a row names, which may not exist. None if it lies outside the corpus."""
        name = entry.file.replace("\\", "/")
        is_absolute = name.startswith("/") or name[1:3] == ":/"
        is_above = self._table_folder in self._root.parents
        tails = [name.split("/", cuts)[-1] for cuts in range(1 + name.count("/") * is_absolute)]
        for tail in tails:
            paths = [Path(os.path.normpath(top / tail)) for top in (self._table_folder, self._root)]
            for path in paths:
                if found := self._by_ending.get(_parts(path)):
                    own = path if path in found else self._choose(found, entry)
                    return own if tail == name else self._moved(own, entry)
                if is_above and _is_recording(path):
                    return None
        if found := self._by_ending.get(_parts(name)):
            return self._choose(found, entry)
        path = Path(os.path.normpath(self._table_folder / name))
        # A missing file in a neighbouring folder is outside the corpus too.
        is_apart = not (self._root in path.parents or path.parent in self._root.parents)
        if _is_recording(path) or (is_above and is_apart and os.path.isdir(path.parent)):  # noqa: PTH112
            return None
        if os.path.isfile(path):  # noqa: PTH113 (never raises)
            raise InputError(
                f"{entry.where}: {quote(entry.file)} is not an EDF or BDF file, nor in "
                "another format that is read."
            )
        return self._root.joinpath(*(part for part in name.split("/") if part != ".."))

    def _choose(self, found: list[Path], entry: Entry) -> Path:
        """Of the recordings that fit a name, the only one, or that in the patient's folder."""
        copies, patient = second_copies(found), set(_parts(entry.patient))
        found = [path for path in found if path not in copies]
        found = [path for path in found if patient <= set(_parts(path.parent))] or found
        if len(found) > 1:
            raise InputError(
                f"{entry.where}: {quote(entry.file)} could be {found[0]} or {found[1]}. "
                "Write its folder and extension too."
            )
        return found[0]

    def _moved(self, path: Path, entry: Entry) -> Path:
        """Returns `path`, unless a row from another folder of the other machine led to it too."""
        first = self._moved_from.setdefault(path, entry.file)
        if _parts(first)[:-1] != _parts(entry.file)[:-1]:
            raise InputError(
                f"{entry.where}: {quote(entry.file)} and {quote(first)} could both be {path}. "
                "Write the paths from the table's folder."
            )
        return path


def _is_recording(path: Path) -> bool:
    """Whether a signal file has this path, with or without its extension."""
    endings = [""] if path.name.lower().endswith(SIGNAL_SUFFIXES) else SIGNAL_SUFFIXES
    return any(os.path.isfile(f"{path}{ending}") for ending in endings)  # noqa: PTH113


def _parts(name: str | Path) -> tuple[str, ...]:
    parts = normalise(str(name)).casefold().replace("\\", "/").split("/")
    return tuple(part for part in parts if part not in ("", "."))
