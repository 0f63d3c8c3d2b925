"""Recordings without annotations, and which labelled patients they may belong to."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxsz.corpora.own_table import OwnTable
from jaxsz.corpora.patients import header_code, person
from jaxsz.corpora.reader import Folder
from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.corpora.registry import READERS, open_corpus
from jaxsz.corpora.seizure_free import SeizureFree
from jaxsz.errors import InputError

_TABLE = "patients.csv"
_WORD = re.compile(r"[^\W_]+")
# A header's code that this many patients share is a placeholder, such as "anonymous".
_PATIENTS_OF_A_PLACEHOLDER = 3


class Unlabelled(SeizureFree):
    """Signal files under any names. No seizure is read, even where one is annotated."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._table: OwnTable | None = None
        if (path := folder.root / _TABLE).is_file():
            # With a text to look for, a table needs no times.
            self._table = OwnTable(replace(folder, table=path, seizure_text="seizure"))
            self.warnings += self._table.warnings
        elif not any(kind.claims(path) for kind in READERS.values() for path in folder.signals):
            with contextlib.suppress(InputError):  # A table of seizures names patients too.
                self._table = OwnTable(folder)

    def patient(self, path: Path) -> str | None:
        return self._table.patient(path) if self._table else None


def open_unlabelled(root: str | Path) -> Corpus:
    """The recordings below `root`, for pre-training."""
    return replace(open_corpus(root, reader=Unlabelled), kind="unlabelled")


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
