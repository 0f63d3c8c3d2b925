"""Polyphase resampling of any stretch of a signal, given only the samples near it."""

import functools
import math
import numbers
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError

MIN_RATE_HZ = 1
MAX_RATE_HZ = 100_000

# The filter of scipy.signal.resample_poly.
_ZERO_CROSSINGS = 10
_KAISER_BETA = 5.0

# Bounds the filter at 16 MB. A ratio with larger terms is rounded, by 1 part in 100,000 at most.
_MAX_FACTOR = 100_000
# Values gathered for each lead at a time, few enough to stay in the processor's cache.
_GATHERED = 4096
_BLOCK, _LONGEST_BLOCK = 16, 128
# BLAS computes a product this small on one thread. Its other threads would spin, and slow XLA.
_PRODUCT = 1 << 17


def check_rate(rate_hz: float, what: str) -> None:
    """Raises `InputError` unless the rate is a number in range. `what` names it in the message."""
    if not isinstance(rate_hz, numbers.Real) or not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(f"{what} is {rate_hz!r}, and must be {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz.")


class Resampler:
    """Computes `scipy.signal.resample_poly(x, up, down, padtype="edge")` piece by piece.

    It holds no signal. Each output comes from the same inputs wherever the pieces are cut, so
    files, ranges and live streams agree up to the rounding of float64.
    """

    def __init__(self, source_hz: float, rate_hz: float) -> None:
        check_rate(source_hz, "The signal's sampling rate")
        check_rate(rate_hz, "rate_hz")
        slow, fast = sorted([Fraction(float(source_hz)), Fraction(float(rate_hz))])
        ratio = (slow / fast).limit_denominator(_MAX_FACTOR)
        self._up, self._down = (ratio if rate_hz < source_hz else 1 / ratio).as_integer_ratio()
        self._centre = 0 if ratio == 1 else _ZERO_CROSSINGS * max(self._up, self._down)
        self._phases = _filter_phases(self._up, self._down, self._centre)
        self._taps = self._phases.shape[1]
        self.delay_s = self._centre / self._up / source_hz
        """How far past an output sample the input must reach."""
        self.ripple = float(np.ptp(self._phases.sum(axis=1)))
        """The peak-to-peak output for a constant input of 1."""

    def length(self, inputs: int) -> int:
        """The number of outputs of a whole signal."""
        return -(-inputs * self._up // self._down)

    def ready(self, inputs: int) -> int:
        """The number of outputs that can be computed from the first `inputs` samples."""
        return max(0, -((self._centre - inputs * self._up) // self._down))

    def span(self, start: int, stop: int) -> tuple[int, int]:
        """The inputs that outputs `start` to `stop` depend on. They may lie beyond the signal."""
        oldest = (start * self._down + self._centre) // self._up - self._taps + 1
        return oldest, ((stop - 1) * self._down + self._centre) // self._up + 1

    def __call__(
        self, signal: Float[np.ndarray, "leads inputs"], offset: int, start: int, stop: int
    ) -> Float[np.ndarray, "leads outputs"]:
        """Outputs `start` to `stop`, from a piece of the input that begins at sample `offset`.

        The piece must cover their `span` as far as the signal does. Beyond its ends the signal
        is taken to stay level, because zeros would turn a DC offset into a transient. A lost
        sample is NaN, and none is infinite.
        """
        if self._taps == 1:
            return self._inputs(signal, offset, start, stop)
        if self._up <= _LONGEST_BLOCK:
            block = self._block_from(start)
            size = block.shape[1]
            end = stop + (start - stop) % size
            output = self._by_blocks(self._inputs(signal, offset, start, end), block, end - start)
            # The zeros of the matrix would spread a NaN to outputs that do not depend on it.
            if not math.isnan(output[:, ::size].sum()):
                return output[:, : stop - start]
        return self._one_by_one(self._inputs(signal, offset, start, stop), start, stop)

    def _block_from(self, start: int) -> Float[np.ndarray, "inputs size"]:
        """The filter for a block of outputs from `start`, after which the phases repeat."""
        matrix, first = _block_matrix(self._up, self._down, self._centre), start % self._up
        last = first + matrix.shape[1] - self._up
        (origin, _), (low, high) = self.span(0, 1), self.span(first, last)
        return matrix[low - origin : high - origin, first:last]

    def _inputs(
        self, signal: Float[np.ndarray, "leads inputs"], offset: int, start: int, stop: int
    ) -> Float[np.ndarray, "leads span"]:
        first, last = self.span(start, stop)
        first, last = first - offset, last - offset
        inside = signal[:, max(0, first) : last]
        if first >= 0 and last <= signal.shape[1]:
            return inside
        before, after = max(0, -first), max(0, last - signal.shape[1])
        return np.hstack([signal[:, :1].repeat(before, 1), inside, signal[:, -1:].repeat(after, 1)])

    def _by_blocks(
        self,
        signal: Float[np.ndarray, "leads span"],
        block: Float[np.ndarray, "inputs size"],
        outputs: int,
    ) -> Float[np.ndarray, "leads outputs"]:
        """Matrix products, which are several times faster than a dot product for each output."""
        inputs, size = block.shape
        blocks = overlapping(signal, outputs // size, inputs, size * self._down // self._up)
        output = np.empty((*blocks.shape[:2], size))
        step = max(1, _PRODUCT // block.size)
        for at in range(0, blocks.shape[1], step):
            np.matmul(blocks[:, at : at + step].copy(), block, out=output[:, at : at + step])
        return output.reshape(len(signal), outputs)

    def _one_by_one(
        self, signal: Float[np.ndarray, "leads span"], start: int, stop: int
    ) -> Float[np.ndarray, "leads outputs"]:
        newest, phase = np.divmod(np.arange(start, stop) * self._down + self._centre, self._up)
        position = newest - newest[0]
        windows = overlapping(signal, position[-1] + 1, self._taps, 1)
        output = np.empty((len(signal), stop - start))
        step = max(1, _GATHERED // self._taps)
        for at in range(0, stop - start, step):
            part = slice(at, at + step)
            output[:, part] = np.vecdot(windows[:, position[part]], self._phases[phase[part]])
        return output


def overlapping(
    signal: Float[np.ndarray, "leads n"], count: int, length: int, shift: int
) -> Float[np.ndarray, "leads count length"]:
    """Windows as a view. NumPy's `sliding_window_view` does more checking than a stream needs."""
    signal = np.ascontiguousarray(signal)
    strides = signal.shape[1] * signal.itemsize, shift * signal.itemsize, signal.itemsize
    return np.ndarray((len(signal), count, length), signal.dtype, signal, strides=strides)


@functools.lru_cache(maxsize=8)
def _filter_phases(up: int, down: int, centre: int) -> Float[np.ndarray, "up taps"]:
    """A Kaiser-windowed low-pass, as one row of weights for each phase, oldest input first."""
    lags = np.arange(-centre, centre + 1)
    kernel = np.sinc(lags / max(up, down)) * np.kaiser(len(lags), _KAISER_BETA)
    kernel = np.pad(kernel * (up / kernel.sum()), (0, -len(kernel) % up))
    return np.ascontiguousarray(kernel.reshape(-1, up).T[:, ::-1])


@functools.lru_cache(maxsize=8)
def _block_matrix(up: int, down: int, centre: int) -> Float[np.ndarray, "inputs outputs"]:
    """The filter for a block of outputs and `up` more, so that it can start at any phase."""
    phases, outputs = _filter_phases(up, down, centre), np.arange(up * math.ceil(_BLOCK / up) + up)
    newest, phase = np.divmod(outputs * down + centre, up)
    rows = (newest - newest[0])[:, None] + np.arange(phases.shape[1])
    matrix = np.zeros((rows.max() + 1, len(outputs)))
    matrix[rows, outputs[:, None]] = phases[phase]
    return matrix
