"""Random numbers from a hash, for dropout and initial weights.

They have one form on all hardware, so that a seed gives the same masks and weights everywhere.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxsz.kernels import batch


def hashed_bits(key: Array, shape: tuple[int, ...], batch_axis: int = 0) -> UInt32[Array, "*shape"]:
    """Keyed MurmurHash3 finaliser of each position in the whole batch.

    Unlike `jax.random.bits`, which XLA:CPU runs as a loop over whole arrays, these few integer
    operations fuse into the layer that uses them.
    """
    first, second = jax.random.key_data(key)[:2]
    bits = batch.positions(shape, batch_axis) + first
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B) + second
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def drop(
    x: Float[Array, "*shape"], rate: float, key: Array, batch_axis: int = 0
) -> Float[Array, "*shape"]:
    """Zeroes a share `rate` of the values, and scales the rest up to compensate."""
    keep = hashed_bits(key, x.shape, batch_axis) >= jnp.uint32(rate * 2**32)
    return jnp.where(keep, x / (1 - rate), 0)


@partial(jax.jit, static_argnames="shape")
def hashed_uniform(key: Array, count: Array, shape: tuple[int, ...]) -> Array:
    """Values strictly between -1 and 1, for draw number `count` under a key.

    Every use of `jax.random`, even to derive a key, is another loop for XLA:CPU to compile, and a
    detector has up to about 100 tensors to draw.
    """
    words = jax.random.key_data(key) + count * jnp.uint32(0x9E3779B9)
    # Keys made from small seeds differ in one bit, which a single round leaves correlated.
    mixed = hashed_bits(jax.random.wrap_key_data(words), (2,))
    bits = hashed_bits(jax.random.wrap_key_data(mixed), shape)
    return ((bits >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1
