"""A time-delay network on each lead, then an LSTM that runs over the leads."""

import jax.numpy as jnp
from flax import nnx
from jax.nn import relu, sigmoid
from jaxtyping import Array, Float

from jaxsz.kernels import batch
from jaxsz.models.chain import Chain
from jaxsz.models.detectors.blocks import Conv, Dense, Dropout, Maps
from jaxsz.models.detectors.detector import Detector, RecurrentHead
from jaxsz.models.detectors.extractors import extractor_of, refuse_downsampled
from jaxsz.models.detectors.recurrent import LSTM, TwoLayerLSTM
from jaxsz.models.layers import BatchNorm, batch_norm
from jaxsz.models.network import NetworkSpec


class LeadwiseBatchNorm(BatchNorm):
    """Batch norm that in training uses each lead's own statistics, and tracks their mean."""

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Maps:
        if rngs is None:
            return super().__call__(x, rngs)
        mean = batch.mean(x, (0, 2))[:, None]
        variance = batch.mean(jnp.square(x - mean), (0, 2))[:, None]
        self.track(mean.mean((0, 1)), variance.mean((0, 1)))
        return self.normalise(x, mean, variance)


def _mean_over_time(x: Maps) -> Float[Array, "batch leads channels"]:
    return x.mean(2)


def tdnn_lstm(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Three unpadded convolutions, averaged over time. The paper feeds it SincNet's bands."""
    refuse_downsampled(spec)

    def block(inputs: int, width: int, dilation: int = 1) -> Chain:
        conv = Conv(inputs, 256, width, rngs, padding=0, dilation=dilation)
        return Chain(conv, batch_norm(256, LeadwiseBatchNorm), relu)

    encoder = Chain(
        block(extractor_of(spec).channels, 2),
        block(256, 4, dilation=2),
        block(256, 1),
        _mean_over_time,
        LSTM.projection(256, 128, rngs),
    )
    output = Chain(
        Dense(128, 32, rngs), sigmoid, Dropout(0.2),
        Dense(32, 32, rngs), sigmoid,
        Dense(32, spec.classes, rngs),
    )  # fmt: skip
    return Detector(spec, encoder, RecurrentHead(TwoLayerLSTM(128, rngs), output))
