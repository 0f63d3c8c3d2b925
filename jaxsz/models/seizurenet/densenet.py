"""A member of SeizureNet: DenseNet-BC (Huang et al. 2017) with an average pool after its stem."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Key

from jaxsz.kernels import hashing
from jaxsz.kernels.convolution_2d import Images, convolve
from jaxsz.kernels.dense_block import (
    DenseLayers,
    Found,
    batch_norm,
    grow,
    grow_together,
    initial_affine,
    initial_moments,
)
from jaxsz.kernels.pooling import average_pool, mix_and_halve
from jaxsz.models.layers import track_statistics
from jaxsz.models.seizurenet.initial_weights import blank_kernel

ACTIVATION = jax.nn.relu
DECAY = 0.9
_BOTTLENECK = 4

Embedding = Float[Array, "batch width"]


class Size(NamedTuple):
    """The layers of each block, the channels that a layer adds, and the channels of the stem."""

    depths: tuple[int, ...]
    growth: int
    stem: int


class Block(DenseLayers):
    """A dense block. Each but the first starts with a transition, which halves its input."""

    def __init__(self, channels: int, depth: int, growth: int, *, is_first: bool) -> None:
        inputs = channels if is_first else channels // 2
        self.transition = None if is_first else blank_kernel(channels, inputs)
        super().__init__(inputs, depth, growth, _BOTTLENECK * growth, blank_kernel)

    def enter(self, x: Images) -> Images:
        """The transition: a 1×1 convolution and a 2×2 average pool."""
        return x if self.transition is None else mix_and_halve(x, self.transition[...])


class DenseNet(nnx.Module):
    """A stem, dense blocks with transitions between them, and the mean over the last pixels."""

    def __init__(self, size: Size, dropout_rate: float) -> None:
        self.stem = blank_kernel(7, 7, 3, size.stem)
        self.moments, self.affine = initial_moments(size.stem), initial_affine(size.stem)
        self.blocks: nnx.List[Block] = nnx.List()
        self.width = size.stem
        for index, depth in enumerate(size.depths):
            self.blocks.append(Block(self.width, depth, size.growth, is_first=index == 0))
            self.width = self.blocks[-1].width
        self.dropout_rate, self.batches = dropout_rate, nnx.BatchStat(jnp.zeros(()))

    def __call__(self, images: Images, key: Key[Array, ""] | None) -> Embedding:
        """The pooled last feature map. A `key`, for dropout, means training."""
        x, of_stem = self.start(images, training=key is not None)
        of_blocks: list[Found] = []
        dropout = partial(_dropout, self.dropout_rate)
        for block, keys in zip(self.blocks, self.layer_keys(key, [self]), strict=True):
            with jax.named_scope(f"block_{len(of_blocks)}"):
                x, found = grow(block.enter(x), block.weights(), keys, dropout, ACTIVATION)
            of_blocks.append(found)
        if key is not None:
            self.track(of_stem, of_blocks)
        return x.mean((1, 2))

    @jax.named_scope("stem")
    def start(self, images: Images, training: bool) -> tuple[Images, Array]:
        """A 7×7 convolution, batch norm, the activation and a pool; and the moments used."""
        x = convolve(images, self.stem[...], stride=2)
        x, moments = batch_norm(x, self.affine[...], self.moments[...], training)
        return average_pool(ACTIVATION(x)), moments

    def layer_keys(self, key: Array | None, beside: Sequence["DenseNet"]) -> list[Array | None]:
        """For each block, a key for each layer, from a table with room for all nets `beside`."""
        if key is None:
            return [None] * len(self.blocks)
        deepest = max(block.depth for member in beside for block in member.blocks)
        table = jax.random.split(key, (len(self.blocks), deepest))
        table = jax.vmap(jax.vmap(lambda key: jax.random.fold_in(key, 0)))(table)
        return [keys[: block.depth] for keys, block in zip(table, self.blocks, strict=True)]

    def track(self, of_stem: Array, of_blocks: Sequence[Found]) -> None:
        """Moves the running moments towards those of a batch, as `BatchNorm` does."""
        pairs: list[tuple[nnx.Variable, Array]] = [(self.moments, of_stem)]
        for block, found in zip(self.blocks, of_blocks, strict=True):
            pairs += block.running(found)
        track_statistics(self.batches, DECAY, pairs)


def stacked(
    members: Sequence[DenseNet], images: Sequence[Images], keys: Sequence[Array | None]
) -> list[Embedding]:
    """Calls every member, with the layers of their dense blocks side by side under `vmap`."""
    training, dropout = keys[0] is not None, partial(_dropout, members[0].dropout_rate)
    starts = (member.start(x, training) for member, x in zip(members, images, strict=True))
    xs, of_stems = zip(*starts, strict=True)
    tables = [member.layer_keys(key, members) for member, key in zip(members, keys, strict=True)]
    of_blocks = []
    for index, blocks in enumerate(zip(*(member.blocks for member in members), strict=True)):
        with jax.named_scope(f"block_{index}"):
            inputs = [block.enter(x) for block, x in zip(blocks, xs, strict=True)]
            weights, own_keys = [b.weights() for b in blocks], [table[index] for table in tables]
            grown = grow_together(inputs, weights, own_keys, dropout, ACTIVATION)
        xs, found = zip(*grown, strict=True)
        of_blocks.append(found)
    if training:
        for member, of_stem, *own in zip(members, of_stems, *of_blocks, strict=True):
            member.track(of_stem, own)
    return [x.mean((1, 2)) for x in xs]


def _dropout(rate: float, x: Array, key: Array) -> Array:
    return hashing.drop(x, rate, key) if rate else x
