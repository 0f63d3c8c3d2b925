"""MobileNetV3 (Howard et al. 2019): a short one before an LSTM, and the large one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
from flax import nnx
from jax.nn import hard_swish, relu
from jaxtyping import Array

from jaxsz.models.chain import Chain, Layer, Residual
from jaxsz.models.detectors.blocks import Average, Conv, Dense, Dropout, Maps, flatten
from jaxsz.models.detectors.detector import Detector, StatelessHead, with_lstm_tail
from jaxsz.models.detectors.extractors import extractor_name, first_conv
from jaxsz.models.initialisers import DEFAULT, FAN_OUT, Init, small_normal
from jaxsz.models.layers import batch_norm
from jaxsz.models.network import NetworkSpec


class _Block(NamedTuple):
    """An inverted residual block. `squeezed` is the width of its gate, if it has one."""

    expanded: int
    outputs: int
    width: int
    stride: int
    activation: Callable[[Array], Array]
    squeezed: int = 0
    padding: int | None = None


_SHORT = (
    _Block(32, 16, 9, 1, relu),
    _Block(64, 32, 9, 2, relu, squeezed=16),
    _Block(80, 64, 9, 2, hard_swish),
    _Block(160, 128, 9, 2, hard_swish, squeezed=40),
    _Block(384, 256, 9, 2, hard_swish, squeezed=96),
)
_LARGE = (
    # The published model pads this kernel as if it had 3 taps.
    _Block(24, 16, 9, 1, relu, padding=1),
    _Block(64, 24, 3, 2, relu),
    _Block(72, 24, 3, 1, relu),
    _Block(72, 40, 5, 2, relu, squeezed=24),
    *[_Block(120, 40, 5, 1, relu, squeezed=32)] * 2,
    _Block(240, 80, 3, 2, hard_swish),
    _Block(200, 80, 3, 1, hard_swish),
    *[_Block(184, 80, 3, 1, hard_swish)] * 2,
    _Block(480, 112, 3, 1, hard_swish, squeezed=120),
    _Block(672, 112, 3, 1, hard_swish, squeezed=168),
    _Block(672, 160, 5, 2, hard_swish, squeezed=168),
    *[_Block(960, 160, 5, 1, hard_swish, squeezed=240)] * 2,
)


class SqueezeExcite(nnx.Module):
    """Scales each channel by a gate that sees the mean over all leads and steps."""

    def __init__(self, channels: int, squeezed: int, rngs: nnx.Rngs, init: Init) -> None:
        self.squeeze = Dense(channels, squeezed, rngs, init)
        self.excite = Dense(squeezed, channels, rngs, init)

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Maps:
        gate = jax.nn.hard_sigmoid(self.excite(relu(self.squeeze(x.mean((1, 2))))))
        return x * gate[:, None, None]


def mobilenet_lstm(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Five blocks and the LSTM tail."""
    first = first_conv(extractor_name(spec), 32, rngs, bias=False)
    blocks = _blocks(32, _SHORT, rngs, DEFAULT, DEFAULT)
    return with_lstm_tail(spec, Chain(first, batch_norm(32), hard_swish, blocks, Average()), rngs)


def mobilenetv3(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Fifteen blocks and no state."""
    dense_init = Init(small_normal, bias=0)
    first = first_conv(extractor_name(spec), 24, rngs, raw_stride=2, init=FAN_OUT)
    encoder = Chain(
        first, batch_norm(24), hard_swish,
        _blocks(24, _LARGE, rngs, FAN_OUT, dense_init),
        Conv(160, 960, 1, rngs, bias=False, init=FAN_OUT), batch_norm(960), hard_swish,
        Average(), flatten,
        Dense(960, 1280, rngs, dense_init), hard_swish, Dropout(0.2),
    )  # fmt: skip
    return Detector(spec, encoder, StatelessHead(Dense(1280, spec.classes, rngs, dense_init)))


def _blocks(
    inputs: int, table: Sequence[_Block], rngs: nnx.Rngs, conv_init: Init, dense_init: Init
) -> Chain:
    conv = partial(Conv, rngs=rngs, bias=False, init=conv_init)
    blocks: list[Layer] = []
    for expanded, outputs, width, stride, activation, squeezed, padding in table:
        layers: list[Callable[..., Array]] = []
        if expanded != inputs:
            layers += [conv(inputs, expanded, 1), batch_norm(expanded), activation]
        depthwise = conv(expanded, expanded, width, stride=stride, padding=padding, depthwise=True)
        layers += [depthwise, batch_norm(expanded)]
        if squeezed:
            layers.append(SqueezeExcite(expanded, squeezed, rngs, dense_init))
        branch = Chain(*layers, activation, conv(expanded, outputs, 1), batch_norm(outputs))
        blocks.append(Residual(branch) if stride == 1 and inputs == outputs else branch)
        inputs = outputs
    return Chain(*blocks)
