"""Recursive filters that run forwards over a window, as products that suit any device.

A loop over 15,360 samples would leave an accelerator idle. The filter's impulse response is a sum
of decaying exponentials, one for each pole. Within a block of samples it is applied as a matrix,
and all that one block passes on to later ones is the amplitude of each exponential.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsz.errors import InputError
from jaxsz.kernels.exact import exact_matmul

_BLOCK = 128
_ORDER = 3
_NOTCH_QUALITY = 30


class _Matrices(NamedTuple):
    """The filter as matrices that multiply row vectors of samples from the right.

    A state holds the real parts of the exponentials' amplitudes, and then the imaginary parts.
    """

    within_block: Float[np.ndarray, "block block"]
    to_state: Float[np.ndarray, "block state"]
    to_later_states: Float[np.ndarray, "blocks*state blocks*state"]
    from_state: Float[np.ndarray, "state block"]


def band_pass_and_notch(
    x: Float[Array, "*batch samples"],
    rate_hz: float,
    band_hz: tuple[float, float],
    notches_hz: tuple[float, ...],
) -> Float[Array, "*batch samples"]:
    """A third-order Butterworth band-pass and notches of quality 30, starting from rest.

    An upper edge or a notch at or above half the rate is left out, as there is no signal there.
    """
    *batch, samples = x.shape
    count = -(-samples // _BLOCK)
    matrices = _matrices(rate_hz, tuple(band_hz), tuple(notches_hz), count)
    blocks = jnp.pad(x.reshape(-1, samples), ((0, 0), (0, -samples % _BLOCK))).reshape(-1, _BLOCK)
    left = exact_matmul(blocks, matrices.to_state).reshape(-1, len(matrices.to_later_states))
    states = exact_matmul(left, matrices.to_later_states).reshape(len(blocks), -1)
    y = exact_matmul(blocks, matrices.within_block) + exact_matmul(states, matrices.from_state)
    return y.reshape(*batch, -1)[..., :samples]


def check_filter(rate_hz: float, band_hz: tuple[float, ...], notches_hz: tuple[float, ...]) -> None:
    """Raises unless `band_pass_and_notch` can take these."""
    if len(band_hz) != 2 or not 0 < band_hz[0] < min(band_hz[1], rate_hz / 2):
        raise InputError(
            f"model.band_hz is {band_hz}. Give two rising frequencies, the first above 0 and below "
            f"{rate_hz / 2:g} Hz."
        )
    if min(notches_hz, default=1) <= 0 or len(set(notches_hz)) < len(notches_hz):
        raise InputError(f"model.notches_hz is {notches_hz}. Give distinct frequencies above 0.")


@functools.cache
def _matrices(
    rate_hz: float, band_hz: tuple[float, ...], notches_hz: tuple[float, ...], blocks: int
) -> _Matrices:
    zeros, poles, gain = _design(rate_hz, band_hz, notches_hz)
    others = 1 - poles / poles[:, None] + np.eye(len(poles))
    residues = gain * np.prod(1 - zeros / poles[:, None], axis=1) / others.prod(axis=1)
    time = np.arange(_BLOCK)
    decay = residues[:, None] * poles[:, None] ** time
    response, lag = np.append(gain, decay.sum(axis=0).real[1:]), time - time[:, None]
    to_state = poles ** (_BLOCK - time[:, None])

    between = np.arange(blocks) - np.arange(blocks)[:, None] - 1
    kept = np.where(between[..., None] >= 0, poles ** (_BLOCK * between.clip(0)[..., None]), 0)
    by_pole = np.einsum("abp,pq->apbq", kept, np.eye(len(poles)))
    from_real = np.concatenate([by_pole.real, by_pole.imag], axis=3)
    from_imaginary = np.concatenate([-by_pole.imag, by_pole.real], axis=3)
    later = np.concatenate([from_real, from_imaginary], axis=1)
    return _Matrices(
        within_block=np.where(lag >= 0, response[lag], 0),
        to_state=np.hstack([to_state.real, to_state.imag]),
        to_later_states=later.reshape(2 * len(poles) * blocks, -1),
        from_state=np.vstack([decay.real, -decay.imag]),
    )


def _design(
    rate_hz: float, band_hz: tuple[float, ...], notches_hz: tuple[float, ...]
) -> tuple[Complex[np.ndarray, "order"], Complex[np.ndarray, "order"], float]:
    """The zeros, the poles and the gain of all the filters in a row."""
    from scipy import signal  # It takes long to import, and few models need it.

    edges, kind = (band_hz, "bandpass") if band_hz[1] < rate_hz / 2 else (band_hz[0], "highpass")
    parts = [signal.butter(_ORDER, edges, kind, fs=rate_hz, output="zpk")]
    for hz in filter(lambda hz: hz < rate_hz / 2, notches_hz):
        parts.append(signal.tf2zpk(*signal.iirnotch(hz, _NOTCH_QUALITY, fs=rate_hz)))
    zeros, poles, gains = zip(*parts, strict=True)
    return np.concatenate(zeros), np.concatenate(poles), float(np.prod(gains))
