"""A dense block (Huang et al. 2017): its packed weights, and its layers on each kind of hardware.

The plain form is the paper's, in which each layer normalises all the channels that it reads. Every
batch norm that reads a channel finds the same mean and variance. So the tuned forms standardise a
channel once, as it joins the others, and leave its readers only their scale and bias.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels import batch, dense_loop, normalisation, products
from jaxsz.kernels.convolution_2d import Images, convolve, mix, padded_to
from jaxsz.kernels.dense_loop import EPSILON, Activation, Affine, Dropout, Keys, Moments, activate
from jaxsz.kernels.hardware import with_forms


class Weights(NamedTuple):
    """A block's arrays as they are stored. `reads` is the sum of all its layers' input widths."""

    moments: Float[Array, "2 inputs"]
    affine: Float[Array, "2 reads"]
    squeeze: Float[Array, "reads bottleneck"]
    inner_moments: Float[Array, "layers 2 bottleneck"]
    inner_affine: Float[Array, "layers 2 bottleneck"]
    kernel: Float[Array, "layers 3 3 bottleneck growth"]
    new_moments: Float[Array, "layers 2 growth"]
    exit_affine: Float[Array, "2 outputs"]

    @property
    def widths(self) -> np.ndarray:
        """The number of channels that each layer reads."""
        return self.moments.shape[-1] + self.kernel.shape[-1] * np.arange(len(self.kernel))


class Found(NamedTuple):
    """The moments that a block normalised by, under the names of its running ones."""

    moments: Float[Array, "2 inputs"]
    inner_moments: Float[Array, "layers 2 bottleneck"]
    new_moments: Float[Array, "layers 2 growth"]


Grown = tuple[Images, Found]


class DenseLayers(nnx.Module):
    """The variables of a dense block, in eight arrays however many layers it has.

    Args:
        kernel: Makes a kernel of the shape that its arguments give.
    """

    def __init__(
        self,
        inputs: int,
        depth: int,
        growth: int,
        bottleneck: int,
        kernel: Callable[..., nnx.Param],
    ) -> None:
        self.depth, self.width = depth, inputs + depth * growth
        reads = sum(range(inputs, self.width, growth))
        self.moments, self.affine = initial_moments(inputs), initial_affine(reads)
        self.squeeze = kernel(reads, bottleneck)
        self.inner_moments = initial_moments(bottleneck, depth)
        self.inner_affine = initial_affine(bottleneck, depth)
        self.kernel = kernel(depth, 3, 3, bottleneck, growth)
        self.new_moments = initial_moments(growth, depth)
        self.exit_affine = initial_affine(self.width)

    def weights(self) -> Weights:
        """The variables' arrays."""
        return Weights(*(getattr(self, name)[...] for name in Weights._fields))

    def running(self, found: Found) -> list[tuple[nnx.Variable, Array]]:
        """Each running statistic, with its value in a batch."""
        return [(getattr(self, name), value) for name, value in found._asdict().items()]


def initial_affine(channels: int, *layers: int) -> nnx.Param:
    """A scale of 1 and a bias of 0."""
    return nnx.Param(jnp.broadcast_to(jnp.array([[1.0], [0.0]]), (*layers, 2, channels)))


def initial_moments(channels: int, *layers: int) -> nnx.BatchStat:
    """A mean of 0 and a variance of 1."""
    return nnx.BatchStat(jnp.broadcast_to(jnp.array([[0.0], [1.0]]), (*layers, 2, channels)))


def _standardised(x: Images, running: Moments, training: bool) -> tuple[Images, Moments]:
    mean, variance = batch.moments(x) if training else running
    gain = jax.lax.rsqrt(variance + EPSILON)
    return x * gain - mean * gain, jax.lax.stop_gradient(jnp.stack([mean, variance]))


def _then_scaled(
    x: Images, affine: Affine | None, running: Moments, training: bool
) -> tuple[Images, Moments]:
    x, used = _standardised(x, running, training)
    return x if affine is None else x * affine[0] + affine[1], used


@with_forms(cpu=_then_scaled)
def batch_norm(
    x: Images, affine: Affine | None, running: Moments, training: bool
) -> tuple[Images, Moments]:
    """Normalises by the batch's moments or the running ones, and returns those used.

    Without `affine`, the scale is 1 and the bias 0.
    """
    unit = jnp.ones(x.shape[-1]), jnp.zeros(x.shape[-1])
    learnt = normalisation.Affine(*(unit if affine is None else jnp.unstack(affine)))
    if not training:
        return normalisation.normalise(x, running[0], running[1], learnt, EPSILON), running
    x, *used = normalisation.batch_normalise(x, learnt, EPSILON)
    return x, jnp.stack(used)


