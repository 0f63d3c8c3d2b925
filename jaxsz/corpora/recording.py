"""What every corpus reader returns."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from jaxsz.annotations.marks import TextReading
from jaxsz.annotations.seizure import Seizure
from jaxsz.annotations.seizure_table import ColumnReading
from jaxsz.errors import InputError
from jaxsz.signals.arrays import Samples

SYNTHETIC_MARKER = "jaxsz-synthetic.json"
"""A corpus is synthetic if this file lies in it or above it."""


@dataclass(frozen=True)
class Recording:
    """One signal and its seizures, which are sorted, disjoint and inside the recording."""

    path: Path
    """The signal file. For an array, this only repeats `name`."""
    name: str
    """Unique in its corpus: the path below the corpus's root, with forward slashes."""
    patient: str
    duration_s: float
    seizures: tuple[Seizure, ...]
    split: str | None = None
    """The corpus's own part: `train`, `dev` or `eval`, if it has parts."""
    samples: Samples | None = field(default=None, repr=False)
    """The array or `Raw`, if the signal is one."""
    corpus: str = ""
    """In joined corpora, the root of this recording's own corpus, relative to the joint root."""
    patient_known: bool = True
    """False if nothing names the patient. `patient` is then the subfolder or the file's name."""

    @property
    def source(self) -> Path | Samples:
        """What `read_eeg` and `Model.predict` take for this recording, be it a file or an array."""
        return self.samples or self.path


@dataclass(frozen=True)
class Skipped:
    """A recording that is left out, with the number of seizures lost with it."""

    name: str
    reason: str
    seizures: int = 0


@dataclass(frozen=True)
class Corpus:
    """Recordings in a fixed order, and what was wrong with the rest. It is a sequence of them."""

    root: Path
    kind: str
    recordings: tuple[Recording, ...]
    skipped: tuple[Skipped, ...] = ()
    warnings: tuple[str, ...] = ()
    synthetic: bool = False
    columns: tuple[ColumnReading, ...] = ()
    """How each column of a user's table of seizures was read."""
    texts: tuple[TextReading, ...] = ()
    """How each distinct text of its notes, or of its rows in BIDS, was read."""

    def __iter__(self) -> Iterator[Recording]:
        return iter(self.recordings)

    def __len__(self) -> int:
        return len(self.recordings)

    def __getitem__(self, index: int) -> Recording:
        return self.recordings[index]


def as_corpus(given: object) -> Corpus:
    """Returns `given`, or raises `InputError` if it is not a `Corpus`."""
    if not isinstance(given, Corpus):
        raise InputError(
            f"The corpus is of the type {type(given).__name__}. Give a folder, or what "
            "jaxsz.corpus_from_arrays or jaxsz.open_corpus returns."
        )
    return given


def patients_in_two_parts(recordings: Iterable[Recording]) -> list[str]:
    """A warning for each patient whom the corpus's own split would leak."""
    parts = defaultdict(set)
    for recording in recordings:
        if recording.split:
            parts[recording.patient].add(recording.split)
    return [
        f"Patient {patient} is in more than one official part: {', '.join(sorted(names))}."
        for patient, names in sorted(parts.items())
        if len(names) > 1
    ]
