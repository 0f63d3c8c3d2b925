"""The log-magnitude spectrogram of Liu et al. (2020)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.hardware import unfused

FRAME = 64
HOP = FRAME // 2
BINS = FRAME // 2


def frame_count(samples: int) -> int:
    """The number of frames for a window of `samples`: 9 for 250 or 256."""
    return -(-samples // HOP) + 1


@jax.jit
def log_stft(
    windows: Float[Array, "batch leads samples"],
) -> Float[Array, "batch 32 frames leads"]:
    """max(0, log10 |STFT|) of half-overlapping 64-point frames, without the 0 Hz bin.

    The first frame is centred on the first sample, and zeros fill the frames at both ends.
    """
    batch, leads, samples = windows.shape
    frames = frame_count(samples)
    padded = jnp.pad(windows, ((0, 0), (0, 0), (HOP, frames * HOP - samples)))
    halves = padded.reshape(batch, leads, frames + 1, HOP).swapaxes(1, 2)
    # About a frame's centre the cosines are even and the sines odd, which halves the products.
    first, mirrored = halves[:, :-1], halves[:, 1:, :, ::-1]
    # At this length a matrix product is faster than an FFT. Accelerators would round its inputs.
    real, imaginary = (
        jnp.matmul(basis, folded.reshape(-1, HOP).T, precision=EXACT)
        for basis, folded in zip(_tapered_dft(), (first + mirrored, first - mirrored), strict=True)
    )

    def level(real: Array, imaginary: Array) -> Array:
        power = (real**2 + imaginary**2).reshape(BINS, batch, -1).swapaxes(0, 1)
        return jnp.log(jnp.maximum(power, 1)).reshape(batch * BINS, -1) / (2 * math.log(10))

    return unfused(level, real, imaginary).reshape(batch, BINS, frames, leads)


def _tapered_dft() -> Float[np.ndarray, "2 32 32"]:
    """The cosines and the sines of bins 1 to 32 over half a frame, under a cosine window."""
    sample = np.arange(HOP) + 0.5
    angle = 2 * np.pi * np.arange(1, BINS + 1)[:, None] * (sample - HOP) / FRAME
    taper = np.sin(np.pi * sample / FRAME)
    return (taper * np.stack([np.cos(angle), np.sin(angle)])).astype(np.float32)