class _Layer(NamedTuple):
    """One layer's part of the weights, and its key for dropout in training."""

    affine: Affine
    squeeze: Float[Array, "width bottleneck"]
    inner_moments: Moments
    inner_affine: Affine
    kernel: Float[Array, "3 3 bottleneck growth"]
    new_moments: Moments
    key: Array | None


def _layers(weights: Weights, keys: Keys) -> list[_Layer]:
    ends = np.cumsum(weights.widths)[:-1]
    packed = jnp.split(weights.affine, ends, axis=1), jnp.split(weights.squeeze, ends)
    stacked = weights.inner_moments, weights.inner_affine, weights.kernel, weights.new_moments
    own_keys = [None] * len(weights.kernel) if keys is None else list(keys)
    return [
        _Layer(*each) for each in zip(*packed, *map(jnp.unstack, stacked), own_keys, strict=True)
    ]


def _new_channels(
    x: Images, layer: _Layer, dropout: Dropout, activation: Activation
) -> tuple[Images, Moments]:
    """A layer after its first batch norm: 1×1 convolution, batch norm, 3×3 convolution, dropout."""
    training = layer.key is not None
    x = mix(activation(x), layer.squeeze)
    x, inner = batch_norm(x, layer.inner_affine, layer.inner_moments, training)
    x = convolve(activation(x), layer.kernel)
    return x if layer.key is None else dropout(x, layer.key), inner


def _in_a_loop(
    x: Images, weights: Weights, keys: Keys, dropout: Dropout, activation: Activation
) -> Grown:
    return _filled(dropout, activation, x, _unpacked(weights), keys)


def _at_own_widths(
    x: Images, weights: Weights, keys: Keys, dropout: Dropout, activation: Activation
) -> Grown:
    return _while_alike([x], [weights], [keys], dropout, activation)[0]


@with_forms(cpu=_in_a_loop, gpu=_at_own_widths)
def grow(
    x: Images, weights: Weights, keys: Keys, dropout: Dropout, activation: Activation
) -> Grown:
    """Appends each layer's new channels to `x`, and ends with a batch norm and the activation.

    Args:
        keys: One for each layer in training, and `None` in inference.
    """
    training, inputs, inner = keys is not None, x.shape[-1], []
    running = weights.moments
    for layer in _layers(weights, keys):
        read, _ = batch_norm(x, layer.affine, running, training)
        new, used = _new_channels(read, layer, dropout, activation)
        x, running = jnp.concatenate([x, new], -1), jnp.hstack([running, layer.new_moments])
        inner.append(used)
    x, used = batch_norm(x, weights.exit_affine, running, training)
    of_new = jnp.split(used[:, inputs:], len(inner), axis=1)
    return activation(x), Found(used[:, :inputs], jnp.stack(inner), jnp.stack(of_new))


def _padded_to_one_size(
    xs: Sequence[Images],
    blocks: Sequence[Weights],
    keys: Sequence[Keys],
    dropout: Dropout,
    activation: Activation,
) -> list[Grown]:
    """One loop under `vmap`, which compiles once. Zeros mask the extra layers and channels."""
    inputs = max(x.shape[-1] for x in xs)
    depth, *_, growth = np.max([block.kernel.shape for block in blocks], axis=0)

    def stack(*arrays: Array) -> Array:
        shape = tuple(np.max([x.shape for x in arrays], axis=0))
        return jnp.stack([padded_to(x, shape) for x in arrays])

    members = [(x, _unpacked(b, inputs + depth * growth)) for x, b in zip(xs, blocks, strict=True)]
    # A layer that only pads may have any key.
    all_keys = [k if k is None else k[np.arange(depth) % len(k)] for k in keys]
    x, weights = jax.tree.map(stack, *members)
    stacked_keys = jax.tree.map(lambda *own: jnp.stack(own), *all_keys)
    results = jax.vmap(partial(_filled, dropout, activation))(x, weights, stacked_keys)

    def own(member: int, block: Weights) -> Grown:
        x, found = jax.tree.map(itemgetter(member), results)
        shapes = (getattr(block, name).shape for name in Found._fields)
        cut = (each[tuple(map(slice, shape))] for each, shape in zip(found, shapes, strict=True))
        return x[..., : block.exit_affine.shape[-1]], Found(*cut)

    return [own(member, block) for member, block in enumerate(blocks)]


