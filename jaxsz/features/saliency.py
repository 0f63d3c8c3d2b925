"""The saliency-encoded spectrogram of Asif et al. (2020): three maps of a window's spectrum.

Filters repeat the values at a map's edges.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.fft import Spectrum, Windows, low_spectrum, positive_magnitudes
from jaxsz.features.shapes import checked
from jaxsz.kernels.convolution_2d import smooth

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

    Args:
        windows: (batch, leads, samples), in µV.
        rate_hz: Their sampling rate.
        f_max_hz: The highest frequency kept. There are ⌊f_max_hz × samples / rate_hz⌋ bins.
        residual_2d: Takes the residual of the FT map as a picture, through its 2-D FFT. Otherwise
            it is that of the EEG itself, transformed back along the frequencies alone.

    Returns:
        (batch, 3, leads, bins). The first map is in log10 µV, and the others have no unit.

    Raises:
        InputError: If `windows` has another shape, or `f_max_hz` lies below the first bin or above
            half the rate.
    """
    windows = checked(windows, "windows", "batch leads samples")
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
    gain = jnp.exp(-smooth(jnp.log(magnitudes), _BOX))
    real = jnp.where(spectrum == 0, magnitudes, spectrum.real)
    inverse = jnp.fft.ifftn(jax.lax.complex(gain * real, gain * spectrum.imag), axes=axes)
    return smooth(inverse.real**2 + inverse.imag**2, _GAUSSIAN)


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

    Args:
        maps: (batch, 1 or 3, leads, bins), in any unit.
        size: The image's height and width, in pixels.

    Returns:
        (batch, size, size, 3), from 0 to 1. A single map fills all three planes.

    Raises:
        InputError: If `maps` has another shape, or `size` is below 1.
    """
    maps = checked(maps, "maps", "batch planes leads bins")
    if maps.shape[1] not in (1, 3):
        raise InputError(f"`maps` must have 1 or 3 planes on its second axis, not {maps.shape}.")
    if size < 1:
        raise InputError(f"`size` must be 1 or more, not {size}.")
    low, high = maps.min((2, 3), keepdims=True), maps.max((2, 3), keepdims=True)
    scaled = (maps - low) / jnp.where(high > low, high - low, 1)
    planes = jax.image.resize(scaled, (*maps.shape[:2], size, size), "bilinear")
    return jnp.broadcast_to(planes.transpose(0, 3, 2, 1), (len(maps), size, size, 3))
