"""The log-magnitude spectrogram of Liu et al. (2020)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.features.shapes import checked
from jaxsz.kernels.spectra import frame_levels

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

    Args:
        windows: (batch, leads, samples), in µV. The paper's rate is 250 Hz.

    Returns:
        (batch, 32, frames, leads), in log10 µV, with ⌈samples / 32⌉ + 1 frames.

    Raises:
        InputError: If `windows` has another shape.
    """
    windows = checked(windows, "windows", "batch leads samples")
    samples = windows.shape[-1]
    frames = frame_count(samples)
    padded = jnp.pad(windows, ((0, 0), (0, 0), (HOP, frames * HOP - samples)))
    cosine_window = np.sin(np.pi * (np.arange(FRAME) + 0.5) / FRAME)
    return frame_levels(padded, cosine_window)
