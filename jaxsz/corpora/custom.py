"""A user's own recordings, with their seizures in a table or in EDF+ annotations."""

from collections.abc import Iterable
from pathlib import Path

from jaxsz.annotations.events import Annotation, annotate
from jaxsz.annotations.meaning import BOUNDARIES
from jaxsz.annotations.text import quote
from jaxsz.corpora.notes import Notes, without_signals
from jaxsz.corpora.own_table import OwnTable
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_annotations, why_no_annotations


class Custom(Reader):
    """Signal files under any names. It reads the folders that no other reader claims."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._table = OwnTable(folder)
        self.warnings += self._table.warnings
        self.columns = self._table.columns
        self._notes = Notes(folder, self.mark_reader) if folder.seizure_text else None

    @staticmethod
    def claims(path: Path) -> bool:
        return True

    @staticmethod
    def ignores(path: Path) -> bool:
        return bool(without_signals(path))

    def annotated(self) -> Iterable[Path]:
        return list(self._table.entries)

    def patient(self, path: Path) -> str | None:
        return self._table.patient(path)

    def split(self, path: Path) -> str | None:
        return self._table.split(path)

    def annotation(self, path: Path) -> Annotation:
        rows = self._table.seizures(path)
        if not self._notes:
            return annotate(rows)
        marked = self._notes.of(path)
        cause = why_no_annotations(path)
        if cause and not (self._notes.has_overlay(path) or read_annotations(path)):
            raise InputError(f"{path} {cause}: it cannot hold annotations.")
        rows += [(str(path), seizure) for seizure in marked.seizures]
        return annotate(rows).warn(*marked.warnings)

    def leftovers(self) -> Iterable[str]:
        texts = sorted(self.mark_reader.readings(), key=lambda each: -each.count)
        if self.folder.seizure_text and not any(each.read_as in BOUNDARIES for each in texts):
            seen = ", ".join(quote(each.text) for each in texts[:8])
            yield (
                f"No annotation marks a seizure with {self.folder.seizure_text!r}, so none was "
                f"found. The commonest texts are: {seen or 'none'}."
            )
