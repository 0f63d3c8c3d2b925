"""Passes along the samples of a signal, for features and augmentation.

XLA:CPU vectorises each of these only as a loop of its own, and would otherwise repeat it in every
loop that reads its result. Other hardware is left to fuse them.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.kernels import batch
from jaxsz.kernels.hardware import unfused

Signal = Float[Array, "*batch samples"]


def bounded(x: Signal, largest: float) -> Signal:
    """`x` with NaN as 0, and clipped to ±`largest`."""
    return unfused(lambda x: jnp.nan_to_num(x).clip(-largest, largest), x)


def notched(x: Signal, notches_hz: Sequence[float], rate_hz: float) -> Float[Array, "*batch fewer"]:
    """`x` after a three-tap filter for each notch, with a zero there and a gain of 1 at 0 Hz."""

    def filtered(x: Signal) -> Signal:
        for hz in notches_hz:
            middle = -2 * math.cos(2 * math.pi * hz / rate_hz)
            x = (x[..., :-2] + middle * x[..., 1:-1] + x[..., 2:]) / (2 + middle)
        return x

    return unfused(filtered, x)


def smoothed_slope(x: Signal) -> Float[Array, "*batch samples-3"]:
    """The sum of each two samples, less that of the two before them."""
    return unfused(lambda x: x[..., 3:] + x[..., 2:-1] - x[..., 1:-2] - x[..., :-3], x)


def tapered(*signals: Signal) -> Float[Array, "signals *batch samples"]:
    """The signals under one Hann taper. Zeros at both ends give each the length of the first."""
    samples = signals[0].shape[-1]
    taper = np.sin(np.pi * np.arange(samples) / samples, dtype=np.float32) ** 2

    def filled(x: Signal) -> Signal:
        lacking = samples - x.shape[-1]
        ends = lacking // 2, lacking - lacking // 2
        return jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), ends]) if lacking else x

    return unfused(lambda *signals: jnp.stack([filled(x) for x in signals]) * taper, *signals)


def superposed(
    x: Signal, waves: Sequence[tuple[Array, Array]], silenced: Bool[Array, "*batch 1"] | None = None
) -> Signal:
    """`x` plus each pair's size times its wave, and then zeros in the `silenced` rows."""

    def added(x: Signal) -> Signal:
        for size, wave in waves:
            x += size * wave
        return x if silenced is None else jnp.where(silenced, 0, x)

    return unfused(added, x)


def uniform_draws(key: Array, shape: tuple[int, ...], axis: int, low: float = 0.0) -> Array:
    """A table of random numbers from `low` to 1, whose `axis` is that of the batch."""
    return unfused(partial(batch.uniform, shape=shape, axis=axis, low=low), key)


def white_noise(key: Array, shape: tuple[int, ...]) -> Float[Array, "batch ... samples"]:
    """Gaussian noise with a variance of 1."""
    return unfused(partial(batch.normal, shape=shape), key)
