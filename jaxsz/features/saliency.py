"""The saliency-encoded spectrogram of Asif et al. (2020): three maps of a window's spectrum.

Filters repeat the values at a map's edges.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.features.fft import Spectrum, Windows, low_spectrum, positive_magnitudes
from jaxsz.kernels.exact import EXACT

Map = Float[Array, "batch leads bins"]

_RADII = (2, 3, 4)
_BOX = np.full(3, 1 / 3)
_BELL = np.exp(-(np.arange(-3, 4) ** 2) / 2)
_GAUSSIAN = _BELL / _BELL.sum()


@partial(jax.jit, static_argnames=("rate_hz", "f_max_hz", "residual_2d"))
def saliency_maps(
    windows: Windows, rate_hz: float, f_max_hz: float, residual_2d: bool = False
) -> Float[Array, "batch 3 leads bins"]:
    """The FT map (log10 of the FFT's magnitudes), its spectral residual and its centre-surround.

    With `residual_2d` the residual is that of the FT map as a picture, through its 2-D FFT.
    Otherwise it is that of the EEG itself, and transformed back along the frequencies alone.
    """
    spectrum = low_spectrum(windows, rate_hz, f_max_hz)
    ft = jnp.log10(positive_magnitudes(spectrum))
    if residual_2d:
        residual = spectral_residual(jnp.fft.fft2(ft), axes=(1, 2))
    else:
        residual = spectral_residual(spectrum, axes=(2,))
    return jnp.stack([ft, residual, centre_surround(ft)], axis=1)


def spectral_residual(spectrum: Spectrum, axes: tuple[int, ...]) -> Map:
    """The smoothed power of what stands out from the local mean (Hou and Zhang 2007)."""
    magnitudes = positive_magnitudes(spectrum)
    gain = jnp.exp(-_smoothed(jnp.log(magnitudes), _BOX))
    real = jnp.where(spectrum == 0, magnitudes, spectrum.real)
    inverse = jnp.fft.ifftn(jax.lax.complex(gain * real, gain * spectrum.imag), axes=axes)
    return _smoothed(inverse.real**2 + inverse.imag**2, _GAUSSIAN)


def centre_surround(ft: Map) -> Map:
    """The height of each cell above the lowest in a disc around it, summed over three radii."""
    reach = max(_RADII)
    _, leads, bins = ft.shape
    padded = jnp.pad(ft, ((0, 0), (reach, reach), (reach, reach)), mode="edge")
    offsets = np.arange(-reach, reach + 1)
    distances = np.hypot(offsets[:, None], offsets)
    lowest, total, inner = ft, jnp.zeros_like(ft), 0
    for radius in _RADII:
        for i, j in np.argwhere((inner < distances) & (distances <= radius)):
            lowest = jnp.minimum(lowest, padded[:, i : i + leads, j : j + bins])
        total, inner = total + (ft - lowest), radius
    return total


@partial(jax.jit, static_argnames="size")
def as_image(
    maps: Float[Array, "batch planes leads bins"], size: int
) -> Float[Array, "batch size size 3"]:
    """One or three maps as colour planes, with frequency down and leads across.

    Each map is scaled to run from 0 to 1, or is 0 if constant, and resized bilinearly.
    """
    low, high = maps.min((2, 3), keepdims=True), maps.max((2, 3), keepdims=True)
    scaled = (maps - low) / jnp.where(high > low, high - low, 1)
    planes = jax.image.resize(scaled, (*maps.shape[:2], size, size), "bilinear")
    return jnp.broadcast_to(planes.transpose(0, 3, 2, 1), (len(maps), size, size, 3))


def _smoothed(x: Map, taps: np.ndarray) -> Map:
    """Filters along the leads and along the bins."""
    reach = len(taps) // 2

    def matrix(length: int) -> Float[Array, "length length"]:
        cells = jnp.arange(length)
        sources = jnp.clip(cells[:, None] + jnp.arange(-reach, reach + 1)[None], 0, length - 1)
        return jnp.zeros((length, length)).at[cells[:, None], sources].add(taps[None])

    across, along = matrix(x.shape[1]), matrix(x.shape[2])
    return jnp.einsum("il,blf,jf->bij", across, x, along, precision=EXACT)
