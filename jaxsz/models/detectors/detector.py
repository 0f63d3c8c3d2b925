"""What all detectors have in common: an extractor, an encoder and a head."""

import itertools

import jax
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.models.chain import Chain, Layer
from jaxsz.models.detectors.blocks import Dense, Maps
from jaxsz.models.detectors.extractors import extractor_name, extractor_of
from jaxsz.models.detectors.recurrent import LSTM, Cell, Gates, TwoLayerLSTM
from jaxsz.models.layers import batch_norm
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows

Encoded = Float[Array, "batch ..."]


class Head(nnx.Module):
    """The layers from an encoded window to its logits."""

    carry_size: int = 0

    def __call__(
        self, encoded: Encoded, carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        raise NotImplementedError


class StatelessHead(Head):
    """One dense layer."""

    def __init__(self, output: Dense) -> None:
        self.output = output

    def __call__(
        self, encoded: Encoded, carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        return self.output(encoded), carry


class RecurrentHead(Head):
    """A recurrent network that keeps its state between windows, read out at its last step."""

    def __init__(self, recurrent: Cell | TwoLayerLSTM, output: Chain) -> None:
        self.recurrent, self.output, self.carry_size = recurrent, output, recurrent.state_size

    def __call__(self, encoded: Gates, carry: Carry, rngs: nnx.Rngs | None) -> tuple[Logits, Carry]:
        outputs, carry = self.recurrent(encoded, carry, rngs)
        return self.output(outputs[:, -1], rngs), carry


class Detector(Network):
    """The extractor that `spec` names, then `encoder` on its `Maps`, then `head`."""

    encoder_parts = ("extractor", "encoder")

    def __init__(self, spec: NetworkSpec, encoder: Chain, head: Head) -> None:
        output_length(spec, encoder)
        extractor = extractor_of(spec)
        self.extractor, self.encoder, self.head = extractor.build(), encoder, head
        self.context_samples, self.carry_size = extractor.context_samples, head.carry_size

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Maps:
        return self.extractor(windows, rngs)

    def encode(self, features: Maps, rngs: nnx.Rngs | None) -> Encoded:
        return self.encoder(features, rngs)

    def classify(
        self, encoded: Encoded, carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        return self.head(encoded, carry, rngs)


def output_length(spec: NetworkSpec, layers: Layer) -> int:
    """The number of steps that `layers` leave of a window's features. It must be at least 1."""

    def length(samples: int) -> int:
        return layers.length(extractor_of(spec).length(samples))

    if length(spec.window_samples) < 1:
        least = next(n for n in itertools.count(spec.window_samples) if length(n) >= 1)
        raise InputError(
            f"A window of {spec.window_samples / spec.rate_hz:g} s is too short for {spec.name} "
            f"with features.name={extractor_name(spec)}. "
            f"Set data.window_s to {least / spec.rate_hz:g} or more."
        )
    return length(spec.window_samples)


def with_lstm_tail(spec: NetworkSpec, encoder: Chain, rngs: nnx.Rngs) -> Detector:
    """A detector that ends in the two-layer LSTM, for an encoder of (batch, steps, 256)."""
    output = Chain(Dense(256, 64, rngs), batch_norm(64), jax.nn.relu, Dense(64, spec.classes, rngs))
    head = RecurrentHead(TwoLayerLSTM(256, rngs), output)
    return Detector(spec, Chain(*encoder.layers, LSTM.projection(256, 256, rngs)), head)
