"""The geometry of a recording's drawings: the score over time, and stacked EEG leads.

They are SVG paths made with NumPy. A page is written for every recording, and a plotting library
would take longer to draw it than most models take to score it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxsz.reports.page import clock

WIDTH = 1000
SCORE_HEIGHT = 150
LEAD_HEIGHT = 28

Read = Callable[[int, int], Float[np.ndarray, "leads samples"]]
"""Gives the samples from one position up to another, in µV."""

_FILTER_ORDER = 4
_SETTLING_S = 3
_STEPS_PER_LEAD = 4 * LEAD_HEIGHT
_TICKS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200, 86400)


@dataclass(frozen=True)
class TimeAxis:
    """Maps a stretch of the recording onto the width of a drawing."""

    start_s: float
    stop_s: float

    def x(self, time_s: Float[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
        """The position of a time, or of the nearer end if it lies outside."""
        return np.clip((time_s - self.start_s) / (self.stop_s - self.start_s), 0, 1) * WIDTH

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Positions and labels of round times."""
        least_s = (self.stop_s - self.start_s) / most
        step_s = next(
            (s for s in _TICKS_S if s >= least_s - 1e-9), math.ceil(least_s / 86400) * 86400
        )
        steps = range(math.ceil(self.start_s / step_s), math.floor(self.stop_s / step_s) + 1)
        return [(round(float(self.x(step * step_s)), 1), clock(step * step_s)) for step in steps]

    def bands(self, spans_s: Float[np.ndarray, "spans 2"]) -> list[tuple[int, int]]:
        """The (left, width) of each stretch that the spans cover, at least one unit wide."""
        inside = spans_s[(spans_s[:, 1] > self.start_s) & (spans_s[:, 0] < self.stop_s)]
        left = np.minimum(np.floor(self.x(inside[:, 0])), WIDTH - 1).astype(int)
        right = np.maximum(np.ceil(self.x(inside[:, 1])).astype(int), left + 1)
        depth = np.cumsum(
            np.bincount(left, minlength=WIDTH + 1) - np.bincount(right, minlength=WIDTH + 1)
        )
        edges = np.flatnonzero(np.diff(depth > 0, prepend=False)).reshape(-1, 2)
        return [(start, stop - start) for start, stop in edges.tolist()]


def score_path(
    axis: TimeAxis, time_s: Float[np.ndarray, "windows"], scores: Float[np.ndarray, "windows"]
) -> str:
    """A line through the lowest and highest score at each position, so that no peak is lost."""
    if not len(scores):
        return ""
    column = np.rint(axis.x(time_s)).astype(int)
    first = np.flatnonzero(np.diff(column, prepend=-1))
    low, high = (SCORE_HEIGHT * (1 - f.reduceat(scores, first)) for f in (np.fmin, np.fmax))
    # The line breaks at unusable windows and at missing ones.
    gaps_s = np.diff(time_s, prepend=-np.inf)
    joined = (gaps_s[first] < 1.5 * gaps_s.min()) & ~np.isnan(np.roll(low, 1))
    return "".join(
        f"{'L' if join else 'M'}{x} {bottom:.1f}V{top:.1f}"
        for x, bottom, top, join in zip(column[first], low, high, joined, strict=True)
        if not math.isnan(bottom)
    )


def score_cells(
    axis: TimeAxis, time_s: Float[np.ndarray, "windows"], scores: Float[np.ndarray, "windows leads"]
) -> list[tuple[float, float, int, float]]:
    """A (left, width, lead, score) cell for each lead and window, centred on `time_s`."""
    half_s = np.diff(time_s).min() / 2 if len(time_s) > 1 else axis.stop_s
    left, right = axis.x(time_s - half_s).round(1), axis.x(time_s + half_s).round(1)
    return [
        (float(left[window]), round(float(right[window] - left[window]), 1), lead, round(score, 2))
        for window in np.flatnonzero(right > left)
        for lead, score in enumerate(scores[window].tolist())
        if not math.isnan(score)
    ]


def band_hz(rate_hz: float) -> tuple[float, float]:
    """The band that is shown: above electrode drift, and below the mains."""
    return 0.5, min(40, 0.45 * rate_hz)


