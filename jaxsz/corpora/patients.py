"""Numbering a corpus's patients, and choosing some of them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
from jaxtyping import Int, Shaped

from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.errors import InputError

_MOST_LISTED = 8


def number_patients(
    recordings: Sequence[Recording],
) -> tuple[Shaped[np.ndarray, "patients"], Int[np.ndarray, "recordings"]]:
    """The patients' names in sorted order, and each recording's patient as a position in them."""
    return np.unique([recording.patient for recording in recordings], return_inverse=True)


def choose_patients(corpus: Corpus, only: Sequence[str], without: Sequence[str]) -> Corpus:
    """The recordings of the patients in `only`, or of all if it is empty, less those in `without`.

    An entry is a name, or a pattern with `*` and `?`. One that matches nobody is an error.
    """
    if not (only or without):
        return corpus
    everyone = {recording.patient for recording in corpus}
    chosen = _matching(everyone, only, "data.patients") if only else everyone
    if not (chosen := chosen - _matching(everyone, without, "data.without_patients")):
        raise InputError("data.without_patients leaves no patient. Take some out of it.")
    return replace(corpus, recordings=tuple(r for r in corpus if r.patient in chosen))


def _matching(patients: Collection[str], entries: Sequence[str], key: str) -> set[str]:
    found = set()
    for entry in map(str, entries):
        own = [entry] if entry in patients else [p for p in patients if fnmatchcase(p, entry)]
        if not own:
            more = " and others" if len(patients) > _MOST_LISTED else ""
            raise InputError(
                f"{key} has {entry!r}, and the corpus has no such patient. It has "
                f"{', '.join(sorted(patients)[:_MOST_LISTED])}{more}; see `jaxsz describe`."
            )
        found.update(own)
    return found
