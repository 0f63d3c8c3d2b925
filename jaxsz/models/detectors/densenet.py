"""DenseNet-BC (Huang et al. 2017) along time."""

import jax.numpy as jnp
from flax import nnx
from jax.nn import relu

from jaxsz.models.chain import Chain, Layer
from jaxsz.models.detectors.blocks import Average, Conv, Dense, Parallel, Pool, flatten
from jaxsz.models.detectors.detector import Detector, StatelessHead
from jaxsz.models.detectors.extractors import extractor_name, first_conv
from jaxsz.models.initialisers import FAN_OUT, Init
from jaxsz.models.layers import batch_norm
from jaxsz.models.network import NetworkSpec

_BLOCKS = 3
_LAYERS_PER_BLOCK = 16
_GROWTH = 12


def densenet(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Three dense blocks, with the width and the length halved between them, and no state."""

    def unit(inputs: int, outputs: int, width: int) -> Chain:
        conv = Conv(inputs, outputs, width, rngs, bias=False, init=FAN_OUT)
        return Chain(batch_norm(inputs), relu, conv)

    channels, name = 2 * _GROWTH, extractor_name(spec)
    layers: list[Layer] = [
        first_conv(name, channels, rngs, raw_stride=10, bias=False, init=FAN_OUT)
    ]
    for block in range(_BLOCKS):
        if block:
            layers += [unit(channels, channels // 2, 1), Pool(2, jnp.mean)]
            channels //= 2
        for _ in range(_LAYERS_PER_BLOCK):
            grown = Chain(unit(channels, 4 * _GROWTH, 1), unit(4 * _GROWTH, _GROWTH, 25))
            layers.append(Parallel(Chain(), grown))
            channels += _GROWTH
    encoder = Chain(*layers, batch_norm(channels), relu, Average(), flatten)
    return Detector(spec, encoder, StatelessHead(Dense(channels, spec.classes, rngs, Init(bias=0))))
