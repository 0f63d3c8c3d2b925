"""A CPU's form of a dense block: loops over its layers, whose bodies compile once.

The layers write into one buffer, in which every channel is standardised. A scale and bias of zero
hide a channel from a layer, so the layers of a group read the same channels and share their code.
XLA:CPU vectorises a pass over the pixels only if the values for each channel come ready-made, so
whatever computes those is `unfused`.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxsz.kernels import batch, winograd
from jaxsz.kernels.convolution_2d import Images, convolve, mix, padded_to
from jaxsz.kernels.hardware import unfused

EPSILON = 1e-5
_SIDE_FORWARDS, _SIDE_BACKWARDS = 56, 112
"""Divided by the image's height, these give the layers in a group. Reading zeros costs most on
large images, and a group of the backward pass takes longest to compile."""
_FEWEST_TILES = 32
"""With fewer tiles, transforming a kernel costs more than Winograd's algorithm saves."""

Activation = Callable[[Array], Array]
"""Any function that acts on each value alone, and has no parameters."""
Dropout = Callable[[Array, Key[Array, ""]], Array]
"""Multiplies by a mask that depends on the key alone."""
Affine = Float[Array, "2 channels"]
"""The scale and the bias of a batch norm."""
Moments = Float[Array, "2 channels"]
"""The mean and the variance of a batch norm's input."""


class Layers(NamedTuple):
    """A block's bottleneck layers, stacked along a first axis that the shapes leave out."""

    offset: Int[Array, ""]
    """The position in the buffer of the layer's new channels."""
    affine: Affine
    squeeze: Float[Array, "width bottleneck"]
    inner_moments: Moments
    inner_affine: Affine
    kernel: Float[Array, "3 3 bottleneck growth"]
    new_moments: Moments


Found = tuple[Moments, Moments]
"""The moments by which a layer standardised its bottleneck and its new channels."""
Keys = Key[Array, "layers"] | None
"""For dropout in training. `None` in inference."""
_Pixels = Float[Array, "batch*height*width channels"]
_Kept = tuple[Images, _Pixels, Layers, Keys, Found, Float[Array, "layers pixels bottleneck"]]


def activate(standardised: Images, affine: Affine, activation: Activation) -> Images:
    """Applies a batch norm's scale and bias, and then the activation."""
    return activation(standardised * affine[0] + affine[1])


