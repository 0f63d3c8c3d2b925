"""Sums and maxima over neighbouring pixels or channels."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels.convolution_2d import Images, mix
from jaxsz.kernels.hardware import with_forms


def _average_of_shifts(x: Images) -> Images:
    return _over_neighbours(x, partial(reduce, jnp.add)) / 9


@with_forms(cpu=_average_of_shifts, gpu=_average_of_shifts)
def average_pool(x: Images) -> Images:
    """The mean of 3×3 pixels, the zeros beyond the edges included, at stride 2."""
    return _mean_at_stride_2(x, size=3)


def _maximum_of_shifts(x: Images) -> Images:
    return _over_neighbours(x, partial(reduce, jnp.maximum), outside=-np.inf)


@with_forms(cpu=_maximum_of_shifts, gpu=_maximum_of_shifts)
def max_pool(x: Images) -> Images:
    """The largest of 3×3 pixels at stride 2. The forms share a gradient among ties differently."""
    # Along rows and then columns, because ONNX Runtime refuses a window with four axes.
    batch, height, width, channels = x.shape
    window = (-np.inf, jax.lax.max, (1, 3, 1), (1, 2, 1), ((0, 0), (1, 1), (0, 0)))
    x = jax.lax.reduce_window(x.reshape(batch * height, width, channels), *window)
    x = jax.lax.reduce_window(x.reshape(batch, height, -1), *window)
    return x.reshape(*x.shape[:2], -1, channels)


@jax.custom_vjp
def _mean_of_squares(
    x: Float[Array, "rows 2 columns 2 channels"],
) -> Float[Array, "rows columns channels"]:
    """The mean of 2×2 pixels as additions. XLA:CPU would fuse a reduction into the next product."""
    return (x[:, 0, :, 0] + x[:, 0, :, 1] + x[:, 1, :, 0] + x[:, 1, :, 1]) / 4


def _shared_out(_: None, gradient: Array) -> tuple[Array]:
    rows, columns, channels = gradient.shape
    return (jnp.broadcast_to(gradient[:, None, :, None] / 4, (rows, 2, columns, 2, channels)),)


_mean_of_squares.defvjp(lambda x: (_mean_of_squares(x), None), _shared_out)


def _halve_by_reshaping(x: Images, matrix: Float[Array, "inputs outputs"]) -> Images:
    batch, height, width, channels = x.shape
    means = _mean_of_squares(x.reshape(-1, 2, width // 2, 2, channels))
    return mix(means.reshape(batch, height // 2, width // 2, channels), matrix)


@with_forms(cpu=_halve_by_reshaping, gpu=_halve_by_reshaping)
def mix_and_halve(x: Images, matrix: Float[Array, "inputs outputs"]) -> Images:
    """A 1×1 convolution and the mean of 2×2 pixels, for an even height and width."""
    # The pool commutes with the convolution, and leaves it a quarter of the pixels.
    return mix(_mean_at_stride_2(x, size=2), matrix)


def max_of_pairs(x: Float[Array, "batch rows *rest"]) -> Float[Array, "batch half *rest"]:
    """Max-pool of 2 along the second axis; an odd last row is dropped."""
    half = x.shape[1] // 2
    return x[:, : 2 * half].reshape(len(x), half, 2, *x.shape[2:]).max(2)


def divide_by_local_power(
    x: Float[Array, "*batch channels"], size: int, alpha: float
) -> Float[Array, "*batch channels"]:
    """x / (1 + alpha · mean of x² over `size` channels around it)^0.75, for an odd `size`.

    It has one form, because a window and a power would slow down ONNX Runtime too.
    """
    channel = np.arange(x.shape[-1])
    near = np.abs(channel[:, None] - channel) <= size // 2
    root = jax.lax.rsqrt(1 + alpha / size * (jnp.square(x) @ near.astype(np.float32)))
    return x * root * jnp.sqrt(root)


def _mean_at_stride_2(x: Images, size: int) -> Images:
    padding = [(reach, reach) for reach in (0, (size - 1) // 2, (size - 1) // 2, 0)]
    total = jax.lax.reduce_window(x, 0.0, jax.lax.add, (1, size, size, 1), (1, 2, 2, 1), padding)
    return total / size**2


def _over_neighbours(
    x: Images, combine: Callable[[list[Images]], Images], outside: float = 0
) -> Images:
    """Combines three pixels of a row at stride 2, and then three results in a column."""
    for axis in (2, 1):
        padding = [(1, 1) if i == axis else (0, 0) for i in range(4)]
        padded, length = jnp.pad(x, padding, constant_values=outside), x.shape[axis]
        x = combine([jax.lax.slice_in_dim(padded, i, i + length, 2, axis) for i in range(3)])
    return x
