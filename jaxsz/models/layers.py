"""Batch norm and dropout, which follow the `rngs` convention of `Network`."""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, UInt32


class BatchNorm(nnx.Module):
    """Batch normalisation over all axes but the last.

    Until `1 / (1 - decay)` batches have been seen, the running statistics are their plain mean.
    The usual exponential average would still be 37 % its arbitrary start by then, which makes
    early validation scores, and the models of short runs, useless.
    """

    def __init__(self, channels: int, *, decay: float, epsilon: float) -> None:
        self.decay, self.epsilon = decay, epsilon
        self.scale = nnx.Param(jnp.ones(channels))
        self.bias = nnx.Param(jnp.zeros(channels))
        self.mean = nnx.BatchStat(jnp.zeros(channels))
        self.variance = nnx.BatchStat(jnp.ones(channels))
        self.batches = nnx.BatchStat(jnp.zeros(()))

    def __call__(
        self, x: Float[Array, "*batch channels"], rngs: nnx.Rngs | None
    ) -> Float[Array, "*batch channels"]:
        mean, variance = self.mean[...], self.variance[...]
        if rngs is not None:
            rows = x.reshape(-1, x.shape[-1])
            mean = rows.mean(0)
            variance = jnp.square(rows - mean).mean(0)
            self.batches[...] += 1
            share = jnp.maximum(1 - self.decay, 1 / self.batches[...])
            self.mean[...] += share * (jax.lax.stop_gradient(mean) - self.mean[...])
            self.variance[...] += share * (jax.lax.stop_gradient(variance) - self.variance[...])
        gain = self.scale[...] * jax.lax.rsqrt(variance + self.epsilon)
        return (x - mean) * gain + self.bias[...]


def batch_norm(channels: int, kind: type[BatchNorm] = BatchNorm) -> BatchNorm:
    """Batch norm with PyTorch's constants."""
    return kind(channels, decay=0.9, epsilon=1e-5)


def dropout(
    x: Float[Array, "*shape"], rate: float, rngs: nnx.Rngs | None
) -> Float[Array, "*shape"]:
    """Zeroes a share `rate` of the values in training, and scales the rest up to compensate."""
    if rngs is None or rate == 0:
        return x
    keep = hashed_bits(rngs.dropout(), x.shape) >= jnp.uint32(rate * 2**32)
    return jnp.where(keep, x / (1 - rate), 0)


def hashed_bits(key: Array, shape: tuple[int, ...]) -> UInt32[Array, "*shape"]:
    """Keyed MurmurHash3 finaliser of each position.

    Unlike `jax.random.bits`, which XLA:CPU runs as a loop over whole arrays, these few integer
    operations fuse into the layer that uses them. They too are independent of sharding.
    """
    first, second = jax.random.key_data(key)[:2]
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + first
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B) + second
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
