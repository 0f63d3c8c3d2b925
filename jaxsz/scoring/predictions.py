"""The table that every score is computed from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from jaxsz.errors import InputError
from jaxsz.scoring.alarms import TOLERANCE_S
from jaxsz.scoring.nedc import Spans

_LEFTOVER_S = 1
"""Less than this after a recording's last window counts as scored."""


@dataclass(frozen=True)
class Reference:
    """A scored recording and its annotated seizures, as (onset_s, offset_s, type)."""

    name: str
    patient: str
    duration_s: float
    seizures: tuple[tuple[float, float, str], ...]
    untimed_seizures: int = 0
    """Further seizures, of a recording that could not be read. They count as missed events."""


@dataclass(frozen=True)
class Predictions:
    """One model's output on a set of windows, sorted by recording and then by time.

    For detection, `classes` is (background, seizure). Windows without usable signal are absent.
    """

    classes: tuple[str, ...]
    window_s: float
    shift_s: float
    references: tuple[Reference, ...]
    """The recordings of this set, even those too short for a window."""
    recording: Int[np.ndarray, "windows"]
    """Position in `references`."""
    start_s: Float[np.ndarray, "windows"]
    label: Int[np.ndarray, "windows"]
    """Position in `classes`."""
    seizure: Int[np.ndarray, "windows"]
    """Position in the recording's `seizures`; -1 for background."""
    probabilities: Float[np.ndarray, "windows classes"]
    whole_recordings: bool = True
    """False where a split took single windows out of recordings, so events cannot be scored."""

    def seizure_scores(self) -> Float[np.ndarray, "windows"]:
        """A copy of a detector's scores. Raises for NaN, which would pass for background."""
        scores = self.probabilities[:, 1].astype(float)
        if (lost := np.flatnonzero(np.isnan(scores))).size:
            raise InputError(
                f"The model's score is NaN in {lost.size:,} usable window(s), first in "
                f"{self.references[self.recording[lost[0]]].name}. Its weights may be damaged: "
                "restore them from a copy, or train it again."
            )
        return scores

    def by_recording(self) -> list[slice]:
        """The rows of each of `references`."""
        edges = np.searchsorted(self.recording, np.arange(len(self.references) + 1))
        return [slice(*pair) for pair in pairwise(edges.tolist())]

    def scored(self) -> list[Spans]:
        """The scored time of each of `references`."""
        return [
            scored_spans(self.start_s[own], self.window_s, self.shift_s, each.duration_s)
            for each, own in zip(self.references, self.by_recording(), strict=True)
        ]

    def scored_hours(self) -> float:
        """The sum of `scored`."""
        return sum(float(np.diff(spans).sum()) for spans in self.scored()) / 3600


def scored_spans(
    start_s: Float[np.ndarray, "windows"], window_s: float, shift_s: float, duration_s: float
) -> Spans:
    """The time of a recording that its scored windows cover. Each covers at least one shift."""
    if not len(start_s):
        return np.empty((0, 2))
    length_s = max(window_s, shift_s)
    before = np.flatnonzero(np.diff(start_s) > length_s + TOLERANCE_S)
    ends_s = start_s[np.append(before, -1)] + float(length_s)
    ends_s[-1] = duration_s if duration_s - ends_s[-1] < _LEFTOVER_S else ends_s[-1]
    return np.column_stack([start_s[np.append(0, before + 1)], ends_s])
