"""The power spectrograms of Lee et al. (2022), for signals at 200 Hz."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels.exact import exact_matmul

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
    """The first `bins` of |DFT|² of half-overlapping Hann frames, zero-filled to `points`.

    The signal is reflected at both ends. Only the `2 * hop` samples under the taper count, so a
    matrix product does much less work than an FFT of the whole frame.
    """
    *batch, samples = signal.shape
    frames = frame_count(samples, hop)
    padded = jnp.pad(signal, [(0, 0)] * len(batch) + [(hop, hop)], mode="reflect")
    halves = padded[..., : (frames + 1) * hop].reshape(*batch, frames + 1, hop)
    framed = jnp.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)
    sample = np.arange(2 * hop)[:, None]
    taper = np.sin(np.pi * sample / (2 * hop)) ** 2
    dft = taper * np.exp(-2j * np.pi * sample * np.arange(bins) / points)
    return exact_matmul(framed, dft.real) ** 2 + exact_matmul(framed, dft.imag) ** 2


@jax.jit
def log_spectrogram(signal: Float[Array, "*batch samples"]) -> Float[Array, "*batch frames 100"]:
    """The natural logarithm of the power at 0 to 99 Hz, in frames of 80 ms every 40 ms."""
    return jnp.log(power_spectrogram(signal, points=RATE_HZ, hop=HOP, bins=BINS) + FLOOR)
