"""Convolution of images, with the channels last."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products
from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.hardware import unfused, with_cpu_form

Images = Float[Array, "batch height width channels"]
Filter = Float[Array, "size size inputs outputs"]

_LAYOUT = ("NHWC", "HWIO", "NHWC")
_COLOURS = 3
"""With so few channels, a matrix product with a copy of every patch beats XLA:CPU's convolution."""


def _by_xla(x: Images, kernel: Filter, stride: int = 1) -> Images:
    size = len(kernel)
    if size == 1:
        return mix(x[:, ::stride, ::stride], kernel[0, 0])
    padding = [(size // 2, size // 2)] * 2
    return products.xla_convolution(x, kernel, (stride, stride), padding, dimension_numbers=_LAYOUT)


def _colours_by_patches(x: Images, kernel: Filter, stride: int = 1) -> Images:
    size, _, inputs, outputs = kernel.shape
    if size == 1 or inputs > _COLOURS:
        return _by_xla(x, kernel, stride)
    patches = over_neighbours(x, size, stride, functools.partial(jnp.concatenate, axis=-1))
    return mix(patches, kernel.reshape(-1, outputs))


@with_cpu_form(_colours_by_patches)
def convolve(x: Images, kernel: Filter, stride: int = 1) -> Images:
    """Cross-correlation with a square kernel of odd size. Only the stride shrinks the image."""
    return _by_xla(x, kernel, stride)


def _by_patches(x: Images, kernel: Float[Array, "rows columns inputs outputs"]) -> Images:
    """Under `vmap`, XLA:CPU would treat a stack of kernels as a grouped convolution."""
    rows, columns, _, outputs = kernel.shape
    height, width = x.shape[1] - rows + 1, x.shape[2] - columns + 1
    patches = jnp.concatenate(
        [x[:, i : i + height, j : j + width] for i in range(rows) for j in range(columns)], axis=-1
    )
    product = products.matmul(patches.reshape(-1, patches.shape[-1]), kernel.reshape(-1, outputs))
    return product.reshape(-1, height, width, outputs)


@with_cpu_form(_by_patches)
def convolve_unpadded(x: Images, kernel: Float[Array, "rows columns inputs outputs"]) -> Images:
    """Unpadded, unstrided cross-correlation."""
    return products.xla_convolution(x, kernel, (1, 1), "VALID", dimension_numbers=_LAYOUT)


def _multiply_then_shift(x: Images, kernel: Filter) -> Images:
    """Suits kernels with more inputs than outputs."""
    size, _, inputs, _ = kernel.shape
    return _shifted_sum(mix(x, kernel.transpose(2, 0, 1, 3).reshape(inputs, -1)), size)


@with_cpu_form(_multiply_then_shift)
def convolve_in_loop(x: Images, kernel: Filter) -> Images:
    """`convolve` for the body of a `scan`, where XLA:CPU's own is some 30 times slower."""
    return _by_xla(x, kernel)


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


def _by_banded_matrices(x: Float[Array, "batch height width"], taps: np.ndarray) -> Array:
    reach = len(taps) // 2

    def matrix(length: int) -> Float[Array, "length length"]:
        cells = jnp.arange(length)
        sources = jnp.clip(cells[:, None] + jnp.arange(-reach, reach + 1)[None], 0, length - 1)
        return jnp.zeros((length, length)).at[cells[:, None], sources].add(taps[None])

    across, along = matrix(x.shape[1]), matrix(x.shape[2])
    return jnp.einsum("il,blf,jf->bij", across, x, along, precision=EXACT)


@with_cpu_form(_by_banded_matrices)
def smooth(
    x: Float[Array, "batch height width"], taps: Float[np.ndarray, " size"]
) -> Float[Array, "batch height width"]:
    """Filters along both axes in full float32, repeating the values at the edges."""
    padded = jnp.pad(x, [(0, 0), *[(len(taps) // 2,) * 2] * 2], mode="edge")[..., None]
    kernel = jnp.asarray(np.outer(taps, taps)[..., None, None], x.dtype)
    return jax.lax.conv_general_dilated(
        padded, kernel, (1, 1), "VALID", dimension_numbers=_LAYOUT, precision=EXACT
    )[..., 0]


def padded_to(x: Array, shape: tuple[int, ...]) -> Array:
    """Appends zeros along every axis."""
    padding = [(0, wanted - length, 0) for length, wanted in zip(x.shape, shape, strict=True)]
    return jax.lax.pad(x, np.zeros((), x.dtype), padding)


def over_neighbours(
    x: Images, size: int, stride: int, combine: Callable[[list[Images]], Images], outside: float = 0
) -> Images:
    """Combines each pixel's neighbours in its row, and then the results in its column."""
    for axis in (2, 1):
        padding = [(size // 2,) * 2 if i == axis else (0, 0) for i in range(4)]
        padded = jnp.pad(x, padding, constant_values=outside)
        x = combine(
            [jax.lax.slice_in_dim(padded, i, i + x.shape[axis], stride, axis) for i in range(size)]
        )
    return x
