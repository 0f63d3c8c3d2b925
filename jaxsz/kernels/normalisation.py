"""Batch normalisation, and its fused form with a convolution along time for training."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsz.kernels import batch
from jaxsz.kernels.batch import Channels
from jaxsz.kernels.convolution_1d import Geometry, Kernel, Rows, band_steps, banded, convolve
from jaxsz.kernels.hardware import stored, unfused, unfused_linear, with_forms

Normalised = tuple[Array, Channels, Channels]
"""Values, and the mean and variance that they were normalised by. Those two have no gradient."""


class Affine(NamedTuple):
    """What a batch norm has learnt."""

    scale: Channels
    bias: Channels


def normalise(x: Array, mean: Array, variance: Array, affine: Affine, epsilon: float) -> Array:
    """Standardises by these moments, then scales and shifts."""
    gain = affine.scale * jax.lax.rsqrt(variance + epsilon)
    return (x - mean) * gain + affine.bias


def _by_own_moments(x: Array, affine: Affine, epsilon: float) -> Normalised:
    moments = batch.moments(x)
    return normalise(x, *moments, affine, epsilon), *jax.lax.stop_gradient(moments)


def _keeping_the_input(x: Array, affine: Affine, epsilon: float) -> tuple[Normalised, tuple]:
    result = _by_own_moments(x, affine, epsilon)
    return result, (x, affine.scale, *result[1:])


def _in_two_passes(epsilon: float, kept: tuple, given: Normalised) -> tuple[Array, Affine]:
    """Batch norm's gradient: one pass for the sums of the scale and the bias, and one for `x`."""
    (x, scale, mean, variance), gradient = kept, given[0]
    axes, inverse = tuple(range(x.ndim - 1)), jax.lax.rsqrt(variance + epsilon)
    of_scale, of_bias = (gradient * (x - mean)).sum(axes) * inverse, gradient.sum(axes)
    count = batch.whole_length(len(x)) * math.prod(x.shape[1:-1])
    slope, level = batch.total((of_scale * inverse / count, of_bias / count))
    of_x = (gradient - batch.without_padding(level + slope * (x - mean))) * (scale * inverse)
    return of_x.astype(x.dtype), Affine(of_scale, of_bias)


_with_own_gradient = jax.custom_vjp(_by_own_moments, nondiff_argnums=(2,))
_with_own_gradient.defvjp(_keeping_the_input, _in_two_passes)


@with_forms(gpu=_with_own_gradient)
def batch_normalise(
    x: Float[Array, "*batch channels"], affine: Affine, epsilon: float
) -> Normalised:
    """Batch norm in training, by the moments of the whole batch."""
    return _by_own_moments(x, affine, epsilon)


def _by_shapes(
    x: Rows,
    kernel: Kernel,
    affine: Affine,
    geometry: Geometry,
    epsilon: float,
    then: Callable[[Array], Array],
) -> Normalised:
    if x.shape[-1] == 1 and geometry.length(x.shape[1]) % band_steps(geometry) == 0:
        y, mean, variance = _folded(x, kernel, affine, geometry, epsilon)
        return then(y).reshape(len(x), -1, y.shape[-1]), mean, variance
    # Time comes first, as it does in a product of spectra.
    y, mean, variance = _in_few_passes(
        convolve(x, kernel, geometry).swapaxes(0, 1), affine, epsilon
    )
    return then(y.swapaxes(0, 1)), mean, variance


@with_forms(cpu=_by_shapes)
def convolve_and_normalise(
    x: Rows,
    kernel: Kernel,
    affine: Affine,
    geometry: Geometry,
    epsilon: float,
    then: Callable[[Array], Array],
) -> Normalised:
    """A convolution along time, batch norm by the batch's moments, and an elementwise function."""
    y, mean, variance = batch_normalise(convolve(x, kernel, geometry), affine, epsilon)
    return then(y), mean, variance


def _folded(
    x: Rows, kernel: Kernel, affine: Affine, geometry: Geometry, epsilon: float
) -> Normalised:
    """For a single channel, the moments of the output follow from those of its patches.

    The batch norm then becomes part of the weights. The output is many times larger than the
    patches, and no pass goes over it in either direction. The variance is a difference of large
    numbers if the filter stops most of the signal: at 30 dB, rounding changes it by under 0.1 %.
    """
    patches, bands = banded(x, kernel, geometry)
    patches = stored(patches).reshape(-1, len(bands))
    squares = jnp.einsum("mk,mn->kn", batch.without_padding(patches), patches)
    squares = batch.total(squares) / batch.whole_length(len(patches))
    mean = jnp.tensordot(batch.mean(patches), bands, 1).mean(0)
    power = (bands * jnp.tensordot(squares, bands, 1)).sum(0).mean(0)
    variance = jnp.maximum(power - mean**2, 0)
    gain = affine.scale * jax.lax.rsqrt(variance + epsilon)
    y = unfused_linear(partial(jnp.tensordot, axes=1), patches, bands * gain[None, None])
    y += (affine.bias - mean * gain)[None, None]
    return y, *jax.lax.stop_gradient((mean, variance))


def _real(x: Float[Array, "steps rows channels"]) -> Float[Array, "steps rows channels"]:
    return batch.without_padding(x.swapaxes(0, 1)).swapaxes(0, 1)


def _mean(total: Channels, x: Float[Array, "steps rows channels"]) -> Channels:
    return batch.total(total) / (len(x) * batch.whole_length(x.shape[1]))


def _sum(term: Callable[..., Array], *arrays: Array) -> Channels:
    """The sum of `term(*arrays)` over steps and rows, in one pass that never stores the terms."""
    return unfused(lambda *arrays: term(*arrays).sum((0, 1)), *arrays)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _in_few_passes(
    x: Float[Array, "steps rows channels"], affine: Affine, epsilon: float
) -> Normalised:
    """Batch norm by the batch's moments, with two reductions forwards and two for the gradient."""
    mean = _mean(_sum(_real, x), x)
    variance = _mean(_sum(lambda x, mean: _real(jnp.square(x - mean)), x, mean), x)
    return normalise(x, mean, variance, affine, epsilon), mean, variance


def _forwards(x: Array, affine: Affine, epsilon: float) -> tuple[Normalised, tuple[Array, ...]]:
    y, mean, variance = _in_few_passes(x, affine, epsilon)
    return (y, mean, variance), (x, affine.scale, mean, variance)


def _backwards(epsilon: float, kept: tuple[Array, ...], given: Normalised) -> tuple[Array, Affine]:
    (x, scale, mean, variance), gradient = kept, given[0]
    inverse = jax.lax.rsqrt(variance + epsilon)
    of_bias = _sum(lambda gradient: gradient, gradient)
    of_scale = _sum(lambda gradient, x, mean: gradient * (x - mean), gradient, x, mean) * inverse

    def of_x(
        gradient: Array, x: Array, mean: Array, level: Array, slope: Array, gain: Array
    ) -> Array:
        return (gradient - _real(level + slope * (x - mean))) * gain

    numbers = mean, _mean(of_bias, x), _mean(of_scale, x) * inverse, scale * inverse
    return unfused(of_x, gradient, x, *numbers), Affine(of_scale, of_bias)


_in_few_passes.defvjp(_forwards, _backwards)
