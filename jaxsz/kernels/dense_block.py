"""A dense block (Huang et al. 2017) as a few loops over its layers, each of which compiles once.

The layers of a loop write into one buffer. Every batch norm that reads a channel finds the same
mean and variance, so a channel is standardised once, as it enters the buffer, and its readers keep
only their scale and bias. A scale and bias of zero hide a channel from a layer.

Both forms run the same loops. The plain one leaves their gradient to JAX, and the tuned one has
its own.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, Key

from jaxsz.kernels import batch
from jaxsz.kernels.convolution_2d import Images, convolve_in_loop, mix, padded_to
from jaxsz.kernels.hardware import with_cpu_form
from jaxsz.kernels.hashing import drop

_EPSILON = 1e-5
_LAYERS_IN_LOOP = 6
"""Longer loops compile sooner, but their early layers read more channels that are still zero."""

Activation = Callable[[Array], Array]
"""Any function that acts on each value alone, and has no parameters."""
Affine = Float[Array, "2 channels"]
"""The scale and the bias of a batch norm."""
Moments = Float[Array, "2 channels"]
"""The mean and the variance of a batch norm's input."""


class Layer(NamedTuple):
    """A bottleneck layer. A block's layers are stacked along a first axis."""

    offset: Int[Array, ""]
    """Where in the buffer its new channels go."""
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
_Kept = tuple[Images, Layer, Keys, Found, Images]


def standardise(x: Images, running: Moments, training: bool) -> tuple[Images, Moments]:
    """Standardises by the batch's moments or the running ones, and returns those used."""
    mean, variance = batch.moments(x) if training else running
    used = jax.lax.stop_gradient(jnp.stack([mean, variance]))
    gain = jax.lax.rsqrt(variance + _EPSILON)
    return x * gain - mean * gain, used


def activate(standardised: Images, affine: Affine, activation: Activation = jax.nn.relu) -> Images:
    """The rest of a batch norm, and the activation."""
    return activation(standardised * affine[0] + affine[1])


def by_layer(weights: Array, axis: int, offsets: tuple[int, ...], width: int) -> Array:
    """Splits an axis on which the layers' `offsets` inputs lie end to end into layers × `width`.

    A layer has zeros for the channels that it does not read.
    """
    counts, channels = np.array(offsets)[:, None], np.arange(width)
    rows = np.where(channels < counts, counts.cumsum(0) - counts + channels, counts.sum())
    return jnp.take(weights, rows, axis=axis, fill_value=0)


def only_inputs(x: Images, layers: Layer) -> Images:
    """Zeroes the channels that only pad a block's input, where its first layers will write.

    They are zeros already unless they come from an activation that is not 0 at 0.
    """
    return jnp.where(np.arange(x.shape[-1]) < layers.offset[0], x, 0)


def _grow_with_own_gradient(
    x: Images, layers: Layer, keys: Keys, dropout_rate: float, activation: Activation = jax.nn.relu
) -> tuple[Images, Found]:
    return _in_loops(partial(_fill, dropout_rate, activation), x, layers, keys)


@with_cpu_form(_grow_with_own_gradient)
def grow(
    x: Images, layers: Layer, keys: Keys, dropout_rate: float, activation: Activation = jax.nn.relu
) -> tuple[Images, Found]:
    """Appends the channels of all a block's layers to its standardised input."""
    # Left to itself, `scan` would keep several copies of the buffer for every layer. This keeps one
    # for each loop, and the results of the convolutions, from which the rest is cheap to recompute.
    recomputed = partial(jax.checkpoint, policy=jax.checkpoint_policies.dots_saveable)

    def step(buffer: Images, inputs: tuple[Layer, Array | None]) -> tuple[Images, Found]:
        buffer, (found, _) = _add_layer(dropout_rate, activation, buffer, inputs)
        return buffer, found

    def fill(buffer: Images, layers: Layer, keys: Keys) -> tuple[Images, Found]:
        body = step if keys is None else recomputed(step, prevent_cse=False)
        return jax.lax.scan(body, buffer, (layers, keys))

    return _in_loops(fill if keys is None else recomputed(fill), x, layers, keys)


def _in_loops(
    fill: Callable[[Images, Layer, Keys], tuple[Images, Found]],
    x: Images,
    layers: Layer,
    keys: Keys,
) -> tuple[Images, Found]:
    """`fill` adds a few layers' channels to a buffer that holds their input, followed by zeros."""
    depth, growth, found = len(layers.offset), layers.kernel.shape[-1], []
    for start in range(0, depth, _LAYERS_IN_LOOP):
        stop = min(depth, start + _LAYERS_IN_LOOP)
        own, own_keys = jax.tree.map(itemgetter(slice(start, stop)), (layers, keys))
        read = layers.affine.shape[-1] - (depth - stop + 1) * growth
        own = own._replace(affine=own.affine[..., :read], squeeze=own.squeeze[:, :read])
        x, of_loop = fill(padded_to(x, (*x.shape[:3], read + growth)), own, own_keys)
        found.append(of_loop)
    return x, jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


