"""Scored windows, one at a time and as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

OK, SHORT, GAP, DROPOUT = "ok", "short", "gap", "dropout"


_DOUBTS = {
    GAP: "touch a gap in the signal, and have no score",
    DROPOUT: "have all leads flat or far too large for a while, and have no score",
    SHORT: "had to be filled by mirroring, as the recording is shorter than a window",
}


@dataclass(frozen=True)
class Window:
    """One scored window, in seconds from the start of the signal."""

    start_s: float
    end_s: float
    probabilities: Float[np.ndarray, "classes"]
    """The probability of each of the model's classes. NaN if the status is `gap` or `dropout`."""
    score: float
    """A detector's seizure probability, or a type model's largest probability."""
    status: str
    """`ok`; `gap` with a sample that is not finite; `dropout` with all leads flat or too large;
    or `short` for a whole signal shorter than a window, which was mirrored to fill one."""
    type_probabilities: Float[np.ndarray, "types"]
    """The probability of each of the model's `types`, given a seizure. Empty if it has none."""
    lead_scores: Float[np.ndarray, "leads"]
    """A seizure score for each lead in use, NaN for a flat one. Empty if the model gives none."""
    sample_scores: Float[np.ndarray, "samples"] | None = None
    """The seizure probability of each of its samples, from a model that scores those."""


@dataclass(frozen=True)
class ScoredWindows:
    """Consecutive windows as columns. Iterating gives each as a `Window`."""

    start_s: Float[np.ndarray, "windows"]
    end_s: Float[np.ndarray, "windows"]
    probabilities: Float[np.ndarray, "windows classes"]
    score: Float[np.ndarray, "windows"]
    status: Shaped[np.ndarray, "windows"]
    type_probabilities: Float[np.ndarray, "windows types"]
    lead_scores: Float[np.ndarray, "windows leads"]
    sample_scores: Float[np.ndarray, "samples"] | None = None
    """From a model that scores every sample: the seizure probability of all the windows' samples
    in a row, at the model's rate. NaN in a gap or a dropout."""

    @classmethod
    def join(cls, parts: Sequence["ScoredWindows"]) -> "ScoredWindows":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns if column[0] is not None))

    def __len__(self) -> int:
        return len(self.start_s)

    def __iter__(self) -> Iterator[Window]:
        for row in range(len(self)):
            yield Window(
                self.start_s.item(row),
                self.end_s.item(row),
                self.probabilities[row],
                self.score.item(row),
                self.status.item(row),
                self.type_probabilities[row],
                self.lead_scores[row],
                self._samples_of(row, row),
            )

    def during(self, onset_s: float, offset_s: float) -> "ScoredWindows":
        """The windows centred in a stretch of time or, if there are none, those that touch it.

        Args:
            onset_s: The start of the stretch.
            offset_s: Its end.
        """
        centre_s = (self.start_s + self.end_s) / 2
        chosen = (onset_s <= centre_s) & (centre_s <= offset_s)
        if not chosen.any():
            chosen = (onset_s < self.end_s) & (self.start_s < offset_s)
        *columns, _ = vars(self).values()
        rows = np.flatnonzero(chosen)
        samples = self._samples_of(rows[0], rows[-1]) if len(rows) else None
        return ScoredWindows(*(column[rows] for column in columns), sample_scores=samples)  # type: ignore[misc]

    def _samples_of(self, first: int, last: int) -> Float[np.ndarray, "samples"] | None:
        if self.sample_scores is None:
            return None
        rate_hz = len(self.sample_scores) / (self.end_s[-1] - self.start_s[0])
        times_s = self.start_s[first] - self.start_s[0], self.end_s[last] - self.start_s[0]
        return self.sample_scores[slice(*(round(seconds * rate_hz) for seconds in times_s))]


def doubts(windows: ScoredWindows) -> list[str]:
    """A warning for each status other than `ok` that some of the windows have."""
    counts = {status: np.count_nonzero(windows.status == status) for status in _DOUBTS}
    return [f"{count:,} window(s) {_DOUBTS[status]}." for status, count in counts.items() if count]
