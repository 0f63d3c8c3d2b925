"""Short DFTs as matrix products, in full float32.

A product computes only the bins that are wanted, from only the samples that are not zero. The
tuned spectrogram also folds each frame about its centre: the cosines are even and the sines odd,
which halves the products.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsz.kernels.exact import EXACT, exact_matmul
from jaxsz.kernels.hardware import unfused, with_forms

Signal = Float[Array, "*batch samples"]
Taper = Float[np.ndarray, " 2*hop"]

_LARGEST_DFT_MATRIX = 2**15
"""Up to this many samples × bins, a product with just the wanted bins beats a whole FFT."""


def low_bins(signal: Signal, bins: int) -> Complex[Array, "*batch bins"]:
    """Bins 1 to `bins` of the DFT, by a product or, for a long signal, by an FFT."""
    if signal.shape[-1] * bins > _LARGEST_DFT_MATRIX:
        return jnp.fft.rfft(signal)[..., 1 : bins + 1]
    return short_dft(signal, bins)


def short_dft(signal: Signal, bins: int) -> Complex[Array, "*batch bins"]:
    """Bins 1 to `bins` of the DFT of a signal whose first sample is 0. That sample is not read."""
    samples = signal.shape[-1]
    basis = np.exp(-2j * np.pi * np.outer(np.arange(1, samples), np.arange(1, bins + 1)) / samples)
    rest = signal[..., 1:]
    return jax.lax.complex(exact_matmul(rest, basis.real), exact_matmul(rest, basis.imag))


def frame_power(
    signal: Signal, taper: Taper, points: int, bins: range
) -> Float[Array, "*batch frames bins"]:
    """|DFT|² of half-overlapping tapered frames, zero-filled to `points`.

    The signal's length is a multiple of half the taper's.
    """
    *batch, samples = signal.shape
    hop = len(taper) // 2
    halves = signal.reshape(*batch, samples // hop, hop)
    framed = jnp.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)
    sample = np.arange(len(taper))[:, None]
    dft = taper[:, None] * np.exp(-2j * np.pi * sample * np.array(bins) / points)
    return exact_matmul(framed, dft.real) ** 2 + exact_matmul(framed, dft.imag) ** 2


def _folded_frames(signal: Float[Array, "batch leads samples"], taper: Taper) -> Array:
    batch, leads, samples = signal.shape
    hop = len(taper) // 2
    halves = signal.reshape(batch, leads, samples // hop, hop).swapaxes(1, 2)
    first, mirrored = halves[:, :-1], halves[:, 1:, :, ::-1]
    angle = np.pi * np.arange(1, hop + 1)[:, None] * (np.arange(hop) + 0.5 - hop) / hop
    bases = (taper[:hop] * np.stack([np.cos(angle), np.sin(angle)])).astype(np.float32)
    real, imaginary = (
        jnp.matmul(basis, folded.reshape(-1, hop).T, precision=EXACT)
        for basis, folded in zip(bases, (first + mirrored, first - mirrored), strict=True)
    )

    def level(real: Array, imaginary: Array) -> Array:
        power = (real**2 + imaginary**2).reshape(hop, batch, -1).swapaxes(0, 1)
        return jnp.log(jnp.maximum(power, 1)).reshape(batch * hop, -1) / (2 * math.log(10))

    return unfused(level, real, imaginary).reshape(batch, hop, -1, leads)


@with_forms(cpu=_folded_frames)
def frame_levels(
    signal: Float[Array, "batch leads samples"], taper: Taper
) -> Float[Array, "batch hop frames leads"]:
    """max(0, log10 |DFT|) of half-overlapping frames under a symmetric taper, from bin 1 up."""
    power = frame_power(signal, taper, len(taper), range(1, len(taper) // 2 + 1))
    return (jnp.log10(jnp.maximum(power, 1)) / 2).transpose(0, 3, 2, 1)


def _bins_by_fft(
    signal: Float[Array, "*batch samples"], bins: slice
) -> tuple[Float[Array, "*batch bins"], Float[Array, "*batch bins"]]:
    spectrum = jnp.fft.rfft(signal)[..., bins]
    return spectrum.real, spectrum.imag


@with_forms(cpu=_bins_by_fft)
def dft_bins(
    signal: Float[Array, "*batch samples"], bins: slice
) -> tuple[Float[Array, "*batch bins"], Float[Array, "*batch bins"]]:
    """The real and imaginary parts of some bins of the DFT. As a product, it converts to ONNX."""
    samples = signal.shape[-1]
    angle = 2 * np.pi * np.outer(np.arange(samples), np.arange(samples // 2 + 1)[bins]) / samples
    return exact_matmul(signal, np.cos(angle)), exact_matmul(signal, -np.sin(angle))
