"""A folder of recordings that have no annotations, on the user's word that they hold no seizure."""

from pathlib import Path

from jaxsz.annotations.events import Annotation, span
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.seizure_table import is_seizure_table, open_seizure_table
from jaxsz.annotations.tables import is_workbook
from jaxsz.corpora.notes import Notes, without_signals
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.recording import Corpus
from jaxsz.corpora.references import References
from jaxsz.corpora.registry import READERS, open_corpus
from jaxsz.errors import InputError
from jaxsz.folders import walk

_REMEDY = "Move it out of the folder, or annotate the recordings and leave out --seizure-free."


class SeizureFree(Reader):
    """Signal files under any names, all of them background."""

    @staticmethod
    def claims(path: Path) -> bool:
        return True

    @staticmethod
    def ignores(path: Path) -> bool:
        return any(kind.ignores(path) for kind in READERS.values()) or bool(without_signals(path))

    def patient(self, path: Path) -> str | None:
        return None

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
        is_table = table.suffix.lower() in (".csv", ".tsv") or is_workbook(table)
        if is_table and is_seizure_table(table):
            try:
                open_seizure_table(table)
            except InputError as error:
                raise InputError(f"{table} may list seizures: {error} {_REMEDY}") from None
    references = References([corpus.root])
    notes = Notes(Folder(corpus.root, tuple(walk(corpus.root))), MarkReader())
    for path in (recording.path for recording in corpus):
        try:
            annotation = references.of(path)
            found = (annotation and annotation.seizures) or notes.of(path).seizures
        except InputError as error:
            raise InputError(f"{path} may not be seizure-free: {error} {_REMEDY}") from None
        if found:
            raise InputError(f"{path} is annotated with a seizure, {span(found[0])}. {_REMEDY}")
    return corpus
