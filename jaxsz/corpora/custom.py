"""A user's own recordings, with their seizures in a table or in their notes."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from jaxsz.annotations.events import Annotation, annotate
from jaxsz.annotations.seizure_table import WITH_TIMES, WITHOUT_TIMES, Entry, open_seizure_table
from jaxsz.corpora.notes import Notes, without_signals
from jaxsz.corpora.own_table import by_recording, find_table
from jaxsz.corpora.placing import placed
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.eeg import why_no_annotations


class Custom(Reader):
    """Signal files under any names. It reads the folders that no other reader claims."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._notes = Notes(folder, self.mark_reader) if folder.seizure_text else None
        self.checks_notes = not self._notes
        self._table = folder.table or (None if self._notes else find_table(folder, self.warnings))
        self._entries: dict[Path, list[Entry]] = {}
        if self._table:
            required = WITHOUT_TIMES if self._notes else WITH_TIMES
            table = open_seizure_table(self._table, folder.columns, required)
            self._entries = by_recording(folder, self._table, table.entries)
            place = _place(self._table, folder.root)
            self.columns = tuple(replace(column, table=place) for column in table.columns)
            self.warnings += table.warnings

    @staticmethod
    def ignores(path: Path) -> bool:
        return bool(without_signals(path))

    def annotated(self) -> Iterable[Path]:
        return self._entries

    def patient(self, path: Path) -> str | None:
        return next((each.patient for each in self._entries.get(path, ()) if each.patient), None)

    def split(self, path: Path) -> str | None:
        return next((each.split for each in self._entries.get(path, ()) if each.split), None)

    def annotation(self, path: Path) -> Annotation:
        if self._table and path not in self._entries:
            raise InputError(
                f"{self._table} has no row for {path.name}. "
                "If it has no seizure, add a row with its times left empty."
            )
        rows = placed(self._entries.get(path, []), path)
        if not self._notes:
            return annotate(rows)
        marked = self._notes.of(path)
        if (cause := why_no_annotations(path)) and not self._notes.read(path):
            raise InputError(f"{path} {cause}: it cannot hold annotations.")
        rows += [(str(path), seizure) for seizure in marked.seizures]
        return annotate(rows).warn(*marked.warnings)


def _place(table: Path, root: Path) -> str:
    """The table's path from `root` if it lies inside or straight above, or else its whole path."""
    table = table.parent.resolve() / table.name
    is_near = table.is_relative_to(root) or table.parent in root.parents
    return os.path.relpath(table, root) if is_near else str(table)
