"""Padding: the zeros that fill a window whose signal ends early."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def recorded(windows: Float[Array, "*batch leads samples"]) -> Bool[Array, "*batch samples"]:
    """False for the samples at the end of a window that are exactly zero in every lead."""
    numbers = jnp.arange(1, windows.shape[-1] + 1, dtype=jnp.float32)
    length = jnp.where(jnp.abs(windows).max(axis=-2) > 0, numbers, 0).max(axis=-1, keepdims=True)
    return numbers <= length
