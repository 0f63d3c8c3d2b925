"""Batch norm and dropout, which follow the `rngs` convention of `Network`."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels import hashing
from jaxsz.kernels.normalisation import Affine, batch_normalise, normalise


class BatchNorm(nnx.Module):
    """Batch normalisation over all axes but the last, and over all devices that share a batch.

    Until `1 / (1 - decay)` batches have been seen, the running statistics are their plain mean. The
    usual exponential average would still give its arbitrary start a weight of 37 % by then, which
    makes early validation scores, and the models of short runs, useless.
    """

    def __init__(self, channels: int, *, decay: float, epsilon: float) -> None:
        self.decay, self.epsilon = decay, epsilon
        self.scale = nnx.Param(jnp.ones(channels))
        self.bias = nnx.Param(jnp.zeros(channels))
        self.mean = nnx.BatchStat(jnp.zeros(channels))
        self.variance = nnx.BatchStat(jnp.ones(channels))
        self.batches = nnx.BatchStat(jnp.zeros(()))

    @property
    def affine(self) -> Affine:
        """The learnt scale and bias."""
        return Affine(self.scale[...], self.bias[...])

    def __call__(
        self, x: Float[Array, "*batch channels"], rngs: nnx.Rngs | None
    ) -> Float[Array, "*batch channels"]:
        if rngs is None:
            return self.normalise(x, self.mean[...], self.variance[...])
        y, mean, variance = batch_normalise(x, self.affine, self.epsilon)
        self.track(mean, variance)
        return y

    def normalise(
        self,
        x: Float[Array, "*batch channels"],
        mean: Float[Array, "... channels"],
        variance: Float[Array, "... channels"],
    ) -> Float[Array, "*batch channels"]:
        """Standardises by these moments, then scales and shifts."""
        return normalise(x, mean, variance, self.affine, self.epsilon)

    def track(self, mean: Float[Array, "channels"], variance: Float[Array, "channels"]) -> None:
        """Moves the running statistics towards those of a batch."""
        track_statistics(self.batches, self.decay, [(self.mean, mean), (self.variance, variance)])


def track_statistics(
    batches: nnx.Variable, decay: float, pairs: Iterable[tuple[nnx.Variable, Array]]
) -> None:
    """Counts one more batch, and updates running statistics as `BatchNorm` describes.

    Args:
        pairs: Each running statistic, with its value in this batch.
    """
    batches[...] += 1
    share = jnp.maximum(1 - decay, 1 / batches[...])
    for running, found in pairs:
        running[...] += share * (jax.lax.stop_gradient(found) - running[...])


def batch_norm(channels: int, kind: type[BatchNorm] = BatchNorm) -> BatchNorm:
    """Batch norm with PyTorch's constants."""
    return kind(channels, decay=0.9, epsilon=1e-5)


def dropout(
    x: Float[Array, "*shape"], rate: float, rngs: nnx.Rngs | None, batch_axis: int = 0
) -> Float[Array, "*shape"]:
    """Zeroes a share `rate` of the values in training, and scales the rest up to compensate."""
    if rngs is None or rate == 0:
        return x
    return hashing.drop(x, rate, rngs.dropout(), batch_axis)
