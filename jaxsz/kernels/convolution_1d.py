"""Convolution along time, in the form that is fastest for its shapes and the hardware.

All forms compute the same cross-correlation, up to rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products
from jaxsz.kernels.hardware import stored, unfused_linear, with_forms
from jaxsz.kernels.stock_convolution import by_taps

Rows = Float[Array, "rows steps channels"]
Kernel = Float[Array, "width inputs outputs"]

_STORE_COST = 28
"""Storing a value and reading it back takes about as long as this many multiplications."""
_READ_COST = 6
"""Reading a weight that was prepared in advance takes as long as this many multiplications."""
_BLOCK = 16
"""The samples in a vector register."""
_LONG_TRANSFORM = 32
"""Transforms of this many steps or more take their input in bfloat16. Shorter ones gain nothing."""
_NARROW = 128
_FEW_ROWS = 32
"""Up to this many rows, as in one window, reading the weights takes as long as the product."""


class Geometry(NamedTuple):
    """Where a kernel's taps fall. The padding is zeros, on each side."""

    width: int
    stride: int
    padding: int
    dilation: int = 1

    def length(self, steps: int) -> int:
        """The number of output steps."""
        reach = self.dilation * (self.width - 1) + 1
        return (steps + 2 * self.padding - reach) // self.stride + 1


def _by_shapes(x: Rows, kernel: Kernel, geometry: Geometry, training: bool = True) -> Rows:
    if geometry.width == 1:
        return _pointwise(x, kernel, geometry)
    if _fourier_pays(x.shape, kernel.shape[-1], geometry, training):
        return by_fourier(x, kernel, geometry)
    if x.shape[-1] == 1:
        return by_bands(x, kernel, geometry)
    # XLA:CPU is up to 30 times slower on a signal that is shorter than the kernel.
    if x.shape[1] < geometry.width:
        return by_patches(x, kernel, geometry)
    return by_xla(x, kernel, geometry)


def _on_gpu(x: Rows, kernel: Kernel, geometry: Geometry, training: bool = True) -> Rows:
    """One input channel leaves most of a tensor core idle, so bands take that case.

    As for images, a product never reads a strided slice.
    """
    if geometry.width == geometry.stride == 1:
        return _pointwise(x, kernel, geometry)
    return (by_bands if x.shape[-1] == 1 else by_xla)(x, kernel, geometry)


@with_forms(cpu=_by_shapes, gpu=_on_gpu)
def convolve(x: Rows, kernel: Kernel, geometry: Geometry, training: bool = True) -> Rows:
    """Cross-correlates each row with `kernel`.

    `training` only guides the choice of form: in inference a kernel is transformed once, in
    advance.
    """
    return (_pointwise if geometry.width == 1 else by_xla)(x, kernel, geometry)


def _by_shifts(x: Rows, kernel: Float[Array, "width 1 channels"], geometry: Geometry) -> Rows:
    padding = [(geometry.padding, geometry.padding)]
    return by_taps(x, kernel, (geometry.stride,), padding, (geometry.dilation,))


@with_forms(cpu=_by_shifts, gpu=_by_shifts)
def convolve_depthwise(
    x: Rows, kernel: Float[Array, "width 1 channels"], geometry: Geometry
) -> Rows:
    """Filters each channel on its own."""
    return by_xla(x, kernel, geometry, groups=x.shape[-1])


def _pointwise(x: Rows, kernel: Kernel, geometry: Geometry) -> Rows:
    return products.matmul(x[:, :: geometry.stride], kernel[0])


def by_xla(x: Rows, kernel: Kernel, geometry: Geometry, groups: int = 1) -> Rows:
    """XLA's convolution."""
    return products.xla_convolution(
        x,
        kernel,
        (geometry.stride,),
        [(geometry.padding, geometry.padding)],
        rhs_dilation=(geometry.dilation,),
        dimension_numbers=("NWC", "WIO", "NWC"),
        feature_group_count=groups,
    )


def by_patches(x: Rows, kernel: Kernel, geometry: Geometry) -> Rows:
    """One matrix product with a copy of every patch, for few steps."""
    length = geometry.length(x.shape[1])
    taps = geometry.stride * np.arange(length)[:, None] + geometry.dilation * np.arange(len(kernel))
    padded = jnp.pad(x, ((0, 0), (geometry.padding, geometry.padding), (0, 0)))
    patches = padded.at[:, taps].get(mode="promise_in_bounds").reshape(len(x) * length, -1)
    return products.matmul(patches, kernel.reshape(-1, kernel.shape[-1])).reshape(
        len(x), length, -1
    )


def by_bands(x: Rows, kernel: Kernel, geometry: Geometry) -> Rows:
    """For a single channel: patches of whole blocks, each of which gives several steps at once."""
    patches, bands = banded(x, kernel, geometry)
    y = products.matmul(patches, bands.reshape(len(bands), -1))
    return y.reshape(len(x), -1, kernel.shape[-1])[:, : geometry.length(x.shape[1])]


