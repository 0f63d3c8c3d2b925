"""The initial weights of Asif et al.: kernels from N(0, 0.01²), and biases of 0."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.models.initialisers import small_normal


class Kernel(nnx.Param):
    """A parameter that `draw_kernels` fills."""


def blank_kernel(*shape: int) -> Kernel:
    """A kernel that is yet to be drawn."""
    return Kernel(jnp.zeros(shape))


def draw_kernels(network: nnx.Module, rngs: nnx.Rngs) -> None:
    """Fills all kernels from one draw, because each draw is compiled on its own."""
    blanks, tree = jax.tree.flatten(nnx.state(network, Kernel))
    ends = np.cumsum([blank.size for blank in blanks])
    parts = jnp.split(small_normal(rngs, (int(ends[-1]),)), ends[:-1])
    kernels = [part.reshape(blank.shape) for part, blank in zip(parts, blanks, strict=True)]
    nnx.update(network, jax.tree.unflatten(tree, kernels))


class Output(nnx.Module):
    """The fully connected layer from an embedding to logits."""

    def __init__(self, inputs: int, classes: int) -> None:
        self.kernel = blank_kernel(inputs, classes)
        self.bias = nnx.Param(jnp.zeros(classes))

    def __call__(self, x: Float[Array, "batch inputs"]) -> Float[Array, "batch classes"]:
        return x @ self.kernel[...] + self.bias[...]
