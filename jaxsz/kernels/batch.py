"""Means and random draws over a batch that devices share.

In training each device sees only its part of a batch, and the last parts may end in padding. These
functions give what one device would compute from the whole batch. Outside `divided` they are the
plain operations.

An array's batch axis may be merged with the axes that follow it, as in (batch × leads, channels).
"""

import contextlib
import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, UInt32

from jaxsz.kernels.hardware import with_forms

Tree = TypeVar("Tree")
Channels = Float[Array, "channels"]


class Division(NamedTuple):
    """A batch of `size` windows in `parts` equal parts, along the mesh axis `axis_name`."""

    axis_name: str
    size: int
    parts: int

    @property
    def each(self) -> int:
        """The windows on one device, padding included."""
        return -(-self.size // self.parts)


_division = jax.make_user_context(None)


def divided(division: Division) -> contextlib.AbstractContextManager[None]:
    """Marks the arrays traced in this block as one device's part of a batch.

    Use it inside `jax.shard_map`. Take the gradient of the device's own part of the loss in the
    block too, and sum it over the devices with `total`.
    """
    return _division(division if division.parts > 1 else None)


def undivided() -> contextlib.AbstractContextManager[None]:
    """Suspends `divided`, for arrays that do not depend on the batch."""
    return _division(None)


def is_divided() -> bool:
    """Whether the arrays being traced hold only a part of the batch."""
    return _division.value is not None


def total(x: Tree) -> Tree:
    """The sum of an array, or of a tree of them, over the devices that share the batch."""
    return jax.lax.psum(x, _division.value.axis_name) if _division.value else x


def without_padding(x: Float[Array, "batch ..."]) -> Float[Array, "batch ..."]:
    """`x` with zeros for the windows that only pad the batch."""
    division = _division.value
    if not division or division.size % division.parts == 0:
        return x
    is_real = _first(len(x)) + jnp.arange(len(x), dtype=jnp.uint32) < whole_length(len(x))
    return jnp.where(is_real.reshape(-1, *[1] * (x.ndim - 1)), x, 0)


def whole_length(length: int) -> int:
    """The whole batch's length, without padding, on an axis where this device has `length`."""
    division = _division.value
    if not division:
        return length
    if length % division.each:
        raise ValueError(
            f"An axis of length {length} cannot be that of a batch of {division.each} windows."
        )
    return length // division.each * division.size


def mean(x: Float[Array, "batch ..."], axes: tuple[int, ...] = (0,)) -> Float[Array, "..."]:
    """The mean of the whole batch over `axes`, which start with the batch axis, 0."""
    if not _division.value:
        return x.mean(axes)
    count = whole_length(len(x)) * math.prod(x.shape[axis] for axis in axes[1:])
    return total(without_padding(x).sum(axes)) / count


def _in_one_pass(x: Float[Array, "*batch channels"]) -> tuple[Channels, Channels]:
    """Sums the distances from the first row, and their squares, side by side.

    Squares of the values themselves would lose a variance that is small beside the mean. Each
    device has a first row of its own, so it first moves its sums to the common mean.
    """
    axes, rows = tuple(range(x.ndim - 1)), math.prod(x.shape[1:-1])
    origin = jax.lax.stop_gradient(without_padding(x)[(0,) * len(axes)])
    distances = without_padding(x - jnp.expand_dims(origin, axes))
    count = whole_length(len(x)) * rows
    first, second = distances.sum(axes) / count, jnp.square(distances).sum(axes) / count
    if not _division.value:
        return origin + first, jnp.maximum(second - first**2, 0)
    share = without_padding(jnp.ones(len(x))).sum() / whole_length(len(x))
    centre = total(share * origin + first)
    offset = origin - centre
    return centre, jnp.maximum(total(second + offset * (2 * first + share * offset)), 0)


@with_forms(gpu=_in_one_pass)
def moments(x: Float[Array, "*batch channels"]) -> tuple[Channels, Channels]:
    """The mean and the variance of each channel over the whole batch."""
    rows = x.reshape(-1, x.shape[-1])
    centre = mean(rows)
    return centre, mean(jnp.square(rows - centre))


def positions(shape: tuple[int, ...], axis: int = 0) -> UInt32[Array, "*shape"]:
    """Each value's index in the flattened array of the whole batch, whose batch axis is `axis`."""
    if not _division.value:
        return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    inner, length = math.prod(shape[axis + 1 :]), shape[axis]
    starts = jnp.arange(math.prod(shape[:axis]), dtype=jnp.uint32) * whole_length(length)
    within = jnp.arange(length * inner, dtype=jnp.uint32)
    return ((starts + _first(length))[:, None] * inner + within).reshape(shape)


def uniform(
    key: Array, shape: tuple[int, ...], axis: int = 0, low: float = 0.0, high: float = 1.0
) -> Float[Array, "*shape"]:
    """This device's part of `jax.random.uniform` for the whole batch, without drawing the rest."""
    if not _division.value:
        return jax.random.uniform(key, shape, minval=low, maxval=high)
    # JAX's default generator enciphers each value's index, and keeps 23 bits as a mantissa.
    index = positions(shape, axis)
    first, second = threefry2x32_p.bind(*jax.random.key_data(key), 0 * index, index)
    fraction = ((first ^ second) >> 9).astype(jnp.float32) * 2.0**-23
    return jnp.maximum(low, fraction * (np.float32(high) - np.float32(low)) + low)


def normal(key: Array, shape: tuple[int, ...], axis: int = 0) -> Float[Array, "*shape"]:
    """This device's part of `jax.random.normal` for the whole batch."""
    above_minus_one = float(np.nextafter(np.float32(-1), np.float32(0)))
    return math.sqrt(2) * jax.lax.erf_inv(uniform(key, shape, axis, above_minus_one, 1.0))


def _first(length: int) -> UInt32[Array, ""]:
    """Where this device's `length` entries start on the batch axis."""
    return jax.lax.axis_index(_division.value.axis_name).astype(jnp.uint32) * length
