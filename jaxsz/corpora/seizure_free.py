"""A folder of recordings that have no annotations, on the user's word that they hold no seizure."""

import contextlib
from pathlib import Path

from jaxsz.annotations.events import Annotation, span
from jaxsz.annotations.seizure_table import is_seizure_table, open_seizure_table
from jaxsz.annotations.seizure_text import seizures_in_notes
from jaxsz.annotations.workbooks import WORKBOOK_SUFFIXES
from jaxsz.corpora.custom import guess_patient
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.recording import Corpus
from jaxsz.corpora.references import References
from jaxsz.corpora.registry import READERS, open_corpus
from jaxsz.errors import InputError
from jaxsz.folders import walk
from jaxsz.signals.eeg import read_annotations

_TABLES = (".csv", ".tsv", *WORKBOOK_SUFFIXES)
_REMEDY = "Move it out of the folder, or annotate the recordings and leave out --seizure-free."


class SeizureFree(Reader):
    """Signal files under any names, all of them background."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._known: dict[type[Reader], Reader] = {}

    @staticmethod
    def claims(path: Path) -> bool:
        return True

    @staticmethod
    def ignores(path: Path) -> bool:
        return any(reader.ignores(path) for reader in READERS.values())

    def patient(self, path: Path) -> str:
        """The patient by the rule of the known corpus that claims the file, or else a guess."""
        for kind in (reader for reader in READERS.values() if reader.claims(path)):
            with contextlib.suppress(InputError):
                if kind not in self._known:
                    self._known[kind] = kind(self.folder)
                return self._known[kind].patient(path)
        return guess_patient(self.folder.root, path)

    def annotation(self, path: Path) -> Annotation:
        return Annotation(())


def open_seizure_free(root: str | Path) -> Corpus:
    """The recordings below `root`, as background.

    Raises:
        InputError: An annotation file, a table or an EDF+ annotation gives one of them a seizure.
    """
    corpus = open_corpus(root, reader=SeizureFree)
    for table in walk(corpus.root, recursive=False):
        # `References` passes over a table that it cannot read.
        if table.suffix.lower() in _TABLES and is_seizure_table(table):
            try:
                open_seizure_table(table)
            except InputError as error:
                raise InputError(f"{table} may list seizures: {error} {_REMEDY}") from None
    references = References([corpus.root])
    for path in (recording.path for recording in corpus):
        try:
            annotation = references.of(path)
            notes = seizures_in_notes(read_annotations(path), "seizure", str(path))[0]
        except InputError as error:
            raise InputError(f"{path} may not be seizure-free: {error} {_REMEDY}") from None
        if found := [*(annotation.seizures if annotation else ()), *(x for _, x in notes)]:
            raise InputError(f"{path} is annotated with a seizure, {span(found[0])}. {_REMEDY}")
    return corpus
