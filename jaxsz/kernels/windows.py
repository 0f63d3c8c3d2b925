"""Turning what the host sends into windows of shape (leads, samples), on the device."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsz.kernels.hardware import unfused


def leads_first(
    windows: Float[Array, "*batch samples leads"],
) -> Float[Array, "*batch leads samples"]:
    """Windows in the layout of the signal cache, transposed."""
    return unfused(jnp.matrix_transpose, windows)


def sliding_windows(
    signal: Float[Array, "leads n"], samples: int, shift: int
) -> Float[Array, "1 windows leads samples"]:
    """Every whole window of a signal that starts at a multiple of `shift`."""
    starts = jnp.arange(0, signal.shape[1] - samples + 1, shift)
    return jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(signal, at, samples, 1))(starts)[None]


def cut_windows(
    blocks: Float[Array, "blocks values"], first: Int[Array, "*batch"], leads: int, samples: int
) -> Float[Array, "*batch leads samples"]:
    """The windows that start at the blocks `first`. Each block holds (samples, leads)."""
    return unfused(functools.partial(_cut, leads=leads, samples=samples), blocks, first)


def _cut(blocks: Array, first: Array, leads: int, samples: int) -> Array:
    count = leads * samples // blocks.shape[1]
    windows = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(blocks, at, count))(first.ravel())
    return windows.reshape(*first.shape, samples, leads).mT
