"""Features of each lead that are built up second by second.

`summarise` reduces a second to a few numbers. `combine` turns the summaries of consecutive seconds
into the features of their window. The spectra end at 40 Hz and the mains are notched out of the
rest, because hospitals differ most in their filters and their hum.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from jaxsz.kernels.exact import exact_matmul
from jaxsz.kernels.waves import bounded, notched

MAINS_HZ = (50, 60)
BAND_EDGES_HZ = (1, 2, 4, 6, 8, 11, 14, 18, 24, 31, 41)
RHYTHM_BANDS_HZ = ((1, 4), (2, 8), (4, 13), (8, 25))
GROUPS = {"bands": len(BAND_EDGES_HZ) - 1, "shape": 4, "rhythm": len(RHYTHM_BANDS_HZ)}
"""The features of a window, in order, and how many each group has."""

_LOCAL = GROUPS["bands"] + GROUPS["shape"]
_RHYTHM_TOP_HZ = 25
_FLOOR_UV2 = 1e-2
_FLAT_UV = 0.1
# Resampling makes a constant ripple by less than this share of its level.
_RIPPLE = 1e-3
# No EEG comes near it, and the fourth powers of values below it fit in float32.
_LARGEST_UV = 1e5


class _Matrices(NamedTuple):
    coarse: Float[np.ndarray, "samples 2*hz"]
    bands: Float[np.ndarray, "2*hz bands"]
    fine: Float[np.ndarray, "samples 2*bins"]


@functools.partial(jax.jit, static_argnames="window_s")
def summarise(
    seconds: Float[Array, "*batch samples"], window_s: int
) -> Float[Array, "*batch summary"]:
    """Reduces a second to a flag, band powers, moments and its part of the window's spectrum.

    The flag comes first, and is 0 if the second is flat. So a summary of zeros stands for a flat
    second.
    """
    matrices = _matrices(seconds.shape[-1], window_s)
    level = _mean(seconds)
    x = centred(seconds)
    clean = without_mains(x, rate_hz=x.shape[-1])
    power = jnp.square(exact_matmul(x, matrices.coarse))
    bands = jnp.log(exact_matmul(power, matrices.bands) + _FLOOR_UV2)
    shape = [*moments(clean), *moments(clean[..., 1:] - clean[..., :-1])]
    # The mean is added back, or the window would have a step wherever two seconds meet.
    fine = exact_matmul(x, matrices.fine)
    fine += level.clip(-_LARGEST_UV, _LARGEST_UV) * matrices.fine.sum(0)
    return jnp.concatenate([is_live(seconds), bands, *shape, fine], axis=-1)


@jax.jit
def combine(
    summaries: Sequence[Float[Array, "*batch summary"]],
) -> Float[Array, "*batch 1+features"]:
    """A window's features from the summaries of its seconds.

    The first number is 1 if all the seconds were live. The features of `GROUPS` follow, and do not
    depend on the signal's polarity.
    """
    # Sums over a list fuse into one pass.
    local = sum(each[..., : 1 + _LOCAL] for each in summaries) / len(summaries)
    signed = np.isin(np.arange(1 + _LOCAL), [_LOCAL - 3, _LOCAL - 1])
    local = jnp.where(signed, jnp.abs(local), jnp.asarray(local))
    rhythm = _rhythm([each[..., 1 + _LOCAL :] for each in summaries])
    return jnp.concatenate([local[..., :1] > 0.999, local[..., 1:], rhythm], axis=-1)


def is_live(seconds: Float[Array, "*batch samples"]) -> Bool[Array, "*batch 1"]:
    """False for a second that is flat, at any level."""
    return jnp.sqrt(_mean(centred(seconds) ** 2)) > _FLAT_UV + _RIPPLE * jnp.abs(_mean(seconds))


def centred(x: Float[Array, "*batch samples"]) -> Float[Array, "*batch samples"]:
    """`x` minus its mean, with NaN as 0, and clipped to ±0.1 V."""
    return bounded(x - _mean(x), _LARGEST_UV)


def _mean(x: Float[Array, "*batch samples"]) -> Float[Array, "*batch 1"]:
    """The mean as a matrix product, which XLA:CPU runs several times faster than a reduction."""
    return exact_matmul(x, np.full((x.shape[-1], 1), 1 / x.shape[-1], np.float32))


def without_mains(x: Float[Array, "*batch samples"], rate_hz: int) -> Float[Array, "*batch fewer"]:
    """`x` after a short filter that has zeros at 50 and 60 Hz, and a gain of 1 at 0 Hz."""
    return notched(x, [hz for hz in MAINS_HZ if 2 * hz <= rate_hz], rate_hz)


def moments(
    x: Float[Array, "*batch samples"], floor: float = _FLOOR_UV2
) -> list[Float[Array, "*batch 1"]]:
    """The skewness and the logarithm of the kurtosis: how lopsided and how spiky the waves are."""
    variance, third, fourth = _mean(x**2) + floor, _mean(x**3), _mean(x**4)
    return [third * jax.lax.rsqrt(variance) / variance, jnp.log(fourth / variance**2 + 0.1)]


def band_members(
    hz: Real[np.ndarray, "bins"], bands_hz: Iterable[tuple[int, int]]
) -> Bool[np.ndarray, "bins bands"]:
    """Whether each frequency lies in each band. A band includes its lower edge only."""
    return np.stack([(low <= hz) & (hz < high) for low, high in bands_hz], axis=1)


def _rhythm(parts: Sequence[Float[Array, "*batch 2*bins"]]) -> Float[Array, "*batch bands"]:
    """How far the window's spectrum is concentrated in few bins of each band: 0 if it is level."""
    hz = _fine_hz(len(parts))
    # The window's DFT is the sum of its seconds' DFTs, each delayed to its place.
    spectrum = [jnp.zeros(len(hz))] * 2
    for second, part in enumerate(parts):
        cos, sin = (f(2 * np.pi * second * hz).astype(np.float32) for f in (np.cos, np.sin))
        x, y = jnp.split(part, 2, axis=-1)
        spectrum = [spectrum[0] + x * cos + y * sin, spectrum[1] + y * cos - x * sin]
    # A Hann taper is a sum of neighbouring bins. Weighing power by f levels the background.
    real, imaginary = (z[..., 1:-1] - (z[..., :-2] + z[..., 2:]) / 2 for z in spectrum)
    hz = hz[1:-1]
    power = (real**2 + imaginary**2) * hz.astype(np.float32) + 1e-6
    members = band_members(hz, RHYTHM_BANDS_HZ)
    mean = (members / members.sum(0)).astype(np.float32)
    level, squares = (exact_matmul(p, mean) for p in (power, power * power))
    return jnp.log(squares / level**2)


def _fine_hz(window_s: int) -> Float[np.ndarray, "bins"]:
    return np.arange(window_s - 1, _RHYTHM_TOP_HZ * window_s + 1) / window_s


@functools.cache
def _matrices(samples: int, window_s: int) -> _Matrices:
    time_s = np.arange(samples) / samples

    def dft(hz: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * time_s[:, None] * hz
        return np.hstack([np.cos(angle), -np.sin(angle)]) / samples

    hz = np.arange(BAND_EDGES_HZ[0], BAND_EDGES_HZ[-1])
    hann = np.sin(np.pi * time_s[:, None]) ** 2
    bands = band_members(hz, itertools.pairwise(BAND_EDGES_HZ))
    matrices = hann * dft(hz), np.tile(bands, (2, 1)), dft(_fine_hz(window_s))
    return _Matrices(*(matrix.astype(np.float32) for matrix in matrices))