def _groups(layers: Layers, size: int) -> list[tuple[range, int]]:
    """Even groups of up to `size` layers, each with the number of channels that it reads."""
    depth, growth, width = len(layers.offset), layers.kernel.shape[-1], layers.affine.shape[-1]
    count = math.ceil(depth / max(1, size))
    ends = itertools.pairwise(depth * index // count for index in range(count + 1))
    return [(range(start, stop), width - (depth - stop + 1) * growth) for start, stop in ends]


def _own_channels(buffer: Array, layer: Layers) -> Array:
    return jax.lax.dynamic_slice_in_dim(buffer, layer.offset, layer.kernel.shape[-1], axis=-1)


def _with_channels(buffer: Array, layer: Layers, x: Array) -> Array:
    # Added, not assigned: a layer that is only padding has offset 0 and must leave no trace.
    x += _own_channels(buffer, layer)
    return jax.lax.dynamic_update_slice_in_dim(buffer, x, layer.offset, axis=-1)


def _forwards(
    dropout: Dropout,
    activation: Activation,
    x: Images,
    layers: Layers,
    keys: Keys,
    keep: bool,
) -> tuple[tuple[Images, Found], _Kept]:
    """One loop, in which only the 1×1 convolution has a branch for each group.

    No layer changes what an earlier one read, so the gradient needs only the final buffer and the
    standardised bottlenecks.
    """
    shape, training = x.shape[:3], keys is not None
    groups = _groups(layers, _SIDE_FORWARDS // shape[1])
    by_winograd = training or len(x) * math.prod(winograd.count_tiles(*shape[1:])) >= _FEWEST_TILES

    def squeeze(width: int, buffer: _Pixels, index: Array) -> _Pixels:
        read = activate(buffer[:, :width], _at(layers.affine, index, 2, width), activation)
        return mix(read, _at(layers.squeeze, index, width))

    def moments(x: _Pixels, running: Moments) -> Moments:
        return jnp.stack(batch.moments(x)) if training else running

    def step(buffer: _Pixels, inputs: tuple) -> tuple[_Pixels, tuple]:
        index, branch, layer, key = inputs
        x = jax.lax.switch(branch, [partial(squeeze, width) for _, width in groups], buffer, index)
        inner = moments(x, layer.inner_moments)
        bottleneck = _standardised(x, inner) if keep else None
        affine = unfused(_folded, inner, layer.inner_affine)
        before, x = partial(activate, affine=affine, activation=activation), x.reshape(*shape, -1)
        if by_winograd:
            x = winograd.convolve(before, x, layer.kernel)
        else:
            x = convolve(before(x), layer.kernel)
        x = x.reshape(len(buffer), -1)
        x = dropout(x, key) if training else x
        new = moments(x, layer.new_moments)
        return _with_channels(buffer, layer, _standardised(x, new)), ((inner, new), bottleneck)

    buffer = padded_to(x, (*shape, layers.affine.shape[-1])).reshape(math.prod(shape), -1)
    branches = np.repeat(np.arange(len(groups)), [len(group) for group, _ in groups])
    inputs = np.arange(len(branches)), branches, layers, keys
    filled, (found, bottlenecks) = jax.lax.scan(step, buffer, inputs)
    return (filled.reshape(*shape, -1), found), (x, filled, layers, keys, found, bottlenecks)


def _backwards(
    dropout: Dropout, activation: Activation, kept: _Kept, gradients: tuple[Images, Found]
) -> tuple[Images, Layers, None]:
    """The gradient of `_forwards`.

    Each group has a loop of its own, because a branch that changed the buffer's gradient would copy
    it.
    """
    given, filled, layers, keys, found, bottlenecks = kept
    shape, training = given.shape[:3], keys is not None

    def before_activation(gradient: _Pixels, x: _Pixels, affine: Affine) -> _Pixels:
        return jax.vjp(activation, x * affine[0] + affine[1])[1](gradient.reshape(x.shape))[0]

    def step(read: _Pixels, of_buffer: _Pixels, index: Array) -> tuple[_Pixels, Layers]:
        layer, key, (inner, new) = jax.tree.map(itemgetter(index), (layers, keys, found))
        of_x, x = _own_channels(of_buffer, layer), _own_channels(filled, layer)
        of_x = _unstandardise(of_x, x, _sums(of_x, x) * training, _gain(new))
        of_x = (dropout(of_x, key) if training else of_x).reshape(*shape, -1)

        x, affine = _at(bottlenecks, index), _at(layers.inner_affine, index)
        before = partial(activate, affine=affine, activation=activation)
        of_x, of_kernel = winograd.gradients(before, x.reshape(*shape, -1), layer.kernel, of_x)
        of_x = before_activation(of_x, x, affine)
        of_inner_affine = _sums(of_x, x)
        of_x = _unstandardise(of_x, x, of_inner_affine * training, affine[0] * _gain(inner))

        # Both gradients of a product are products. XLA:CPU runs them fastest this way round.
        width = read.shape[1]
        affine, squeeze = _at(layers.affine, index, 2, width), _at(layers.squeeze, index, width)
        of_x, transposed = jax.vjp(partial(mix, of_x), squeeze.T)
        (of_squeeze,) = transposed(activate(read, affine, activation))
        of_x = before_activation(of_x, read, affine)
        of_layer = jax.tree.map(lambda _: None, layer)._replace(
            affine=_sums(of_x, read),
            squeeze=of_squeeze.T,
            inner_affine=of_inner_affine,
            kernel=of_kernel,
        )
        return of_buffer + padded_to(of_x * affine[0], of_buffer.shape), of_layer

    of_buffer, of_groups = gradients[0].reshape(filled.shape), []
    for group, width in reversed(_groups(layers, _SIDE_BACKWARDS // shape[1])):
        of_buffer = of_buffer[:, : width + layers.kernel.shape[-1]]
        own_step = partial(step, filled[:, :width])
        of_buffer, of_group = jax.lax.scan(own_step, of_buffer, np.array(group), reverse=True)
        of_groups.append(of_group)

    def joined(whole: Array, *parts: Array | None) -> Array | None:
        padded = [padded_to(x, (len(x), *whole.shape[1:])) for x in parts if x is not None]
        return jnp.concatenate(padded) if padded else None

    of_layers = jax.tree.map(joined, layers, *reversed(of_groups))
    return of_buffer[:, : given.shape[-1]].reshape(given.shape), of_layers, None


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def fill(
    dropout: Dropout, activation: Activation, x: Images, layers: Layers, keys: Keys
) -> tuple[Images, Found]:
    """Appends the channels of all a block's layers to its standardised input."""
    return _forwards(dropout, activation, x, layers, keys, keep=False)[0]


fill.defvjp(partial(_forwards, keep=True), _backwards)


def _at(stack: Array, index: Array, *lengths: int) -> Array:
    """`stack[index]`, cut to `lengths` along its first axes."""
    shape = (*lengths, *stack.shape[1 + len(lengths) :])
    start: list = [index, *[0] * len(shape)]
    return unfused(lambda x: jax.lax.dynamic_slice(x, start, (1, *shape))[0], stack)


def _gain(moments: Moments) -> Float[Array, " channels"]:
    return jax.lax.rsqrt(moments[1] + EPSILON)


def _folded(moments: Moments, affine: Affine) -> Affine:
    """A whole batch norm as one scale and one bias."""
    gain = affine[0] * _gain(moments)
    return jnp.stack([gain, affine[1] - moments[0] * gain])


def _standardised(x: _Pixels, moments: Moments) -> _Pixels:
    gain, shift = unfused(_folded, moments, jnp.array([[1.0], [0.0]]))
    return x * gain + shift


def _sums(gradient: _Pixels, standardised: _Pixels) -> Affine:
    """The gradients of a scale and a bias, from the gradient of their result."""
    # Under a `vmap` of one fold, XLA:CPU takes 15 times as long to sum an elementwise product.
    return jnp.stack([jnp.einsum("pc,pc->c", gradient, standardised), gradient.sum(0)])


def _unstandardise(gradient: _Pixels, standardised: _Pixels, sums: Affine, gain: Array) -> _Pixels:
    """Takes a gradient back through `_standardised`. `sums` are zero if its moments were fixed."""
    along, mean = batch.total(sums) / batch.whole_length(len(gradient))
    return unfused(
        lambda x: batch.without_padding(x - mean - standardised * along) * gain, gradient
    )
