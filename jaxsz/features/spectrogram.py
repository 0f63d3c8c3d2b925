"""The power spectrograms of Lee et al. (2022), for signals at 200 Hz."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.shapes import checked
from jaxsz.kernels.spectra import frame_power

RATE_HZ = 200
HOP = 8
BINS = 100
FLOOR = 1e-10
"""Keeps the logarithm of silence finite."""


def frame_count(samples: int, hop: int) -> int:
    """The number of frames in a signal: one is centred on every `hop`-th sample."""
    return samples // hop + 1


def power_spectrogram(
    signal: Float[Array, "*batch samples"], *, points: int, hop: int, bins: int
) -> Float[Array, "*batch frames bins"]:
    """|DFT|² of half-overlapping Hann frames. The signal is reflected at both ends.

    Args:
        signal: (..., samples), in µV.
        points: The length to which each frame is filled with zeros.
        hop: The samples from one frame to the next. A frame has twice as many.
        bins: How many bins to keep, from 0 Hz up.

    Returns:
        (..., frames, bins), in µV², with samples // hop + 1 frames.

    Raises:
        InputError: If `signal` is no real array or has no samples, or a count is below 1.
    """
    signal = checked(signal, "signal", "... samples")
    if min(points, hop, bins) < 1:
        raise InputError(f"points, hop and bins must be 1 or more, not {points}, {hop} and {bins}.")
    *batch, samples = signal.shape
    frames = frame_count(samples, hop)
    padded = jnp.pad(signal, [(0, 0)] * len(batch) + [(hop, hop)], mode="reflect")
    hann = np.sin(np.pi * np.arange(2 * hop) / (2 * hop)) ** 2
    return frame_power(padded[..., : (frames + 1) * hop], hann, points, range(bins))


@jax.jit
def log_spectrogram(signal: Float[Array, "*batch samples"]) -> Float[Array, "*batch frames 100"]:
    """The natural logarithm of the power at 0 to 99 Hz, in frames of 80 ms every 40 ms.

    Args:
        signal: (..., samples), in µV at 200 Hz.

    Returns:
        (..., frames, 100), in ln µV², with samples // 8 + 1 frames.

    Raises:
        InputError: If `signal` is no real array, or has no samples.
    """
    return jnp.log(power_spectrogram(signal, points=RATE_HZ, hop=HOP, bins=BINS) + FLOOR)
