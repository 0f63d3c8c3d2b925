"""The input of Tang et al. (2022): the log amplitude spectrum of each second of each lead."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.shapes import checked
from jaxsz.kernels.spectra import dft_bins

_FOR_ZERO = 1e-8


def whole_seconds(samples: int, rate_hz: float) -> int:
    """How many seconds these samples are. An `InputError` unless that and the rate are whole."""
    if rate_hz < 4 or rate_hz % 1 or samples % rate_hz:
        raise InputError(
            "A spectrum of each second needs whole seconds at a whole rate of 4 Hz or more, not "
            f"{samples} samples at {rate_hz:g} Hz. Change data.window_s or data.rate_hz."
        )
    return samples // int(rate_hz)


@partial(jax.jit, static_argnames="rate_hz")
def log_amplitudes(
    windows: Float[Array, "batch leads samples"], rate_hz: float
) -> Float[Array, "batch seconds leads bins"]:
    """ln |FFT| of each second, untapered and unscaled, with 1e-8 for an amplitude of zero.

    Args:
        windows: Whole seconds, in µV.
        rate_hz: The sampling rate. The bins are 0 Hz, 1 Hz and so on, below half of it.
    """
    windows = checked(windows, "windows", "batch leads samples")
    seconds, rate = whole_seconds(windows.shape[-1], rate_hz), int(rate_hz)
    x = windows.reshape(*windows.shape[:2], seconds, rate).swapaxes(1, 2)
    # In float32, the rounding of EEG's slow waves would swamp its weak high bins. So transform the
    # circular differences, whose bin k is that of the signal times 2 sin(πk / rate).
    real, imaginary = dft_bins(x - jnp.roll(x, 1, axis=-1), slice(1, rate // 2))
    response = 2 * np.sin(np.pi * np.arange(1, rate // 2) / rate).astype(np.float32)
    amplitudes = [jnp.abs(x.sum(-1, keepdims=True)), jnp.sqrt(real**2 + imaginary**2) / response]
    return jnp.log(jnp.maximum(jnp.concatenate(amplitudes, axis=-1), _FOR_ZERO))
