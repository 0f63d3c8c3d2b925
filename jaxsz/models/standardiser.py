"""One mean and one standard deviation for all of a network's features."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float


class Standardiser(nnx.Module):
    """Subtracts `mean` and divides by `scale`. They are stored with the weights, but not trained.

    If a network has one as its attribute `standardiser`, each stage starts by measuring both on
    the fold's training windows, unless it copies them in with other weights.
    """

    def __init__(self) -> None:
        self.mean = nnx.BatchStat(jnp.zeros(()))
        self.scale = nnx.BatchStat(jnp.ones(()))

    def __call__(self, features: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (features - self.mean[...]) / self.scale[...]

    def undo(self, standardised: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The features that give these values."""
        return standardised * self.scale[...] + self.mean[...]


def real_steps(features: Float[Array, "batch steps ..."]) -> Bool[Array, "batch steps"]:
    """False for the steps whose features are all exactly zero, which stand for padding."""
    return jnp.abs(features).reshape(*features.shape[:2], -1).max(-1) > 0


def power_sums(features: Float[Array, "batch steps ..."]) -> Float[Array, "batch 3"]:
    """For each window: the number of values outside padding, their sum and their sum of squares."""
    values = features.reshape(len(features), -1)
    count = real_steps(features).sum(1) * features[0, 0].size
    return jnp.stack([count, values.sum(1), jnp.square(values).sum(1)], axis=1)
