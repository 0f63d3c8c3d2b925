"""Finding recordings that hold the same signal, whatever their names, headers and lengths."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jaxsz.console import Advance, progress
from jaxsz.data.cache import Signals

_SMOOTH_S = 0.1  # A mean over this long removes hum at both 50 and 60 Hz.
_PEAK_S = 1.0
_STEP_S = 0.05
_BITS = 64
_PIECES, _PIECE_S = 15, 2.0
_LEAST_CORRELATION = 0.9
# The most matches that are tried for one key. Only a test signal or a much-copied file has more.
_MOST_HOLDERS = 16


def copies(first: Signals, second: Signals) -> set[tuple[int, int]]:
    """The pairs of a recording in `first` and one in `second` that overlap in the same signal.

    A copy may be cut, scaled, resampled or stored in another format, but not filtered much. A
    landmark is a peak in a weighted sum of the leads. Its key has 64 bits, which say whether that
    sum rises in each of the next 64 steps of 50 ms. Two recordings that share a key are copies if
    they also correlate over most of their overlap.
    """
    with progress("Looking for copies", len(first.recordings) + len(second.recordings)) as advance:
        known, wanted = _landmarks(first, advance), _landmarks(second, advance)
    known = known[:, np.argsort(known[0])]
    lows, highs = (np.searchsorted(known[0], wanted[0], side) for side in ("left", "right"))
    candidates = {
        (int(one), int(wanted[1, at]), int(sample - wanted[2, at]))
        for at in np.flatnonzero(highs > lows)
        for _, one, sample in known[:, lows[at] : highs[at]].T[:_MOST_HOLDERS]
    }
    found: set[tuple[int, int]] = set()
    for one, other, lag in sorted(candidates):
        if (one, other) not in found:
            x, y = first.array(one)[:, max(0, lag) :], second.array(other)[:, max(0, -lag) :]
            if np.median([*_correlations(x, y, first.rate_hz)]) > _LEAST_CORRELATION:
                found.add((one, other))
    return found


def _landmarks(signals: Signals, advance: Advance) -> Int[np.ndarray, "3 landmarks"]:
    """A column for each landmark in the recordings: its key, its recording and its sample."""
    rate_hz, tables = signals.rate_hz, [np.empty((3, 0), np.int64)]
    offsets = _STEP_S * rate_hz * np.arange(_BITS + 1)
    for number in range(len(signals.recordings)):
        leads = signals.array(number)
        mix = _smoothed(leads.T @ np.cos(np.arange(len(leads), dtype=np.float32)), rate_hz)
        is_peak = mix == maximum_filter1d(mix, max(3, round(_PEAK_S * rate_hz)))
        is_peak &= np.diff(mix, prepend=np.inf) > 0  # A flat stretch is not a run of peaks.
        peaks = np.flatnonzero(is_peak[: -int(offsets[-1]) - 2])
        # A parabola places the peak between samples, as a copy's samples may fall elsewhere.
        before, after = mix[peaks] - mix[peaks - 1], mix[peaks] - mix[peaks + 1]
        exact = peaks + (before - after) / (before + after) / 2
        rises = np.diff(np.interp(exact[:, None] + offsets, np.arange(len(mix)), mix)) > 0
        keys = np.packbits(rises, axis=1).view(np.int64)[:, 0]
        tables.append(np.stack([keys, np.full_like(peaks, number), peaks]))
        advance(1)
    return np.concatenate(tables, axis=1)


def _correlations(
    x: Float[np.ndarray, "leads n"], y: Float[np.ndarray, "leads m"], rate_hz: float
) -> Iterator[float]:
    """For pieces spread over the two signals' overlap, the median correlation of their leads.

    It is computed on the smoothed slopes. A piece in which no lead varies in both gives 1.
    """
    leads, length = min(len(x), len(y)), min(x.shape[1], y.shape[1])
    piece = min(length, round(_PIECE_S * rate_hz))
    for start in np.linspace(0, length - piece, _PIECES, dtype=int):
        a, b = (np.diff(_smoothed(z[:leads, start : start + piece], rate_hz)) for z in (x, y))
        norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
        yield float(np.median((a * b).sum(1)[norms > 0] / norms[norms > 0])) if norms.any() else 1


def _smoothed(x: Float[np.ndarray, "... samples"], rate_hz: float) -> Float[np.ndarray, "..."]:
    size = max(1, round(_SMOOTH_S * rate_hz))
    return uniform_filter1d(uniform_filter1d(np.where(np.isfinite(x), x, 0), size), size)
