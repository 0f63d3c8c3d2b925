"""Initial weights as PyTorch draws them. Kernels are (..., inputs, outputs)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from jaxsz.kernels.hashing import hashed_uniform

Shape = tuple[int, ...]


def uniform(rngs: nnx.Rngs, shape: Shape, bound: float) -> Array:
    """U(-bound, bound)."""
    stream = rngs.params
    stream.count[...] += 1
    return bound * hashed_uniform(stream.key[...], stream.count[...], shape)


def normal(rngs: nnx.Rngs, shape: Shape, std: float) -> Array:
    """N(0, std²)."""
    return std * math.sqrt(2) * jax.lax.erf_inv(uniform(rngs, shape, 1))


def fan_in_uniform(rngs: nnx.Rngs, shape: Shape) -> Array:
    """PyTorch's default: U(±1/√fan_in)."""
    return uniform(rngs, shape, math.prod(shape[:-1]) ** -0.5)


def fan_out_normal(rngs: nnx.Rngs, shape: Shape) -> Array:
    """N(0, 2/fan_out), after He et al. (2015)."""
    return normal(rngs, shape, math.sqrt(2 * shape[-2] / math.prod(shape)))


def small_normal(rngs: nnx.Rngs, shape: Shape) -> Array:
    """N(0, 0.01²)."""
    return normal(rngs, shape, 0.01)


class Init(NamedTuple):
    """How a layer starts. Without a constant `bias`, its bias is U(±1/√fan_in)."""

    kernel: Callable[[nnx.Rngs, Shape], Array] = fan_in_uniform
    bias: float | None = None

    def draw_bias(self, rngs: nnx.Rngs, kernel_shape: Shape) -> Array:
        """The bias that goes with a kernel of this shape."""
        if self.bias is None:
            return uniform(rngs, kernel_shape[-1:], math.prod(kernel_shape[:-1]) ** -0.5)
        return jnp.full(kernel_shape[-1], self.bias, jnp.float32)


DEFAULT = Init()
FAN_OUT = Init(fan_out_normal, bias=0)
