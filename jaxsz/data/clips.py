"""Tang et al.'s protocol for seizure types: one clip for each seizure."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxsz.corpora.recording import Recording

BEFORE_ONSET_S = 2.0
DESCRIPTION = (
    f"Each seizure gives one clip, which starts {BEFORE_ONSET_S:g} s before its onset and is cut "
    "at its end."
)


def clip_bounds(recording: Recording, rate_hz: float, length: int) -> Int[np.ndarray, "seizures 2"]:
    """The first sample of each seizure's clip, and the sample after its last.

    A clip has at most `length` samples. It never starts before the recording does, or before the
    previous seizure has ended.
    """
    times_s = np.reshape([(each.onset_s, each.offset_s) for each in recording.seizures], (-1, 2))
    starts, ends = np.round((times_s - [BEFORE_ONSET_S, 0]) * rate_hz).astype(int).T
    starts = np.maximum(starts, np.append(0, ends)[:-1])
    return np.stack([starts, np.minimum(ends, starts + length)], axis=1)


def clear_of(
    bounds: Int[np.ndarray, "clips 2"], ranges: Sequence[tuple[int, int]], least: int
) -> Bool[np.ndarray, "clips"]:
    """The clips that have fewer than `least` samples in common with each of the `ranges`."""
    first, stop = np.reshape(ranges, (-1, 2)).T
    return (np.minimum(bounds[:, 1:], stop) - np.maximum(bounds[:, :1], first) < least).all(1)
