"""The two FFT features of Roy et al. (2020), and the spectrum that they start from."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsz.errors import InputError
from jaxsz.features.eigenvalues import eigenvalues
from jaxsz.kernels.exact import EXACT, exact_matmul
from jaxsz.kernels.hardware import tuned_for_cpu

Windows = Float[Array, "batch leads samples"]
Spectrum = Complex[Array, "batch leads bins"]

_LEAST_MAGNITUDE = 1e-10
_LARGEST_DFT_MATRIX = 2**15
"""Up to so many samples × bins, a product with just the bins wanted beats a whole FFT."""
_CACHED_WINDOWS = 64
"""So many stay in a CPU's cache through the many passes of method 2."""


def bin_count(samples: int, rate_hz: float, f_max_hz: float) -> int:
    """The number of FFT bins above 0 Hz and up to `f_max_hz`."""
    bins = math.floor(f_max_hz * samples / rate_hz + 1e-9)
    if not 1 <= bins <= samples // 2:
        raise InputError(
            f"f_max_hz must be from {rate_hz / samples:g} to {rate_hz / 2:g} for windows of "
            f"{samples / rate_hz:g} s at {rate_hz:g} Hz, not {f_max_hz:g}. "
            "Change it, data.window_s or data.rate_hz."
        )
    return bins


def low_spectrum(windows: Windows, rate_hz: float, f_max_hz: float) -> Spectrum:
    """The untapered, unscaled DFT from bin 1 up to `f_max_hz`."""
    samples = windows.shape[-1]
    bins = bin_count(samples, rate_hz, f_max_hz)
    # An offset only changes bin 0. Without it a flat lead gives exact zeros, not rounding noise.
    windows = windows - windows[..., :1]
    if samples * bins > _LARGEST_DFT_MATRIX:
        return jnp.fft.rfft(windows)[..., 1 : bins + 1]
    # The cosines are even and the sines odd, so folding the window halves the products.
    times = np.arange(1, samples // 2 + 1)[:, None]
    first, mirrored = windows[..., 1 : len(times) + 1], windows[..., ::-1][..., : len(times)]
    basis = np.exp(-2j * np.pi * times * np.arange(1, bins + 1) / samples)
    basis /= 1 + (2 * times == samples)  # A middle sample is its own mirror image.
    return jax.lax.complex(
        exact_matmul(first + mirrored, basis.real),
        exact_matmul(first - mirrored, basis.imag),
    )


def positive_magnitudes(spectrum: Spectrum) -> Float[Array, "batch leads bins"]:
    """Magnitudes, with zeros replaced by a tenth of the window's smallest other value."""
    magnitudes = jnp.sqrt(spectrum.real**2 + spectrum.imag**2)
    least = jnp.where(magnitudes > 0, magnitudes, jnp.inf).min((-2, -1), keepdims=True)
    stand_in = jnp.where(jnp.isfinite(least), least / 10, 0)
    return jnp.maximum(magnitudes, jnp.maximum(stand_in, _LEAST_MAGNITUDE))


@partial(jax.jit, static_argnames=("rate_hz", "f_max_hz"))
def fft_magnitudes(
    windows: Windows, rate_hz: float, f_max_hz: float
) -> Float[Array, "batch leads bins"]:
    """Method 1: log10 of the FFT's magnitudes. An all-zero window gives -10."""
    return jnp.log10(positive_magnitudes(low_spectrum(windows, rate_hz, f_max_hz)))


@partial(jax.jit, static_argnames=("rate_hz", "f_max_hz"))
def fft_correlations(
    windows: Windows, rate_hz: float, f_max_hz: float
) -> Float[Array, "batch features"]:
    """Method 2: the leads' correlations in time, then in frequency, then method 1 lead by lead.

    Each correlation matrix gives its entries above the diagonal, row by row, and its eigenvalues
    in ascending order. That makes leads × (leads + 1 + bins) features.
    """
    batch, leads, samples = windows.shape

    def correlate(windows: Windows) -> tuple[Array, Array]:
        last = jnp.where(jnp.abs(windows).max(-1, keepdims=True) == 0, 1e-5, windows[..., -1:])
        windows = jax.lax.dynamic_update_slice_in_dim(windows, last, samples - 1, axis=2)
        magnitudes = fft_magnitudes(windows, rate_hz, f_max_hz)
        if samples > round(rate_hz):
            windows = _shortened(windows, round(rate_hz))
        return jnp.stack([_correlations(windows), _correlations(magnitudes)], axis=1), magnitudes

    size = _CACHED_WINDOWS if tuned_for_cpu() and batch % _CACHED_WINDOWS == 0 else batch
    matrices, magnitudes = jax.lax.map(correlate, windows.reshape(-1, size, leads, samples))
    rows, columns = np.triu_indices(leads, 1)
    summaries = jnp.concatenate([matrices[..., rows, columns], eigenvalues(matrices)], axis=-1)
    return jnp.concatenate([summaries.reshape(batch, -1), magnitudes.reshape(batch, -1)], axis=-1)


def _shortened(windows: Windows, samples: int) -> Windows:
    """Fourier resampling to fewer samples, up to a constant factor."""
    bins = np.arange(samples // 2 + 1)
    # The new Nyquist bin stands for both the positive and the negative frequency.
    weights = np.where(2 * bins == samples, 2, 1).astype(np.complex64)
    return jnp.fft.irfft(jnp.fft.rfft(windows)[..., : len(bins)] * weights, samples)


def _correlations(x: Float[Array, "batch leads columns"]) -> Float[Array, "batch leads leads"]:
    """Pearson's r between rows, once each column is standardised. A constant row has r = 0."""
    x = x - x[:, :1]  # Equal leads then cancel exactly.
    x = x - x.mean(1, keepdims=True)
    variance = jnp.square(x).mean(1, keepdims=True)
    x = x * jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))
    x = x - x.mean(2, keepdims=True)
    covariance = jnp.einsum("bic,bjc->bij", x, x, precision=EXACT) / x.shape[2]
    variance = jnp.diagonal(covariance, axis1=1, axis2=2)
    scale = jnp.where(variance > 1e-10, jax.lax.rsqrt(variance), 0)
    return covariance * scale[:, :, None] * scale[:, None, :]
