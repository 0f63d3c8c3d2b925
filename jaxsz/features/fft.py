"""The two FFT features of Roy et al. (2020), and the spectrum that they start from."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsz.errors import InputError
from jaxsz.features.shapes import checked
from jaxsz.kernels.chunks import over_windows
from jaxsz.kernels.eigenvalues import eigenvalues
from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.spectra import low_bins

Windows = Float[Array, "batch leads samples"]
Spectrum = Complex[Array, "batch leads bins"]

_LEAST_MAGNITUDE = 1e-10


def bin_count(samples: int, rate_hz: float, f_max_hz: float) -> int:
    """The number of FFT bins above 0 Hz and up to `f_max_hz`."""
    if not rate_hz > 0:
        raise InputError(f"rate_hz must be above 0, not {rate_hz:g}.")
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
    bins = bin_count(windows.shape[-1], rate_hz, f_max_hz)
    # An offset only changes bin 0. Without it a flat lead gives exact zeros, not rounding noise.
    return low_bins(windows - windows[..., :1], bins)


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
    """Method 1 of Roy et al.: log10 of the magnitudes of the untapered, unscaled FFT.

    Args:
        windows: (..., leads, samples), in µV.
        rate_hz: Their sampling rate.
        f_max_hz: The highest frequency kept. There are ⌊f_max_hz × samples / rate_hz⌋ bins.

    Returns:
        (..., leads, bins), in log10 µV, without the 0 Hz bin. An all-zero window gives -10.

    Raises:
        InputError: If `windows` has another shape, or `f_max_hz` lies below the first bin or above
            half the rate.
    """
    windows = checked(windows, "windows", "... leads samples")
    return jnp.log10(positive_magnitudes(low_spectrum(windows, rate_hz, f_max_hz)))


@partial(jax.jit, static_argnames=("rate_hz", "f_max_hz"))
def fft_correlations(
    windows: Windows, rate_hz: float, f_max_hz: float
) -> Float[Array, "batch features"]:
    """Method 2: the leads' correlations in time, then in frequency, then method 1 lead by lead.

    Each correlation matrix gives its entries above the diagonal, row by row, and its eigenvalues
    in ascending order. That makes leads × (leads + 1 + bins) features.

    Args:
        windows: (batch, leads, samples), in µV.
        rate_hz: Their sampling rate.
        f_max_hz: The highest frequency kept. There are ⌊f_max_hz × samples / rate_hz⌋ bins.

    Returns:
        (batch, features). Correlations and eigenvalues have no unit.

    Raises:
        InputError: If `windows` has another shape, or `f_max_hz` lies below the first bin or above
            half the rate.
    """
    windows = checked(windows, "windows", "batch leads samples")
    batch, leads, samples = windows.shape

    def correlate(windows: Windows) -> tuple[Array, Array]:
        last = jnp.where(jnp.abs(windows).max(-1, keepdims=True) == 0, 1e-5, windows[..., -1:])
        windows = jax.lax.dynamic_update_slice_in_dim(windows, last, samples - 1, axis=2)
        magnitudes = fft_magnitudes(windows, rate_hz, f_max_hz)
        if samples > round(rate_hz):
            windows = _shortened(windows, round(rate_hz))
        return jnp.stack([_correlations(windows), _correlations(magnitudes)], axis=1), magnitudes

    matrices, magnitudes = over_windows(correlate, windows)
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
