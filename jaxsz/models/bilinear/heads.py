"""Bilinear pooling, and the classifier that all five networks end with."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import unknown
from jaxsz.kernels.products import linear_product
from jaxsz.models.bilinear.extractors import WIDTH, FeatureMap, keras_batch_norm
from jaxsz.models.layers import dropout
from jaxsz.models.network import Logits


class BilinearPooling(nnx.Module):
    """The mean over locations of the outer product of two feature maps, normalised.

    `batch_norm` is what the authors' code does. `sqrt_l2` is the signed square root and unit
    length of Lin et al. (2015), and has no parameters.
    """

    NORMALISATIONS = ("batch_norm", "sqrt_l2")

    def __init__(self, normalisation: str) -> None:
        if normalisation not in self.NORMALISATIONS:
            raise unknown("model.normalisation", normalisation, self.NORMALISATIONS)
        self.norm = keras_batch_norm(WIDTH**2) if normalisation == "batch_norm" else None

    def __call__(
        self, first: FeatureMap, second: FeatureMap, rngs: nnx.Rngs | None
    ) -> Float[Array, "batch 4096"]:
        batch, locations, _ = first.shape
        x = jnp.einsum("blu,blv->buv", first, second).reshape(batch, -1) / locations
        if self.norm is not None:
            return self.norm(x, rngs)
        # ReLU features make exact zeros common, where a bare square root has no gradient.
        x = x * jax.lax.rsqrt(jnp.abs(x) + 1e-8)
        return x * jax.lax.rsqrt(jnp.sum(x * x, axis=-1, keepdims=True) + 1e-12)


class Classifier(nnx.Module):
    """Two dense layers with a sigmoid between them, each behind dropout."""

    def __init__(self, inputs: int, classes: int, rngs: nnx.Rngs) -> None:
        glorot = nnx.initializers.glorot_uniform()
        self.hidden = nnx.Linear(
            inputs, 256, kernel_init=glorot, dot_general=linear_product, rngs=rngs
        )
        self.output = nnx.Linear(256, classes, kernel_init=glorot, rngs=rngs)

    def __call__(self, x: Float[Array, "batch inputs"], rngs: nnx.Rngs | None) -> Logits:
        x = nnx.sigmoid(self.hidden(dropout(x, 0.5, rngs)))
        return self.output(dropout(x, 0.5, rngs))
