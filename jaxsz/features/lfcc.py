"""The linear-frequency cepstral coefficients of Lee et al. (2022), for signals at 200 Hz."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.features.spectrogram import FLOOR, power_spectrogram
from jaxsz.kernels.exact import exact_matmul

HOP = 30
COEFFICIENTS = 8
_POINTS = 400
_BINS = _POINTS // 2 + 1
_FILTERS = 32
_RANGE_DB = 80


@jax.jit
def log_lfcc(signal: Float[Array, "*batch samples"]) -> Float[Array, "*batch frames 8"]:
    """ln |coefficient| of the first 8 coefficients, in frames of 300 ms every 150 ms.

    Args:
        signal: (..., samples), in µV at 200 Hz.

    Returns:
        (..., frames, 8), in ln dB, with samples // 30 + 1 frames.

    Raises:
        InputError: If `signal` is no real array, or has no samples.
    """
    power = power_spectrogram(signal, points=_POINTS, hop=HOP, bins=_BINS)
    level_db = 10 * jnp.log10(jnp.maximum(exact_matmul(power, _triangles()), FLOOR))
    level_db = jnp.maximum(level_db, level_db.max((-2, -1), keepdims=True) - _RANGE_DB)
    return jnp.log(jnp.abs(exact_matmul(level_db, _orthonormal_dct())) + FLOOR)


def _triangles() -> Float[np.ndarray, "bins filters"]:
    position = np.linspace(0, _FILTERS + 1, _BINS)[:, None]
    return np.maximum(0, 1 - np.abs(position - np.arange(1, _FILTERS + 1)))


def _orthonormal_dct() -> Float[np.ndarray, "filters coefficients"]:
    angle = np.pi * (np.arange(_FILTERS)[:, None] + 0.5) * np.arange(COEFFICIENTS) / _FILTERS
    return np.cos(angle) / np.linalg.norm(np.cos(angle), axis=0)