def _add_layer(
    dropout_rate: float, activation: Activation, buffer: Images, inputs: tuple[Layer, Array | None]
) -> tuple[Images, tuple[Found, Images]]:
    """The buffer with one more layer's channels, the moments used, and the layer's bottleneck."""
    layer, key = inputs
    training = key is not None
    x = mix(activate(buffer[..., : len(layer.squeeze)], layer.affine, activation), layer.squeeze)
    bottleneck, inner = standardise(x, layer.inner_moments, training)
    x = convolve_in_loop(activate(bottleneck, layer.inner_affine, activation), layer.kernel)
    x, new = standardise(_dropped(x, dropout_rate, key), layer.new_moments, training)
    # Added, not assigned: a layer that is only padding has offset 0 and must leave no trace.
    x += _own_channels(buffer, layer)
    buffer = jax.lax.dynamic_update_slice_in_dim(buffer, x, layer.offset, axis=3)
    return buffer, ((inner, new), bottleneck)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _fill(
    dropout_rate: float, activation: Activation, buffer: Images, layers: Layer, keys: Keys
) -> tuple[Images, Found]:
    """A loop whose gradient needs only the final buffer and the bottlenecks.

    That is enough because no layer changes what an earlier one read.
    """
    return _fill_and_keep(dropout_rate, activation, buffer, layers, keys)[0]


def _fill_and_keep(
    dropout_rate: float, activation: Activation, buffer: Images, layers: Layer, keys: Keys
) -> tuple[tuple[Images, Found], _Kept]:
    step: Callable[..., Any] = partial(_add_layer, dropout_rate, activation)
    filled, (found, bottlenecks) = jax.lax.scan(step, buffer, (layers, keys))
    return (filled, found), (filled, layers, keys, found, bottlenecks)


def _fill_backwards(
    dropout_rate: float, activation: Activation, kept: _Kept, gradients: tuple[Images, Found]
) -> tuple[Images, Layer, None]:
    filled, layers, keys, *per_layer = kept

    def step(of_buffer: Images, inputs: tuple) -> tuple[Images, Layer]:
        (layer, key, (inner, new), bottleneck), training = inputs, keys is not None
        of_x, x = _own_channels(of_buffer, layer), _own_channels(filled, layer)
        of_x = _unstandardise(of_x, x, _sums(of_x, x) * training, new)
        of_x = _dropped(of_x, dropout_rate, key)

        x, back = _activate_with_gradient(bottleneck, layer.inner_affine, activation)
        of_x, of_kernel = jax.vjp(convolve_in_loop, x, layer.kernel)[1](of_x)
        of_x = back(of_x)
        of_inner_affine, scale = _sums(of_x, bottleneck), layer.inner_affine[0]
        of_x = scale * _unstandardise(of_x, bottleneck, of_inner_affine * training, inner)

        read = filled[..., : len(layer.squeeze)]
        x, back = _activate_with_gradient(read, layer.affine, activation)
        of_x, of_squeeze = jax.vjp(mix, x, layer.squeeze)[1](of_x)
        of_x = back(of_x)
        of_layer = jax.tree.map(lambda _: None, layer)._replace(
            affine=_sums(of_x, read),
            squeeze=of_squeeze,
            inner_affine=of_inner_affine,
            kernel=of_kernel,
        )
        return of_buffer + padded_to(of_x * layer.affine[0], of_buffer.shape), of_layer

    return *jax.lax.scan(step, gradients[0], (layers, keys, *per_layer), reverse=True), None


_fill.defvjp(_fill_and_keep, _fill_backwards)


def _activate_with_gradient(
    standardised: Images, affine: Affine, activation: Activation
) -> tuple[Images, Callable[[Images], Images]]:
    """`activate`, and the function that takes a gradient back through the activation alone."""
    x, pull_back = jax.vjp(activation, standardised * affine[0] + affine[1])
    return x, lambda gradient: pull_back(gradient)[0]


def _own_channels(buffer: Images, layer: Layer) -> Images:
    return jax.lax.dynamic_slice_in_dim(buffer, layer.offset, layer.kernel.shape[-1], axis=3)


def _dropped(x: Images, rate: float, key: Array | None) -> Images:
    return x if key is None or rate == 0 else drop(x, rate, nnx.Rngs(key).dropout())


def _sums(gradient: Images, standardised: Images) -> Affine:
    """The gradient of a scale and a bias, from that of their result."""
    return jnp.stack([(gradient * standardised).sum((0, 1, 2)), gradient.sum((0, 1, 2))])


def _unstandardise(gradient: Images, standardised: Images, sums: Affine, used: Moments) -> Images:
    """Takes a gradient back through `standardise`. `sums` are zero if its moments were fixed."""
    count = batch.whole_length(gradient.size // gradient.shape[-1])
    along, mean = batch.total(sums) / count
    centred = batch.without_padding(gradient - mean - standardised * along)
    return centred * jax.lax.rsqrt(used[1] + _EPSILON)
