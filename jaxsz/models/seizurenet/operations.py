"""Convolution and pooling of images, padded so that only the stride shrinks them."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products
from jaxsz.kernels.hardware import unfused

Images = Float[Array, "batch height width channels"]
Filter = Float[Array, "size size inputs outputs"]

_COLOURS = 3
"""With so few channels, a matrix product with a copy of every patch beats XLA:CPU's convolution."""


def convolve(x: Images, kernel: Filter, stride: int = 1) -> Images:
    """Cross-correlation with a square kernel of odd size."""
    size, _, inputs, outputs = kernel.shape
    if size == 1:
        return mix(x[:, ::stride, ::stride], kernel[0, 0])
    if products.tuned_for_cpu() and inputs <= _COLOURS:
        patches = _over_neighbours(x, size, stride, functools.partial(jnp.concatenate, axis=-1))
        return mix(patches, kernel.reshape(-1, outputs))
    padding, layout = [(size // 2, size // 2)] * 2, ("NHWC", "HWIO", "NHWC")
    return products.xla_convolution(x, kernel, (stride, stride), padding, dimension_numbers=layout)


def convolve_in_loop(x: Images, kernel: Filter) -> Images:
    """`convolve` for the body of a `scan`, where XLA:CPU's own is some 30 times slower.

    It multiplies first and shifts afterwards, which suits kernels with more inputs than outputs.
    """
    if not products.tuned_for_cpu():
        return convolve(x, kernel)
    size, _, inputs, _ = kernel.shape
    return _shifted_sum(mix(x, kernel.transpose(2, 0, 1, 3).reshape(inputs, -1)), size)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _shifted_sum(products: Images, size: int) -> Images:
    """Each tap's share of the channels, moved to the pixel that it belongs to, and summed."""
    shifts = [(size // 2 - tap, tap - size // 2, 0) for tap in range(size)]

    def total(products: Images) -> Images:
        taps = zip(jnp.split(products, size**2, 3), itertools.product(shifts, shifts), strict=True)
        terms = [jax.lax.pad(tap, 0.0, [(0, 0, 0), *shift, (0, 0, 0)]) for tap, shift in taps]
        return functools.reduce(jax.lax.add, terms)

    return unfused(total, products)


def _spread(size: int, _: None, gradient: Images) -> tuple[Images]:
    """The gradient of `_shifted_sum`, as one gather: its own would copy every tap twice."""
    batch, height, width, channels = gradient.shape
    padded = jnp.pad(gradient, ((0, 0), *[(size // 2, size // 2)] * 2, (0, 0)))
    pixels = np.arange(padded.shape[1] * padded.shape[2]).reshape(padded.shape[1:3])
    around = np.lib.stride_tricks.sliding_window_view(pixels, (size, size))[..., ::-1, ::-1]
    taps = unfused(
        lambda rows: rows.at[:, around.ravel()].get(mode="promise_in_bounds").reshape(-1, channels),
        padded.reshape(batch, -1, channels),
    )
    return (taps.reshape(batch, height, width, -1),)


_shifted_sum.defvjp(lambda products, size: (_shifted_sum(products, size), None), _spread)


def mix(x: Images, matrix: Float[Array, "inputs outputs"]) -> Images:
    """A 1×1 convolution."""
    return products.matmul(x, matrix)


def average_pool(x: Images) -> Images:
    """The mean of 3×3 pixels, the zeros beyond the edges included, at stride 2."""
    return _over_neighbours(x, 3, 2, functools.partial(functools.reduce, jnp.add)) / 9


def max_pool(x: Images) -> Images:
    """The largest of 3×3 pixels at stride 2, for values that are not negative."""
    return _over_neighbours(x, 3, 2, functools.partial(functools.reduce, jnp.maximum))


def padded_to(x: Array, shape: tuple[int, ...]) -> Array:
    """Appends zeros along every axis."""
    padding = [(0, wanted - length, 0) for length, wanted in zip(x.shape, shape, strict=True)]
    return jax.lax.pad(x, np.zeros((), x.dtype), padding)


def _over_neighbours(
    x: Images, size: int, stride: int, combine: Callable[[list[Images]], Images]
) -> Images:
    """Combines each pixel's neighbours in its row, and then the results in its column."""
    for axis in (2, 1):
        padded = jnp.pad(x, [(size // 2,) * 2 if i == axis else (0, 0) for i in range(4)])
        x = combine(
            [jax.lax.slice_in_dim(padded, i, i + x.shape[axis], stride, axis) for i in range(size)]
        )
    return x
