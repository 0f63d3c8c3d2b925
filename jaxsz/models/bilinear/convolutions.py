"""Unpadded convolutions that stay fast on CPU inside `scan` and under `vmap`.

XLA:CPU falls back to a kernel some 30 times slower for a convolution in a loop, and treats one
with a stack of kernels as a grouped convolution. Matrix products suffer from neither.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products

Columns = Float[Array, "length batch channels"]

_TAPS = 5
_TILE = 4
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)


def convolve_2d(
    x: Float[Array, "batch height width inputs"],
    kernel: Float[Array, "rows columns inputs outputs"],
) -> Float[Array, "batch new_height new_width outputs"]:
    """Unpadded, unstrided 2-D cross-correlation."""
    if not products.tuned_for_cpu():
        layout = ("NHWC", "HWIO", "NHWC")
        return products.xla_convolution(x, kernel, (1, 1), "VALID", dimension_numbers=layout)
    rows, columns, _, outputs = kernel.shape
    height, width = x.shape[1] - rows + 1, x.shape[2] - columns + 1
    patches = jnp.concatenate(
        [x[:, i : i + height, j : j + width] for i in range(rows) for j in range(columns)], axis=-1
    )
    product = products.matmul(patches.reshape(-1, patches.shape[-1]), kernel.reshape(-1, outputs))
    return product.reshape(-1, height, width, outputs)


def five_tap_filter(kernel: Float[Array, "5 inputs outputs"]) -> Callable[[Columns], Columns]:
    """Unpadded cross-correlation along the first axis, for a kernel that is used many times.

    On CPU this is Winograd's minimal filtering F(4, 5) (Lavin and Gray 2016): 8 matrix products
    give 4 outputs, where the direct form needs 20. The length must be a multiple of 4.
    """
    if not products.tuned_for_cpu():
        layout = ("NWC", "WIO", "NWC")
        return lambda x: products.xla_convolution(
            x.swapaxes(0, 1), kernel, (1,), "VALID", dimension_numbers=layout
        ).swapaxes(0, 1)
    # Adding it gives a constant the kernel's axis of folds under `vmap`. A product with a shared
    # constant would move that axis inwards, at the cost of transposing the other operand.
    zero = jax.lax.stop_gradient(0 * kernel[0, 0, 0])

    def transform(matrix: np.ndarray, x: Array) -> Array:
        return products.product(matrix.astype(np.float32) + zero, x.reshape(matrix.shape[1], -1))

    transformed = transform(_powers(_TAPS), kernel).reshape(-1, *kernel.shape[1:])

    def apply(x: Columns) -> Columns:
        length, batch, inputs = x.shape
        points = transform(_to_points(length), x).reshape(len(transformed), -1, inputs)
        y = transform(_powers(_TILE).T, products.product(points, transformed))
        tiles = y.reshape(_TILE, -1, batch, kernel.shape[-1]).swapaxes(0, 1)
        return tiles.reshape(length - _TAPS + 1, batch, -1)

    return apply


def _powers(count: int) -> Float[np.ndarray, "8 count"]:
    """Evaluates a polynomial of `count` coefficients at the points, and at infinity."""
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


def _to_points(length: int) -> Float[np.ndarray, "points length"]:
    """The input transform of all the overlapping tiles at once, with rows ordered by point."""
    span, tiles = _TILE + _TAPS - 1, (length - _TAPS + 1) // _TILE
    matrix = np.zeros((span, tiles, length))
    for tile in range(tiles):
        matrix[:, tile, tile * _TILE : tile * _TILE + span] = np.linalg.inv(_powers(span)).T
    return matrix.reshape(-1, length)
