"""Convolution of images, with the channels last."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products
from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.folds import fold_by_fold
from jaxsz.kernels.hardware import with_forms

Images = Float[Array, "batch height width channels"]
Filter = Float[Array, "size size inputs outputs"]

_LAYOUT = ("NHWC", "HWIO", "NHWC")


def _with(convolution: Callable[..., Images], x: Images, kernel: Filter, stride: int) -> Images:
    size = len(kernel)
    if size == 1:
        return mix(x[:, ::stride, ::stride], kernel[0, 0])
    padding = ((size // 2, size // 2),) * 2
    return convolution(x, kernel, (stride, stride), padding, dimension_numbers=_LAYOUT)


def _fold_by_fold(x: Images, kernel: Filter, stride: int = 1) -> Images:
    """One convolution for each fold under `vmap`, which would otherwise make a slow grouped one."""

    def ungrouped(x: Images, kernel: Filter, *geometry: Any, **options: Any) -> Images:
        plain = products.xla_convolution
        return fold_by_fold(lambda x, kernel: plain(x, kernel, *geometry, **options))(x, kernel)

    return _with(ungrouped, x, kernel, stride)


def _without_strided_products(x: Images, kernel: Filter, stride: int = 1) -> Images:
    """A strided 1×1 convolution stays a convolution.

    JAX 0.11.2 aborts the process when it fuses a product with a strided slice for Triton.
    """
    if len(kernel) == 1 and stride > 1:
        strides = stride, stride
        return products.xla_convolution(x, kernel, strides, "VALID", dimension_numbers=_LAYOUT)
    return _with(products.xla_convolution, x, kernel, stride)


@with_forms(cpu=_fold_by_fold, gpu=_without_strided_products)
def convolve(x: Images, kernel: Filter, stride: int = 1) -> Images:
    """Cross-correlation with a square kernel of odd size. Only the stride shrinks the image."""
    return _with(products.xla_convolution, x, kernel, stride)


def _by_patches(x: Images, kernel: Float[Array, "rows columns inputs outputs"]) -> Images:
    rows, columns, _, outputs = kernel.shape
    height, width = x.shape[1] - rows + 1, x.shape[2] - columns + 1
    patches = jnp.concatenate(
        [x[:, i : i + height, j : j + width] for i in range(rows) for j in range(columns)], axis=-1
    )
    product = products.matmul(patches.reshape(-1, patches.shape[-1]), kernel.reshape(-1, outputs))
    return product.reshape(-1, height, width, outputs)


@with_forms(cpu=_by_patches, gpu=_by_patches)
def convolve_unpadded(x: Images, kernel: Float[Array, "rows columns inputs outputs"]) -> Images:
    """Unpadded, unstrided cross-correlation."""
    return products.xla_convolution(x, kernel, (1, 1), "VALID", dimension_numbers=_LAYOUT)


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


@with_forms(cpu=_by_banded_matrices)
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
