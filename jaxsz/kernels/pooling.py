"""Sums and maxima over neighbouring pixels or channels."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels.convolution_2d import Images, mix, over_neighbours
from jaxsz.kernels.hardware import with_cpu_form


def _average_of_shifts(x: Images) -> Images:
    return over_neighbours(x, 3, 2, partial(reduce, jnp.add)) / 9


@with_cpu_form(_average_of_shifts)
def average_pool(x: Images) -> Images:
    """The mean of 3×3 pixels, the zeros beyond the edges included, at stride 2."""
    return _mean_at_stride_2(x, size=3)


def _maximum_of_shifts(x: Images) -> Images:
    return over_neighbours(x, 3, 2, partial(reduce, jnp.maximum), outside=-np.inf)


@with_cpu_form(_maximum_of_shifts)
def max_pool(x: Images) -> Images:
    """The largest of 3×3 pixels at stride 2. The forms share a gradient among ties differently."""
    # Along rows and then columns, because ONNX Runtime refuses a window with four axes.
    batch, height, width, channels = x.shape
    window = (-np.inf, jax.lax.max, (1, 3, 1), (1, 2, 1), ((0, 0), (1, 1), (0, 0)))
    x = jax.lax.reduce_window(x.reshape(batch * height, width, channels), *window)
    x = jax.lax.reduce_window(x.reshape(batch, height, -1), *window)
    return x.reshape(*x.shape[:2], -1, channels)


def _halve_by_reshaping(x: Images, matrix: Float[Array, "inputs outputs"]) -> Images:
    batch, height, width, channels = x.shape
    pairs = x.reshape(-1, 2, width // 2, 2, channels)
    return mix(pairs.mean((1, 3)).reshape(batch, height // 2, width // 2, channels), matrix)


@with_cpu_form(_halve_by_reshaping)
def mix_and_halve(x: Images, matrix: Float[Array, "inputs outputs"]) -> Images:
    """A 1×1 convolution and the mean of 2×2 pixels, for an even height and width."""
    # The pool commutes with the convolution, and leaves it a quarter of the pixels.
    return mix(_mean_at_stride_2(x, size=2), matrix)


def _larger_of_two(x: Float[Array, "batch rows *rest"]) -> Float[Array, "batch half *rest"]:
    pairs = _in_pairs(x)
    return jnp.maximum(pairs[:, :, 0], pairs[:, :, 1])


@with_cpu_form(_larger_of_two)
def max_of_pairs(x: Float[Array, "batch rows *rest"]) -> Float[Array, "batch half *rest"]:
    """Max-pool of 2 along the second axis; an odd last row is dropped."""
    return _in_pairs(x).max(2)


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


def _in_pairs(x: Float[Array, "batch rows *rest"]) -> Float[Array, "batch half 2 *rest"]:
    half = x.shape[1] // 2
    return x[:, : 2 * half].reshape(len(x), half, 2, *x.shape[2:])
