"""A member of SeizureNet: DenseNet-BC (Huang et al. 2017) with an average pool after its stem.

The modules store exactly the network's parameters. `DenseNet.arrays` lays them out for `embed`, a
pure function whose result stays the same when zeros are appended to any axis of its weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels.convolution_2d import Images, convolve
from jaxsz.kernels.dense_block import (
    Affine,
    Layer,
    Moments,
    activate,
    by_layer,
    grow,
    only_inputs,
    standardise,
)
from jaxsz.kernels.pooling import average_pool, mix_and_halve
from jaxsz.models.layers import track_statistics
from jaxsz.models.seizurenet.initial_weights import blank_kernel

ACTIVATION = jax.nn.relu
DECAY = 0.9
_BOTTLENECK = 4


class Size(NamedTuple):
    """The layers of each block, the channels that a layer adds, and the channels of the stem."""

    depths: tuple[int, ...]
    growth: int
    stem: int


class BlockArrays(NamedTuple):
    """A block's weights, from the 1×1 convolution that leads into it, if there is one."""

    transition: Float[Array, "earlier_width inputs"] | None
    moments: Moments
    layers: Layer
    exit_affine: Affine


class Arrays(NamedTuple):
    """A network's weights."""

    stem: Float[Array, "7 7 3 stem"]
    moments: Moments
    affine: Affine
    blocks: list[BlockArrays]


class Block(nnx.Module):
    """The variables of a dense block. `affine` and `squeeze` hold all its layers' end to end."""

    def __init__(self, earlier_width: int | None, inputs: int, depth: int, growth: int) -> None:
        self.offsets = tuple(range(inputs, inputs + depth * growth, growth))
        self.width, bottleneck = inputs + depth * growth, _BOTTLENECK * growth
        self.transition = blank_kernel(earlier_width, inputs) if earlier_width else None
        self.moments = _moments(inputs)
        self.affine = _affine(sum(self.offsets))
        self.squeeze = blank_kernel(sum(self.offsets), bottleneck)
        self.inner_moments = _moments(bottleneck, depth)
        self.inner_affine = _affine(bottleneck, depth)
        self.kernel = blank_kernel(depth, 3, 3, bottleneck, growth)
        self.new_moments = _moments(growth, depth)
        self.exit_affine = _affine(self.width)

    def arrays(self) -> BlockArrays:
        """The weights, with zeros for the channels that a layer does not read."""
        layers = Layer(
            offset=jnp.array(self.offsets),
            affine=by_layer(self.affine[...], 1, self.offsets, self.width).swapaxes(0, 1),
            squeeze=by_layer(self.squeeze[...], 0, self.offsets, self.width),
            inner_moments=self.inner_moments[...],
            inner_affine=self.inner_affine[...],
            kernel=self.kernel[...],
            new_moments=self.new_moments[...],
        )
        transition = None if self.transition is None else self.transition[...]
        return BlockArrays(transition, self.moments[...], layers, self.exit_affine[...])


class DenseNet(nnx.Module):
    """The variables of a network, up to its pooled embedding of `width` channels."""

    def __init__(self, size: Size) -> None:
        self.stem = blank_kernel(7, 7, 3, size.stem)
        self.moments, self.affine = _moments(size.stem), _affine(size.stem)
        blocks = [Block(None, size.stem, size.depths[0], size.growth)]
        for depth in size.depths[1:]:
            blocks.append(Block(blocks[-1].width, blocks[-1].width // 2, depth, size.growth))
        self.blocks, self.width = nnx.List(blocks), blocks[-1].width
        self.batches = nnx.BatchStat(jnp.zeros(()))

    def arrays(self) -> Arrays:
        """The weights as `embed` takes them."""
        blocks = [block.arrays() for block in self.blocks]
        return Arrays(self.stem[...], self.moments[...], self.affine[...], blocks)

    def track(self, found: list[Moments]) -> None:
        """Moves the running moments towards those that `embed` found, as `BatchNorm` does."""
        variables = [self.moments]
        for block in self.blocks:
            variables += [block.moments, block.inner_moments, block.new_moments]
        pairs = (
            (running, padded[tuple(map(slice, running.shape))])
            for running, padded in zip(variables, found, strict=True)
        )
        track_statistics(self.batches, DECAY, pairs)


def embed(
    arrays: Arrays, images: Images, key: Array | None, dropout_rate: float
) -> tuple[Float[Array, "batch width"], list[Moments]]:
    """The pooled last feature map, and the moments used. A `key` means training."""
    training = key is not None
    with jax.named_scope("stem"):
        x, moments = standardise(convolve(images, arrays.stem, stride=2), arrays.moments, training)
        x, found = average_pool(activate(x, arrays.affine, ACTIVATION)), [moments]
        x = only_inputs(x, arrays.blocks[0].layers)
    depths = [len(block.layers.offset) for block in arrays.blocks]
    keys = None if key is None else jax.random.split(key, (len(depths), max(depths)))
    for index, block in enumerate(arrays.blocks):
        with jax.named_scope(f"block_{index}"):
            if block.transition is not None:
                x = mix_and_halve(x, block.transition)
            x, moments = standardise(x, block.moments, training)
            block_keys = None if keys is None else keys[index, : depths[index]]
            x, of_layers = grow(x, block.layers, block_keys, dropout_rate, ACTIVATION)
            x = activate(x, block.exit_affine, ACTIVATION)
        found += [moments, *of_layers]
    return x.mean((1, 2)), found


def _affine(channels: int, *layers: int) -> nnx.Param:
    return nnx.Param(jnp.broadcast_to(jnp.array([[1.0], [0.0]]), (*layers, 2, channels)))


def _moments(channels: int, *layers: int) -> nnx.BatchStat:
    return nnx.BatchStat(jnp.broadcast_to(jnp.array([[0.0], [1.0]]), (*layers, 2, channels)))
