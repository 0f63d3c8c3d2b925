"""Finding recordings that hold the same signal, whatever their names, headers and lengths.

A landmark is a peak in a weighted sum of the leads, or in its negative. Its key has 64 bits, which
say whether that sum rises in each of the next 64 steps of 50 ms. Two recordings are copies if they
share two landmarks that do not overlap and lie equally far apart in both. So a copy may be cut,
scaled, inverted, resampled or stored in another format, but it must have the same leads and not be
filtered much. A recording too brief or too regular for that is known by a digest of its samples.
"""

import base64
import hashlib
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Shaped

from jaxsz.data.cache import Signals, usable_cores

Landmarks = Shaped[np.ndarray, "landmarks"]
"""One recording's, in the order of time, with the fields `key` and `time_s`."""

# Model cards store landmarks, so a change to these would keep saved models from recognising any.
_LANDMARK = np.dtype([("key", "<i8"), ("time_s", "<f4")])
_SMOOTH_S = 0.1  # A mean over this long removes hum at both 50 and 60 Hz.
_PEAK_S = 1.0
_STEP_S = 0.05
_BITS = 64

_MOST_HOLDERS = 16
"""The most matches that are tried for one key. Only a much-copied file has more."""
_SAMPLED_EVERY_S, _FEWEST_SAMPLED, _MOST_SAMPLED = 4.0, 8, 10_000


class Copy(NamedTuple):
    """Two recordings, by number. What `second` holds at a time, `first` holds `lag_s` later."""

    first: int
    second: int
    lag_s: float


def landmarks(signals: Signals) -> list[Landmarks]:
    """The landmarks of each recording. They are computed once, and kept in the signal cache."""
    find = partial(_landmarks, rate_hz=signals.rate_hz)
    with ThreadPoolExecutor(usable_cores()) as pool:
        found = pool.map(lambda entry: entry.derived("peaks", find), signals.entries)
        return [np.frombuffer(each, _LANDMARK) for each in found]


def copies(first: Sequence[Landmarks], second: Sequence[Landmarks]) -> list[Copy]:
    """The pairs of a recording in `first` and one in `second` that overlap in the same signal."""
    return _matches(*_by_key(first), *_by_key(second))


def copies_within(recordings: Sequence[Landmarks]) -> list[Copy]:
    """The pairs of different recordings that overlap in the same signal, each pair once."""
    marks, owner = _by_key(recordings)
    recurs = np.diff(marks["key"]) == 0
    shared = np.flatnonzero(np.append(recurs, False) | np.append(False, recurs))
    found = _matches(marks[shared], owner[shared], marks[shared], owner[shared])
    return [copy for copy in found if copy.first < copy.second]


def fingerprints(recordings: Sequence[Landmarks]) -> list[str]:
    """For each recording, a text with some of its landmarks, by which `recognised` knows it.

    It has one for every 4 s, or fewer in a corpus of more than 11 hours, but at least 8.
    """
    durations_s = [float(own["time_s"].max(initial=0)) for own in recordings]
    every_s = max(_SAMPLED_EVERY_S, sum(durations_s) / _MOST_SAMPLED)
    texts = []
    for own, duration_s in zip(recordings, durations_s, strict=True):
        count = min(len(own), max(_FEWEST_SAMPLED, math.ceil(duration_s / every_s)))
        sample = own[np.linspace(0, len(own) - 1, count, dtype=int)]
        texts.append(base64.b64encode(sample.tobytes()).decode())
    return texts


def recognised(known: Sequence[str], recordings: Sequence[Landmarks]) -> list[int]:
    """The recordings that hold signal of one whose fingerprint is `known`."""
    stored = [np.frombuffer(base64.b64decode(text), _LANDMARK) for text in dict.fromkeys(known)]
    return sorted({copy.second for copy in copies(stored, recordings)})


