"""Winograd's minimal filtering (Lavin and Gray 2016), as matrix products.

A convolution is a product of polynomials, which their values at a few points determine. Here a
3×3 kernel meets a tile of 4×4 pixels in 36 products, where the direct form needs 144.

This is the transposed algorithm: the input's tiles do not overlap, and the output's do. That suits
a kernel with more inputs than outputs. The products stay in float32, since the transforms would
magnify the error of bfloat16.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels.convolution_2d import Images
from jaxsz.kernels.hardware import unfused
from jaxsz.kernels.products import product

Kernel = Float[Array, "3 3 inputs outputs"]
Elementwise = Callable[[Images], Images]

_TILE, _SPAN = 4, 6
_POINTS = (0, 0.625, -0.625, 1.5, -1.5)
"""These points halve the rounding error of the usual 0, ±1 and ±2."""


def powers(points: Sequence[float], count: int) -> Float[np.ndarray, "points+1 count"]:
    """Evaluates a polynomial of `count` coefficients at the points, and at infinity."""
    return np.vstack([np.vander(points, count, increasing=True), np.eye(count)[-1]])


def transform(matrix: np.ndarray, x: Array) -> Float[Array, "rows rest"]:
    """A constant matrix times the leading axes of `x`."""
    # Adding a zero gives the constant the axis of folds under `vmap`. A product with a shared
    # constant would move that axis inwards, at the cost of transposing `x`.
    x = x.reshape(matrix.shape[1], -1)
    return product(jax.lax.stop_gradient(0 * x[0, 0]) + matrix.astype(np.float32), x)


_OF_TILE, _OF_KERNEL, _FROM_POINTS = (
    np.kron(matrix, matrix)
    for matrix in (
        powers(_POINTS, _TILE),
        powers(_POINTS, 3)[:, ::-1],
        np.linalg.inv(powers(_POINTS, _SPAN)),
    )
)


def count_tiles(height: int, width: int) -> tuple[int, int]:
    """The rows and columns of tiles that cover an image."""
    return -(-height // _TILE), -(-width // _TILE)


def convolve(before: Elementwise, x: Images, kernel: Kernel) -> Images:
    """The cross-correlation of `before(x)`, padded to keep the image's size.

    `before` is applied in the pass that cuts the tiles, which saves a pass over memory.
    """
    y = product(_at_points(before, x), _kernel_at_points(kernel))
    return _overlap_add(transform(_FROM_POINTS, y), *x.shape[:3])


def gradients(
    before: Elementwise, x: Images, kernel: Kernel, gradient: Images
) -> tuple[Images, Kernel]:
    """The gradients of `before(x)` and of the kernel, from the gradient of `convolve`'s result."""
    inputs, outputs = kernel.shape[2:]
    of_y = transform(_FROM_POINTS.T, _overlapping(gradient)).reshape(_SPAN**2, -1, outputs)
    of_tiles = transform(_OF_TILE.T, jnp.einsum("pto,pio->pti", of_y, _kernel_at_points(kernel)))
    # XLA:CPU's fastest product takes no transposed left operand, so the narrow one is copied.
    of_points = product(jax.lax.optimization_barrier(of_y.mT), _at_points(before, x))
    of_kernel = transform(_OF_KERNEL.T, of_points)
    (of_x,) = jax.linear_transpose(_tiled, x)(of_tiles.reshape(-1, inputs))
    return of_x, of_kernel.reshape(3, 3, outputs, inputs).mT


def _kernel_at_points(kernel: Kernel) -> Float[Array, "36 inputs outputs"]:
    return transform(_OF_KERNEL, kernel).reshape(_SPAN**2, *kernel.shape[2:])


def _at_points(before: Elementwise, x: Images) -> Float[Array, "36 tiles channels"]:
    tiled = unfused(lambda x: _tiled(before(x)), x)
    return transform(_OF_TILE, tiled).reshape(_SPAN**2, -1, x.shape[-1])


def _tiled(x: Images) -> Float[Array, "16*tiles channels"]:
    _, height, width, channels = x.shape
    x = jnp.pad(x, [(0, 0), (0, -height % _TILE), (0, -width % _TILE), (0, 0)])
    x = x.reshape(-1, _TILE, x.shape[2] // _TILE, _TILE, channels)
    return x.transpose(1, 3, 0, 2, 4).reshape(-1, channels)


def _overlap_add(tiles: Float[Array, "36 rest"], batch: int, height: int, width: int) -> Images:
    """Tiles of 6×6 pixels at a stride of 4, summed where they overlap."""
    rows, columns = count_tiles(height, width)

    def fold(x: Array, within: int, across: int) -> Array:
        def moved(edge: int, place: int, step: int) -> Array:
            padding = [(0, 0, 0)] * x.ndim
            padding[within], padding[across] = (place, _TILE - 1 - place, 0), (step, -step, 0)
            return jax.lax.pad(jax.lax.index_in_dim(x, edge, within), 0.0, padding)

        inside = jax.lax.slice_in_dim(x, 1, _SPAN - 1, axis=within)
        return inside + moved(_SPAN - 1, 0, 1) + moved(0, _TILE - 1, -1)

    x = unfused(lambda x: fold(x.reshape(_SPAN, _SPAN, batch, rows, -1), 0, 3), tiles)
    x = unfused(lambda x: fold(x.reshape(_TILE, _SPAN, batch * rows, columns, -1), 1, 3), x)
    x = x.transpose(2, 0, 3, 1, 4).reshape(batch, rows * _TILE, columns * _TILE, -1)
    return x[:, :height, :width]


def _overlapping(x: Images) -> Float[Array, "36*tiles channels"]:
    """The transpose of `_overlap_add`, as one gather."""
    _, height, width, channels = x.shape
    x = jnp.pad(x, [(0, 0), (1, 1 + -height % _TILE), (1, 1 + -width % _TILE), (0, 0)])
    pixels = np.arange(x.size // channels, dtype=np.int32).reshape(x.shape[:3])
    tiles = np.lib.stride_tricks.sliding_window_view(pixels, (_SPAN, _SPAN), (1, 2))
    order = tiles[:, ::_TILE, ::_TILE].transpose(3, 4, 0, 1, 2).ravel()
    rows = x.reshape(-1, channels)
    return unfused(lambda rows: rows.at[order].get(mode="promise_in_bounds"), rows)