def _while_alike(
    xs: Sequence[Images],
    blocks: Sequence[Weights],
    keys: Sequence[Keys],
    dropout: Dropout,
    activation: Activation,
) -> list[Grown]:
    """Each layer at its own width. Layers of equal shapes share a `vmap`, so nothing is padded."""
    training, widest = keys[0] is not None, _as_widest(dropout, blocks)
    stored = jnp.bfloat16 if products.stores_bfloat16() else jnp.float32

    def advance(x: Images, layers: list[_Layer]) -> tuple[Images, list[tuple[Moments, Moments]]]:
        found = []
        for layer in layers:
            scale, bias = jnp.unstack(layer.affine)
            new, inner = _new_channels(
                x.astype(jnp.float32) * scale + bias, layer, widest, activation
            )
            new, used = batch_norm(new, None, layer.new_moments, training)
            x = jnp.concatenate([x, new.astype(stored)], axis=-1)
            found.append((inner, used))
        return x, found

    entered = [batch_norm(x, None, b.moments, training) for x, b in zip(xs, blocks, strict=True)]
    maps = [x.astype(stored) for x, _ in entered]
    waiting = [_layers(*member) for member in zip(blocks, keys, strict=True)]
    found: list[list] = [[] for _ in blocks]
    while shapes := {
        m: (maps[m].shape, own[0].kernel.shape) for m, own in enumerate(waiting) if own
    }:
        alike = [member for member, shape in shapes.items() if shape == shapes[min(shapes)]]
        depth = min(len(waiting[member]) for member in alike)
        results = _side_by_side(advance, [(maps[m], waiting[m][:depth]) for m in alike])
        for member, (x, used) in zip(alike, results, strict=True):
            maps[member], waiting[member] = x, waiting[member][depth:]
            found[member] += used
    return [
        (
            activate(x.astype(jnp.float32), block.exit_affine, activation),
            Found(first, *map(jnp.stack, zip(*used, strict=True))),
        )
        for x, block, (_, first), used in zip(maps, blocks, entered, found, strict=True)
    ]


@with_forms(cpu=_padded_to_one_size, gpu=_while_alike)
def grow_together(
    xs: Sequence[Images],
    blocks: Sequence[Weights],
    keys: Sequence[Keys],
    dropout: Dropout,
    activation: Activation,
) -> list[Grown]:
    """`grow` for one block of each member of an ensemble. Their depths and widths may differ.

    Each member's dropout mask is cut from one as wide as the largest growth rate.
    """
    members = zip(xs, blocks, keys, strict=True)
    return [grow(*member, _as_widest(dropout, blocks), activation) for member in members]


def _as_widest(dropout: Dropout, blocks: Sequence[Weights]) -> Dropout:
    growth = max(block.kernel.shape[-1] for block in blocks)
    return lambda x, key: dropout(padded_to(x, (*x.shape[:-1], growth)), key)[..., : x.shape[-1]]


def _side_by_side(function: Callable[..., Any], members: list[tuple]) -> list[Any]:
    """`function(*member)` for each member, under `vmap` if there are several."""
    if len(members) == 1:
        return [function(*members[0])]
    results = jax.vmap(function)(*jax.tree.map(lambda *arrays: jnp.stack(arrays), *members))
    leaves, tree = jax.tree.flatten(results)
    return [jax.tree.unflatten(tree, own) for own in zip(*map(jnp.unstack, leaves), strict=True)]


_Unpacked = tuple[Moments, dense_loop.Layers, Affine]


def _unpacked(weights: Weights, width: int | None = None) -> _Unpacked:
    """The weights for a buffer of `width` channels, with zeros for those that a layer skips."""
    counts, channels = weights.widths[:, None], np.arange(width or weights.exit_affine.shape[-1])
    rows = np.where(channels < counts, counts.cumsum(0) - counts + channels, counts.sum())
    layers = dense_loop.Layers(
        offset=jnp.array(weights.widths),
        affine=jnp.take(weights.affine, rows, axis=1, fill_value=0).swapaxes(0, 1),
        squeeze=jnp.take(weights.squeeze, rows, axis=0, fill_value=0),
        inner_moments=weights.inner_moments,
        inner_affine=weights.inner_affine,
        kernel=weights.kernel,
        new_moments=weights.new_moments,
    )
    return weights.moments, layers, padded_to(weights.exit_affine, (2, len(channels)))


def _filled(
    dropout: Dropout, activation: Activation, x: Images, weights: _Unpacked, keys: Keys
) -> Grown:
    moments, layers, exit_affine = weights
    x, used = _standardised(x, moments, keys is not None)
    x, of_layers = dense_loop.fill(dropout, activation, x, layers, keys)
    return activate(x, exit_affine, activation), Found(used, *of_layers)
