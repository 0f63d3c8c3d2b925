"""The frequency bands of Lee et al. (2022), for signals at 200 Hz."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsz.features.spectrogram import BINS, log_spectrogram
from jaxsz.kernels.exact import exact_matmul

EDGES_HZ = (0, 4, 8, 12, 30, 50, 70, 100)
BANDS = len(EDGES_HZ) - 1


@jax.jit
def log_bands(signal: Float[Array, "*batch samples"]) -> Float[Array, "*batch frames 7"]:
    """The mean of `log_spectrogram` between 0, 4, 8, 12, 30, 50, 70 and 100 Hz.

    Args:
        signal: (..., samples), in µV at 200 Hz.

    Returns:
        (..., frames, 7), in ln µV², with samples // 8 + 1 frames.

    Raises:
        InputError: If `signal` is no real array, or has no samples.
    """
    frequency_hz = np.arange(BINS)[:, None]
    inside = (frequency_hz >= EDGES_HZ[:-1]) & (frequency_hz < EDGES_HZ[1:])
    return exact_matmul(log_spectrogram(signal), inside / inside.sum(0))
