"""How regularly each lead of a window repeats, alone and with the other leads.

Everything is measured on two spectra: the signal's, and that of its sharpness (the size of its
slope), which repeats with each spike. Each is divided by its own local mean over frequency. That
leaves the peaks, and removes the gain, the amplifier's filters and the slope of the background.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.features.seconds import band_members, centred, moments, without_mains
from jaxsz.kernels.exact import exact_matmul
from jaxsz.kernels.spectra import dft_bins
from jaxsz.kernels.waves import smoothed_slope, tapered

BANDS_HZ = ((1, 4), (2, 8), (4, 13), (8, 25))
PERIODS_S = ((0.09, 0.15), (0.15, 0.28), (0.28, 0.5), (0.5, 1.01))
LEVEL_BANDS_HZ = ((2, 4), (4, 6), (6, 8), (8, 11), (11, 14))
GROUPS = {
    "shared": 2 * len(BANDS_HZ),
    "sharp": 3 * len(BANDS_HZ),
    "repeats": 2 * len(PERIODS_S),
    "waveform": 4,
    "focus": 1,
}
"""The features of a window, in order, and how many each group has."""

_LOWEST_HZ, _HIGHEST_HZ = 1, 25
_LAG_STEP_S = 1 / 64
_REPEATS_BELOW_HZ = 14
# Far below the power of any live lead. It only keeps a lead of zeros finite.
_TINY = 1e-12

_Spectra = Float[Array, "batch leads bins"]


class _Tables(NamedTuple):
    bins: slice
    hz: Float[np.ndarray, "bins"]
    local_mean: Float[np.ndarray, "bins bins"]
    band_mean: Float[np.ndarray, "bins bands"]
    level_mean: Float[np.ndarray, "bins level_bands"]
    lags: Float[np.ndarray, "bins periods*lags"]


def measure(
    windows: Float[Array, "batch leads samples"], live: Bool[Array, "batch leads"], rate_hz: int
) -> tuple[Float[Array, "batch leads"], Float[Array, "batch leads features"]]:
    """Each lead's level, and the features of `GROUPS`, which ignore gain and polarity.

    The level is the mean over `LEVEL_BANDS_HZ` of the logarithm of the power in µV².
    """
    tables = _tables(windows.shape[-1], rate_hz)
    count = jnp.maximum(1, live.sum(1))[:, None, None]
    share = live[..., None] / count

    def of_all(x: Array) -> Array:
        return (share * x).sum(1, keepdims=True)

    def of_others(x: _Spectra) -> _Spectra:
        """The mean of the other live leads. A lead's own peaks would weigh more among few leads."""
        return jnp.where(count > 1, (count * of_all(x) - x) / jnp.maximum(1, count - 1), x)

    def in_bands(x: _Spectra) -> Float[Array, "batch leads bands"]:
        return exact_matmul(x, tables.band_mean)

    def agreement(first: _Spectra, second: _Spectra) -> Float[Array, "batch leads bands"]:
        """Above 0 where two spectra have their peaks at the same frequencies."""
        chance = jnp.abs(in_bands(first) * in_bands(second)) + _TINY
        return jnp.log(jnp.abs(in_bands(first * second)) / chance + 1e-3)

    x = centred(windows)
    clean = without_mains(x, rate_hz)
    slope = smoothed_slope(clean)  # Smoothing removes most muscle activity from it.
    traces = tapered(x, centred(jnp.abs(slope)))
    real, imaginary = (part / windows.shape[-1] for part in dft_bins(traces, tables.bins))
    power = real**2 + imaginary**2 + _TINY
    level = jnp.log(exact_matmul(power[0], tables.level_mean)).mean(-1, keepdims=True)
    power *= np.stack([tables.hz, np.ones_like(tables.hz)])[:, None, None]
    signal, sharpness = power / exact_matmul(power, tables.local_mean)

    in_phase = in_bands((real[0] * real[1] + imaginary[0] * imaginary[1]) * np.sqrt(tables.hz))
    across = in_bands((imaginary[0] * real[1] - real[0] * imaginary[1]) * np.sqrt(tables.hz))
    scale = jnp.sqrt(in_bands(power[0])) * jnp.sqrt(in_bands(power[1]))
    locking = jnp.hypot(in_phase / scale, across / scale)

    own = exact_matmul(signal + sharpness - 2, tables.lags)
    own = own.reshape(*live.shape, len(PERIODS_S), -1)
    common = (share[..., None] * own).sum(1, keepdims=True)
    features = [
        agreement(signal, of_others(signal)),
        agreement(sharpness, of_others(sharpness)),
        agreement(signal, sharpness),
        agreement(of_all(signal), of_all(sharpness)),
        locking,
        common.max(-1),
        (own + common).max(-1),
        _waveform(clean, slope),
        level - of_all(level),
    ]
    each_lead = [jnp.broadcast_to(x, (*live.shape, x.shape[-1])) for x in features]
    return level[..., 0], jnp.concatenate(each_lead, axis=-1)


def _waveform(
    clean: Float[Array, "*batch samples"], slope: Float[Array, "*batch fewer"]
) -> Float[Array, "*batch 4"]:
    """The log skewness and log kurtosis of the signal and its slope. Blinks and pops raise both."""
    (first, second), (third, fourth) = (moments(x, _TINY) for x in (clean, slope))
    return jnp.concatenate(
        [jnp.log1p(jnp.abs(first)), second, jnp.log1p(jnp.abs(third)), fourth], -1
    )


@functools.cache
def _tables(samples: int, rate_hz: int) -> _Tables:
    window_s = samples // rate_hz
    bins = slice(_LOWEST_HZ * window_s, _HIGHEST_HZ * window_s)
    hz = np.arange(bins.start, bins.stop) / window_s

    def means(weights: np.ndarray) -> np.ndarray:
        return weights / weights.sum(0)

    near = np.exp(-(((hz[:, None] - hz) / (1 + 0.15 * hz)) ** 2) / 2)
    # A cosine transform of a spectrum is its autocorrelation. Short ranges repeat their lags.
    ranges = [
        np.arange(math.ceil(low / _LAG_STEP_S), high / _LAG_STEP_S) for low, high in PERIODS_S
    ]
    lag_s = (
        np.concatenate([np.resize(each, max(map(len, ranges))) for each in ranges]) * _LAG_STEP_S
    )
    lags = means(1 / (1 + (hz[:, None] / _REPEATS_BELOW_HZ) ** 4)) * np.cos(
        2 * np.pi * hz[:, None] * lag_s
    )
    bands = (means(band_members(hz, each)) for each in (BANDS_HZ, LEVEL_BANDS_HZ))
    # Weights too small for float32's normal range would slow every product on a CPU.
    tables = hz, means(near * (near > 1e-6)), *bands, lags
    return _Tables(bins, *(table.astype(np.float32) for table in tables))
