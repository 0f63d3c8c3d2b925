"""Recordings without annotations: for pre-training, or on the user's word as seizure-free."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxsz.annotations.events import Annotation, span
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.seizure_table import WITH_TIMES, WITHOUT_TIMES, Entry, open_seizure_table
from jaxsz.corpora.bids import Bids
from jaxsz.corpora.notes import Notes, without_signals
from jaxsz.corpora.own_table import by_recording, find_table
from jaxsz.corpora.patients import header_code, person
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.corpora.references import References
from jaxsz.corpora.registry import READERS, open_corpus
from jaxsz.errors import InputError

_WORD = re.compile(r"[^\W_]+")
# A header's code that this many patients share is a placeholder, such as "anonymous".
_PATIENTS_OF_A_PLACEHOLDER = 3
_REMEDY = "Move it out of the folder, or annotate the recordings and leave out --seizure-free."


class Unlabelled(Reader):
    """Signal files under any names. No seizure is read, even where one is annotated.

    The patients come from `patients.csv`, or else from a table of seizures.
    """

    checks_notes = False

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._entries: dict[Path, list[Entry]] = {}
        if (table := folder.root / "patients.csv").is_file():
            self._read(table, WITHOUT_TIMES)
        elif not any(kind.claims(path) for kind in READERS.values() for path in folder.signals):
            with contextlib.suppress(InputError):
                self._read(find_table(folder, []), WITH_TIMES)

    def _read(self, table: Path, required: Sequence[str]) -> None:
        entries = open_seizure_table(table, required=required).entries
        self._entries = by_recording(self.folder, table, entries)

    @staticmethod
    def ignores(path: Path) -> bool:
        return Bids.ignores(path) or bool(without_signals(path))

    def patient(self, path: Path) -> str | None:
        return next((each.patient for each in self._entries.get(path, ()) if each.patient), None)

    def annotation(self, path: Path) -> Annotation:
        return Annotation(())


def open_unlabelled(root: str | Path) -> Corpus:
    """The recordings below `root`, without their seizures."""
    return replace(open_corpus(root, reader=Unlabelled), kind="unlabelled")


def open_seizure_free(root: str | Path) -> Corpus:
    """The recordings below `root`, as background.

    Raises:
        InputError: An annotation file, a table or a note gives one of them a seizure, or may.
    """
    corpus = open_unlabelled(root)
    references, notes = References([corpus.root]), Notes(Folder.at(corpus.root), MarkReader())
    for path in (recording.path for recording in corpus):
        try:
            annotation = references.of(path)
            found = (annotation and annotation.seizures) or notes.of(path).seizures
        except InputError as error:
            raise InputError(f"{path} may not be seizure-free: {error} {_REMEDY}") from None
        if found:
            raise InputError(f"{path} is annotated with a seizure, {span(found[0])}. {_REMEDY}")
    return corpus


def namesakes(labelled: Sequence[Recording], unlabelled: Corpus) -> dict[str, set[str]]:
    """For each patient of `unlabelled`, the labelled patients who may be the same person.

    A labelled patient is identified by name, and by the first word of the patient field in their
    EDF headers. They match if either equals an unlabelled recording's patient, the same word in its
    header, or a part of its path. Case, punctuation and BIDS's `sub-` make no difference.
    """
    holders: dict[str, set[str]] = defaultdict(set)
    for recording in labelled:
        holders[_key(_header_code(recording))].add(recording.patient)
    holders = defaultdict(
        set, {code: own for code, own in holders.items() if len(own) < _PATIENTS_OF_A_PLACEHOLDER}
    )
    for recording in labelled:
        holders[_key(recording.patient)].add(recording.patient)
    holders.pop("", None)
    found: dict[str, set[str]] = {recording.patient: set() for recording in unlabelled}
    for recording in unlabelled:
        signs = {_key(recording.patient), _key(_header_code(recording))}
        for part in (unlabelled.root.name, *Path(recording.name).parts):
            signs |= _possible_names(part)
        found[recording.patient].update(*(holders.get(sign, ()) for sign in signs))
    return found


def _possible_names(part: str) -> set[str]:
    """Every run of words in a file's or a folder's name. A bare number counts only at its start."""
    words = _WORD.findall(part)
    runs = {
        (first, _key("-".join(words[first:last])))
        for first in range(len(words))
        for last in range(first + 1, len(words) + 1)
    }
    return {run for first, run in runs if first == 0 or not run.isdigit()}


def _key(name: str) -> str:
    return "".join(_WORD.findall(person(name.casefold().removeprefix("sub-"))))


def _header_code(recording: Recording) -> str:
    return "" if recording.samples or not recording.path.is_file() else header_code(recording.path)