def read_filtered(
    read: Read, axis: TimeAxis, rate_hz: float, duration_s: float
) -> Float[np.ndarray, "leads samples"]:
    """The EEG of a time axis, band-passed for display. Missing samples stay NaN."""
    total = math.floor(duration_s * rate_hz + 1e-6)
    start, stop = round(axis.start_s * rate_hz), min(total, round(axis.stop_s * rate_hz))
    margin = round(_SETTLING_S * rate_hz)
    before = min(start, margin)
    eeg_uv = np.asarray(read(start - before, min(total, stop + margin)), dtype=float)
    missing = ~np.isfinite(eeg_uv)
    if eeg_uv.shape[1] > 1:
        known = np.where(missing, 0, eeg_uv)
        mean_uv = known.sum(axis=1, keepdims=True) / np.maximum(1, (~missing).sum(1, keepdims=True))
        eeg_uv = _band_passed(np.where(missing, 0, known - mean_uv), rate_hz)
    return np.where(missing, np.nan, eeg_uv)[:, before : before + stop - start]


def _band_passed(
    eeg_uv: Float[np.ndarray, "leads samples"], rate_hz: float
) -> Float[np.ndarray, "leads samples"]:
    """A Butterworth filter run forwards and backwards, over the signal mirrored at both ends.

    That is its squared gain on the spectrum. Importing `scipy.signal` for it would take longer
    than scoring a short recording does.
    """
    mirrored = np.hstack([eeg_uv, eeg_uv[:, -2:0:-1]])
    warped = np.tan(np.pi * np.fft.rfftfreq(mirrored.shape[1])[1:])
    low, high = np.tan(np.pi * np.array(band_hz(rate_hz)) / rate_hz)
    off_centre = (warped**2 - low * high) / (warped * (high - low))
    gain = np.r_[0, 1 / (1 + off_centre ** (2 * _FILTER_ORDER))]
    return np.fft.irfft(gain * np.fft.rfft(mirrored))[:, : eeg_uv.shape[1]]


def spacing_uv(stretches: Sequence[Float[np.ndarray, "leads samples"]]) -> float:
    """A round distance between leads at which most of the signal stays in its own row."""
    sizes_uv = np.abs(np.hstack(stretches))
    sizes_uv = sizes_uv[np.isfinite(sizes_uv)]
    wanted_uv = max(1, 1.6 * np.percentile(sizes_uv, 95)) if sizes_uv.size else 100
    decade = 10 ** math.floor(math.log10(wanted_uv))
    return next(
        decade * factor for factor in (1, 1.5, 2, 3, 5, 7, 10) if decade * factor >= wanted_uv
    )


def lead_paths(eeg_uv: Float[np.ndarray, "leads samples"], row_uv: float) -> tuple[list[str], str]:
    """A path for each lead, negative up, and the transform that fits them to the drawing."""
    leads, samples = eeg_uv.shape
    size = math.ceil(samples / WIDTH)
    if size > 2:
        # Each group of samples keeps its two extremes in their order, so that spikes survive.
        padded = np.pad(eeg_uv, [(0, 0), (0, -samples % size)], mode="edge")
        groups = padded.reshape(leads, -1, size)
        extremes = np.sort(np.stack([groups.argmin(axis=2), groups.argmax(axis=2)], axis=2))
        eeg_uv = np.take_along_axis(groups, extremes, axis=2).reshape(leads, -1)
    rows = np.clip(eeg_uv / row_uv, -2, 2) + np.arange(leads)[:, None] + 1
    paths = []
    for lead in np.rint(rows * _STEPS_PER_LEAD):
        runs = np.flatnonzero(np.diff(np.isfinite(lead), prepend=False, append=False))
        path = ""
        for start, stop in runs.reshape(-1, 2):
            steps = np.diff(lead[start:stop]).astype(int).tolist()
            path += f"M{start} {lead[start]:.0f}l0 0" + "".join([f" 1 {step}" for step in steps])
        paths.append(path.replace(" -", "-"))
    across = WIDTH / max(1, samples) * (size / 2 if size > 2 else 1)
    return paths, f"scale({across:.6g} {LEAD_HEIGHT / _STEPS_PER_LEAD})"
