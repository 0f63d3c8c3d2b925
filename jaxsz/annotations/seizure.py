"""The `Seizure`, which every kind of annotation is read into."""

from dataclasses import dataclass

UNTYPED = "seiz"
"""The type of a seizure whose annotation gives none."""


@dataclass(frozen=True, order=True)
class Seizure:
    """One seizure, in seconds from the start of its recording."""

    onset_s: float
    offset_s: float
    type: str = UNTYPED
