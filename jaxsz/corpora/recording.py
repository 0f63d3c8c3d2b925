"""What every corpus reader returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from jaxsz.annotations.seizure import Seizure

SYNTHETIC_MARKER = "jaxsz-synthetic.json"
"""A corpus is synthetic if this file lies in it or above it."""


@dataclass(frozen=True)
class Recording:
    """One signal file and its seizures, which are sorted, disjoint and inside the recording."""

    path: Path
    name: str
    """Unique in its corpus: the path below the corpus's root, with forward slashes."""
    patient: str
    duration_s: float
    seizures: tuple[Seizure, ...]
    split: str | None = None
    """The corpus's own part: `train`, `dev` or `eval`, if it has parts."""


@dataclass(frozen=True)
class Skipped:
    """A recording that is left out, with the number of seizures lost with it."""

    name: str
    reason: str
    seizures: int = 0


@dataclass(frozen=True)
class Corpus:
    """The recordings of a folder, in a fixed order, and what was wrong with the rest."""

    root: Path
    kind: str
    recordings: tuple[Recording, ...]
    skipped: tuple[Skipped, ...] = ()
    warnings: tuple[str, ...] = ()
    synthetic: bool = False

    def __iter__(self) -> Iterator[Recording]:
        return iter(self.recordings)

    def __len__(self) -> int:
        return len(self.recordings)

    def __getitem__(self, index: int) -> Recording:
        return self.recordings[index]