def band_steps(geometry: Geometry) -> int:
    """The output steps that one of `banded`'s patches gives."""
    return -(-_BLOCK // geometry.stride)


def banded(
    x: Rows, kernel: Kernel, geometry: Geometry
) -> tuple[Float[Array, "rows blocks samples"], Float[Array, "samples steps outputs"]]:
    """Patches of a single channel, and the kernel as a banded matrix for them.

    The patches start at whole blocks, which are copied as vectors, unlike single samples.
    """
    width, stride, padding, dilation = geometry
    length, group = geometry.length(x.shape[1]), band_steps(geometry)
    block, count, reach = group * stride, -(-length // group), dilation * (width - 1) + 1
    spanned = -(-(reach + block - stride) // block)
    after = (count + spanned - 1) * block - padding - x.shape[1]
    blocks = jax.lax.pad(x[..., 0], 0.0, [(0, 0, 0), (padding, after, 0)]).reshape(
        len(x), -1, block
    )
    patches = jnp.concatenate([blocks[:, i : i + count] for i in range(spanned)], axis=-1)
    shifted = [
        jax.lax.pad(
            kernel[:, 0], 0.0, [(at, spanned * block - reach - at, dilation - 1), (0, 0, 0)]
        )
        for at in range(0, block, stride)
    ]
    return patches, jnp.stack(shifted, axis=1)


def by_fourier(x: Rows, kernel: Kernel, geometry: Geometry) -> Rows:
    """A product of spectra. For 21 taps on 50 steps it needs a quarter of the multiplications.

    The samples within a stride become channels, which leaves a convolution of stride 1. Its
    transforms are short, so they are matrix products too, and so are all the gradients.
    """
    rows, steps, inputs = x.shape
    stride, length = geometry.stride, geometry.length(steps)
    blocks, lags, points = _polyphase(steps, geometry)
    x = jnp.pad(x, ((0, 0), (0, blocks * stride - steps), (0, 0))).reshape(rows, blocks, stride, -1)
    before = -lags.start * stride - geometry.padding
    kernel = jnp.pad(kernel, ((before, len(lags) * stride - before - len(kernel)), (0, 0), (0, 0)))
    kernel = kernel.reshape(len(lags), stride * inputs, -1)
    of_signal, of_kernel, inverse = _real_transforms(points, range(blocks), lags, range(length))
    if products.in_bfloat16() and blocks >= _LONG_TRANSFORM:
        x = x.astype(jnp.bfloat16)
    spectra = _along_first(of_signal, x.swapaxes(0, 1)).reshape(len(of_signal), rows, -1)
    weights = _along_first(of_kernel, kernel)
    parts, rest = divmod(weights.shape[-1], _NARROW)
    if products.in_bfloat16() and rows <= _FEW_ROWS and parts > 1 and not rest:
        y = _along_first(inverse.T, _in_narrow_parts(spectra, weights))
        return stored(y.swapaxes(1, 2)).reshape(length, rows, -1).swapaxes(0, 1)
    return _along_first(inverse.T, products.matmul(spectra, weights)).swapaxes(0, 1)


def _in_narrow_parts(
    x: Float[Array, "bins rows inputs"], weights: Float[Array, "bins inputs outputs"]
) -> Float[Array, "bins parts rows narrow"]:
    """`x @ weights` in parts of 128 outputs.

    XLA:CPU repacks bfloat16 weights in every call, and reads a narrow matrix sequentially to do so.
    """
    bins, rows, inputs = x.shape
    parts = weights.reshape(bins, inputs, -1, _NARROW).swapaxes(1, 2)
    copies = jnp.broadcast_to(x.astype(jnp.bfloat16)[:, None], (*parts.shape[:2], rows, inputs))
    y = products.matmul(copies.reshape(-1, rows, inputs), parts.reshape(-1, inputs, _NARROW))
    return y.reshape(bins, -1, rows, _NARROW)


def _along_first(matrix: np.ndarray, x: Float[Array, "n *rest"]) -> Float[Array, "m *rest"]:
    def transform(x: Array) -> Array:
        return products.product(jnp.asarray(matrix, x.dtype), x.reshape(len(x), -1)).reshape(
            -1, *x.shape[1:]
        )

    # The loop that makes `x` would take the first reshape in, and no longer be vectorised.
    return unfused_linear(transform, x)


def _polyphase(steps: int, geometry: Geometry) -> tuple[int, range, int]:
    """In units of the stride: input length, kernel lags, and the shortest period that is safe.

    Both ends wrap around into the same zeros, so the period needs the padding only once.
    """
    width, stride, padding, _ = geometry
    blocks = -(-steps // stride)
    lags = range(-padding // stride, (width - 1 - padding) // stride + 1)
    return blocks, lags, max(blocks - lags[0], geometry.length(steps) + lags[-1])


def _real_transforms(points: int, inputs: range, lags: range, outputs: range) -> list[np.ndarray]:
    """Matrices S, K and I such that the circular correlation of x with k is Iᵀ (Sx · Kk).

    A complex product (a + ib)(c + id) takes three real ones: ac, bd and (a + b)(c + d). The
    bins at 0 and at the Nyquist frequency are real and take only the first.
    """
    bins = np.arange(points // 2 + 1)
    is_complex = 2 * bins % points != 0
    (a, b), (c, d), (cos, sin) = (
        (np.cos(angle), np.sin(angle))
        for times in (-np.array(inputs), lags, outputs)
        for angle in [2 * np.pi * np.outer(bins, times) / points]
    )
    weight = (1 + is_complex[:, None]) / points
    return [
        np.vstack([first, second[is_complex], third[is_complex]], dtype=np.float32)
        for first, second, third in (
            (a, b, a + b),
            (c, d, c + d),
            (weight * (cos + sin), weight * (sin - cos), -weight * sin),
        )
    ]


def _fourier_pays(shape: tuple[int, ...], outputs: int, geometry: Geometry, training: bool) -> bool:
    rows, steps, channels = shape
    blocks, lags, points = _polyphase(steps, geometry)
    length, inputs = geometry.length(steps), channels * geometry.stride
    per_row = inputs * (blocks + _STORE_COST) + inputs * outputs + outputs * (length + _STORE_COST)
    per_weight = len(lags) + _STORE_COST if training else _READ_COST
    fourier = 1.5 * points * (rows * per_row + inputs * outputs * per_weight)
    return geometry.dilation == 1 and fourier < rows * length * geometry.width * channels * outputs