def _matches(
    known: Landmarks, holder: np.ndarray, wanted: Landmarks, seeker: np.ndarray
) -> list[Copy]:
    """The copies among two results of `_by_key`."""
    low, high = (np.searchsorted(known["key"], wanted["key"], side) for side in ("left", "right"))
    counts = np.minimum(high - low, _MOST_HOLDERS)
    at = np.repeat(np.arange(len(wanted)), counts)
    match = low[at] + np.arange(len(at)) - (np.cumsum(counts) - counts)[at]
    time_s = wanted["time_s"][at]
    table = np.stack([holder[match], seeker[at], known["time_s"][match] - time_s, time_s])
    table = table[:, np.lexsort(table[2::-1])]
    begins = np.flatnonzero((abs(np.diff(table[:3], prepend=np.inf)) > _STEP_S).any(axis=0))
    spread_s = np.maximum.reduceat(table[3], begins) - np.minimum.reduceat(table[3], begins)
    found = table[:3, begins[spread_s >= _BITS * _STEP_S]].T.tolist()
    return [Copy(int(one), int(other), lag_s) for one, other, lag_s in found]


def _by_key(recordings: Sequence[Landmarks]) -> tuple[Landmarks, np.ndarray]:
    """All landmarks sorted by key, and the number of each one's recording."""
    joined = np.concatenate([np.empty(0, _LANDMARK), *recordings])
    owner = np.repeat(np.arange(len(recordings)), [len(own) for own in recordings])
    order = np.argsort(joined["key"], kind="stable")
    return joined[order], owner[order]


def _landmarks(leads: Float[np.ndarray, "leads samples"], rate_hz: float) -> bytes:
    """A recording's landmarks. If no two lie apart, two that a digest of its samples makes up."""
    with np.errstate(invalid="ignore", over="ignore"):
        mix = leads.T @ np.cos(np.arange(len(leads), dtype=np.float32))
    mix = np.where(np.isfinite(mix), mix, 0)
    if len(mix) < 2 or not np.ptp(mix):
        return b""
    size = max(1, round(_SMOOTH_S * rate_hz))
    mix = scipy.ndimage.uniform_filter1d(scipy.ndimage.uniform_filter1d(mix, size), size)
    found = np.concatenate([_peaks(mix, rate_hz), _peaks(-mix, rate_hz)])
    found = found[np.argsort(found["time_s"], kind="stable")]
    if not len(found) or np.ptp(found["time_s"]) < _BITS * _STEP_S:
        found = np.empty(2, _LANDMARK)
        found["key"] = np.frombuffer(hashlib.sha256(leads.T.tobytes()).digest(), "<i8", 2)
        found["time_s"] = 0, 2 * _BITS * _STEP_S
    return found.tobytes()


def _peaks(mix: Float[np.ndarray, "samples"], rate_hz: float) -> Landmarks:
    """The landmarks of a sum of leads. A key that recurs, as in a test signal, is left out."""
    offsets = _STEP_S * rate_hz * np.arange(_BITS + 1)
    is_peak = mix == scipy.ndimage.maximum_filter1d(mix, max(3, round(_PEAK_S * rate_hz)))
    is_peak &= np.diff(mix, prepend=np.inf) > 0  # A flat stretch is not a run of peaks.
    peaks = np.flatnonzero(is_peak[: -int(offsets[-1]) - 2])
    # A parabola places the peak between samples, as a copy's samples may fall elsewhere.
    before, after = mix[peaks] - mix[peaks - 1], mix[peaks] - mix[peaks + 1]
    exact = peaks + (before - after) / (before + after) / 2
    steps = np.diff(np.interp(exact[:, None] + offsets, np.arange(len(mix)), mix))
    found = np.empty(len(peaks), _LANDMARK)
    found["key"], found["time_s"] = (
        np.packbits(steps > 0, axis=1).view("<i8")[:, 0],
        exact / rate_hz,
    )
    _, first, counts = np.unique(found["key"], return_index=True, return_counts=True)
    return found[np.sort(first[counts == 1])]
