"""Residual networks (He et al. 2016): the two short ones before an LSTM, and ResNet18."""

from functools import partial

import jax
from flax import nnx

from jaxsz.models.chain import Chain, Layer, Residual
from jaxsz.models.detectors.blocks import Average, Conv, Dense, Parallel, Pool, flatten
from jaxsz.models.detectors.detector import Detector, StatelessHead, with_lstm_tail
from jaxsz.models.detectors.extractors import (
    extractor_name,
    extractor_of,
    first_conv,
    refuse_downsampled,
)
from jaxsz.models.initialisers import DEFAULT, FAN_OUT, Init
from jaxsz.models.layers import batch_norm
from jaxsz.models.network import NetworkSpec


def resnet_lstm(spec: NetworkSpec, rngs: nnx.Rngs, *, dilated: bool) -> Detector:
    """Three stages in which every shortcut is projected. `dilated` widens the first layer."""
    conv = partial(first_conv, extractor_name(spec), rngs=rngs)
    first: Layer
    if dilated:
        refuse_downsampled(spec)
        first = Parallel(conv(32), conv(16, dilation=2), conv(16, dilation=4))
    else:
        first = conv(64)
    stages = _stages((64, 128, 256), rngs, DEFAULT, always_project=True)
    pool = Pool(extractor_of(spec).pool)
    encoder = Chain(first, batch_norm(64), jax.nn.relu, pool, stages, Average())
    return with_lstm_tail(spec, encoder, rngs)


def resnet18(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Four stages, of which the last is no wider than the third, and no state."""
    first = first_conv(extractor_name(spec), 64, rngs, bias=False, init=FAN_OUT)
    stages = _stages((64, 128, 256, 256), rngs, FAN_OUT, always_project=False)
    encoder = Chain(first, batch_norm(64), jax.nn.relu, stages, Average(4), flatten)
    return Detector(spec, encoder, StatelessHead(Dense(4 * 256, spec.classes, rngs)))


def _stages(widths: tuple[int, ...], rngs: nnx.Rngs, init: Init, always_project: bool) -> Chain:
    """Two blocks of each width. Every stage but the first starts by halving the length."""
    conv = partial(Conv, rngs=rngs, bias=False, init=init)
    blocks, inputs = [], widths[0]
    for stage, outputs in enumerate(widths):
        for stride in (2 if stage else 1, 1):
            branch = Chain(
                conv(inputs, outputs, 9, stride=stride), batch_norm(outputs), jax.nn.relu,
                conv(outputs, outputs, 9), batch_norm(outputs),
            )  # fmt: skip
            shortcut = None
            if always_project or stride > 1:
                shortcut = Chain(conv(inputs, outputs, 1, stride=stride), batch_norm(outputs))
            blocks.append(Chain(Residual(branch, shortcut), jax.nn.relu))
            inputs = outputs
    return Chain(*blocks)
