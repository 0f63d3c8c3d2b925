"""Three convolutions before an LSTM: CNN2D and CNN1D, with or without a bidirectional layer."""

import jax
from flax import nnx

from jaxsz.models.chain import Chain, Layer
from jaxsz.models.detectors.blocks import (
    Average,
    Conv,
    Dropout,
    Normalised,
    Pool,
    leads_as_channels,
)
from jaxsz.models.detectors.detector import Detector, with_lstm_tail
from jaxsz.models.detectors.extractors import EXTRACTORS, extractor_name, first_conv
from jaxsz.models.detectors.recurrent import BidirectionalLSTM
from jaxsz.models.layers import batch_norm
from jaxsz.models.network import NetworkSpec

_BIDIRECTIONAL_STEPS = 8


def cnn_lstm(spec: NetworkSpec, rngs: nnx.Rngs, *, mix_leads: bool, blstm: bool) -> Detector:
    """The CNN's mean over time feeds the LSTM tail.

    With `blstm`, the means of eight stretches of time go through a bidirectional LSTM first.
    """
    summary = (
        [Average(_BIDIRECTIONAL_STEPS), BidirectionalLSTM(256, 128, rngs)] if blstm else [Average()]
    )
    return with_lstm_tail(spec, Chain(cnn_encoder(spec, rngs, mix_leads), *summary), rngs)


def cnn_encoder(spec: NetworkSpec, rngs: nnx.Rngs, mix_leads: bool) -> Chain:
    """Features to 256 channels: for each lead (CNN2D), or with `mix_leads` for all (CNN1D)."""
    name = extractor_name(spec)
    leads = len(spec.leads) if mix_leads else 1
    if mix_leads and name == "stft":
        extractor, pool = EXTRACTORS[name], Pool(EXTRACTORS["bands"].pool)
        first: Layer = Conv(leads * extractor.channels, 64, 21, rngs, stride=2)
    else:
        first, pool = first_conv(name, 64, rngs, leads=leads), Pool(EXTRACTORS[name].pool)
    second = Conv(64, 128, 51 if name == "stft" and not mix_leads else 21, rngs, stride=2)
    third = Conv(128, 256, 9, rngs, stride=2 if name in ("raw", "sincnet") else 1)

    blocks: list[Layer] = [
        _block(first, 64, dropout=0 if name == "downsampled" else 0.1),
        _block(second, 128, dropout=0.1),
        _block(third, 256, dropout=0.1),
    ]
    blocks.insert(1 if name in ("raw", "downsampled") else 2, pool)
    return Chain(leads_as_channels, *blocks) if mix_leads else Chain(*blocks)


def _block(conv: Layer, channels: int, dropout: float) -> Chain:
    return Normalised(conv, batch_norm(channels), jax.nn.relu, Dropout(dropout))
