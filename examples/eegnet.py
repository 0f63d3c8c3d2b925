"""EEGNet (Lawhern et al. 2018) from stock Flax layers. It imports nothing from jaxsz.

    jaxsz train --config custom --config.model.name=examples.eegnet:EEGNet --workdir runs/eegnet

The defaults are EEGNet-8,2 at 128 Hz. docs/your-model.md walks through this file.
"""

from functools import partial

import jax
import jax.numpy as jnp
from flax import nnx


class EEGNet(nnx.Module):
    """Filters in time, then spatial filters for each of those, then a separable convolution.

    Args:
        spec: What the windows and classes are.
        rngs: The keys of the initial weights.
        filters: The number of temporal filters, each half a second long (the paper's F1).
        depth: The number of spatial filters for each temporal one (D).
        dropout: The rate after each of the two blocks.
    """

    def __init__(
        self, spec, rngs: nnx.Rngs, *, filters: int = 8, depth: int = 2, dropout: float = 0.25
    ) -> None:
        maps, taps = filters * depth, round(spec.rate_hz / 2)
        glorot = nnx.initializers.glorot_uniform()  # With epsilon, as the authors' Keras has it.
        conv = partial(nnx.Conv, use_bias=False, kernel_init=glorot, rngs=rngs)
        norm = partial(nnx.BatchNorm, epsilon=1e-3, rngs=rngs)

        self.temporal = conv(1, filters, (1, taps))
        self.temporal_norm = norm(filters)
        self.spatial = conv(
            filters, maps, (spec.lead_count, 1), padding="VALID", feature_group_count=filters
        )
        self.spatial_norm = norm(maps)
        self.depthwise = conv(maps, maps, (1, 16), feature_group_count=maps)
        self.pointwise = conv(maps, maps, (1, 1))
        self.separable_norm = norm(maps)
        self.dropout = nnx.Dropout(dropout, rngs=rngs)
        steps = spec.window_samples // 32
        self.head = nnx.Linear(maps * steps, spec.classes, kernel_init=glorot, rngs=rngs)

    def __call__(self, windows: jax.Array) -> jax.Array:
        """(batch, leads, samples) in µV to (batch, classes) logits."""
        limit_norm(self.spatial.kernel, 1.0)
        limit_norm(self.head.kernel, 0.25)

        x = self.temporal_norm(self.temporal(windows[..., None]))
        x = nnx.elu(self.spatial_norm(self.spatial(x)))
        x = self.dropout(nnx.avg_pool(x, (1, 4), strides=(1, 4)))

        x = nnx.elu(self.separable_norm(self.pointwise(self.depthwise(x))))
        x = self.dropout(nnx.avg_pool(x, (1, 8), strides=(1, 8)))
        return self.head(x.reshape(len(x), -1))


def limit_norm(kernel: nnx.Param, most: float) -> None:
    """For this call, scales each output's weights down to a norm of `most` if they exceed it.

    The authors clip the stored weights after each update instead. The weights in use obey the same
    limit either way, but here the gradient passes through the scaling.
    """
    squares = jnp.square(kernel[...]).sum(axis=0, keepdims=True)
    kernel[...] = kernel[...] * most * jax.lax.rsqrt(jnp.maximum(squares, most**2))
