"""SincNet (Ravanelli and Bengio 2018) as Lee et al. (2022) use it, for signals at 200 Hz."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.shapes import checked
from jaxsz.features.spectrogram import RATE_HZ
from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.products import xla_convolution

BANDS = 7
CONTEXT = 40
"""The taps on each side of a filter's centre, and so the samples needed around a window."""
STRIDE = 2
_NARROWEST_HZ = 2
_NYQUIST_HZ = RATE_HZ / 2


def initial_bands() -> tuple[Float[np.ndarray, " 7"], Float[np.ndarray, " 7"]]:
    """The lower edges and the widths, in Hz, of 7 bands that are evenly spaced in mel."""
    edges_hz = np.geomspace(700, 700 + _NYQUIST_HZ - _NARROWEST_HZ, BANDS + 1) - 700
    return edges_hz[:-1].astype(np.float32), np.diff(edges_hz).astype(np.float32)


def sinc_filters(
    low_hz: Float[Array, " bands"], width_hz: Float[Array, " bands"]
) -> Float[Array, "81 bands"]:
    """Tapered band-pass filters for signals at 200 Hz.

    Args:
        low_hz: (bands,), the lower edges.
        width_hz: (bands,), the widths, to which 2 Hz are added.

    Returns:
        (81, bands), with a centre tap of 1.

    Raises:
        InputError: If the two are not vectors of one length.
    """
    low_hz, width_hz = checked(low_hz, "low_hz", "bands"), checked(width_hz, "width_hz", "bands")
    if len(width_hz) not in (1, len(low_hz)) and len(low_hz) > 1:
        raise InputError(f"`low_hz` has {len(low_hz)} bands, but `width_hz` has {len(width_hz)}.")
    low_hz = jnp.abs(low_hz)
    high_hz = jnp.minimum(low_hz + _NARROWEST_HZ + jnp.abs(width_hz), _NYQUIST_HZ)
    time_s = (np.arange(-CONTEXT, 0, dtype=np.float32) / RATE_HZ)[:, None]
    position = np.linspace(0, CONTEXT - 0.5, CONTEXT, dtype=np.float32)[:, None]
    taper = 0.54 - 0.46 * np.cos(2 * np.pi * position / (2 * CONTEXT + 1))
    # The difference of two low-pass filters, as a product that stays finite when the edges meet.
    carrier = jnp.cos(np.pi * (low_hz + high_hz)[None] * time_s)
    left = taper * carrier * jnp.sinc((high_hz - low_hz)[None] * time_s)
    return jnp.concatenate([left, jnp.ones_like(left[:1]), left[::-1]])


@jax.jit
def sinc_magnitudes(
    signal: Float[Array, "*batch samples"],
    low_hz: Float[Array, " bands"],
    width_hz: Float[Array, " bands"],
) -> Float[Array, "*batch steps bands"]:
    """|filtered signal| at every second sample, without the 40 samples at each end.

    Args:
        signal: (..., samples), in µV at 200 Hz.
        low_hz: (bands,), the lower edges.
        width_hz: (bands,), the widths, to which 2 Hz are added.

    Returns:
        (..., steps, bands), in µV times the filters' gain, with ⌈(samples − 80) / 2⌉ steps.

    Raises:
        InputError: If `signal` has fewer than 81 samples, or the edges and widths do not match.
    """
    signal = checked(signal, "signal", "... samples", least=2 * CONTEXT + 1)
    filtered = xla_convolution(
        signal.reshape(-1, signal.shape[-1], 1),
        sinc_filters(low_hz, width_hz)[:, None],
        (STRIDE,),
        "VALID",
        dimension_numbers=("NWC", "WIO", "NWC"),
        precision=EXACT,
    )
    return jnp.abs(filtered).reshape(*signal.shape[:-1], *filtered.shape[1:])
