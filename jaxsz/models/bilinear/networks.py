"""The five networks: CNN, RNN, B-CNN, B-RNN and the hybrid."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.stft import HOP, frame_count, log_stft
from jaxsz.models.bilinear.extractors import WIDTH, CNNExtractor, ConvLSTMExtractor, Spectrograms
from jaxsz.models.bilinear.heads import BilinearPooling, Classifier
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.settings import setting

_EXTRACTORS: dict[str, type[CNNExtractor] | type[ConvLSTMExtractor]] = {
    "cnn": CNNExtractor,
    "convlstm": ConvLSTMExtractor,
}
_Streams = Float[Array, "batch streams locations 64"]


class SpectrogramNetwork(Network):
    """STFT, one or both extractors, optional bilinear pooling, and the classifier.

    An extractor has the same name in every network, so a stage can copy it from an earlier one.
    Bilinear pooling of a single stream pairs it with itself.
    """

    def __init__(
        self, spec: NetworkSpec, rngs: nnx.Rngs, *, streams: tuple[str, ...], bilinear: bool
    ) -> None:
        locations = _locations(spec, streams)
        self.encoder_parts = streams
        for name in streams:
            setattr(self, name, _EXTRACTORS[name](len(spec.leads), rngs))
        self.pooling = BilinearPooling(setting(spec, "model.normalisation")) if bilinear else None
        self.classifier = Classifier(WIDTH * (WIDTH if bilinear else locations), spec.classes, rngs)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Spectrograms:
        return log_stft(windows)

    def encode(self, features: Spectrograms, rngs: nnx.Rngs | None) -> _Streams:
        return jnp.stack([getattr(self, name)(features, rngs) for name in self.encoder_parts], 1)

    def classify(
        self, encoded: _Streams, carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        if self.pooling is None:
            x = encoded.reshape(len(encoded), -1)
        else:
            x = self.pooling(encoded[:, 0], encoded[:, -1], rngs)
        return self.classifier(x, rngs), carry


def _locations(spec: NetworkSpec, streams: tuple[str, ...]) -> int:
    counts = {_EXTRACTORS[name].locations(frame_count(spec.window_samples)) for name in streams}
    if len(counts) == 1 and min(counts) > 0:
        return min(counts)
    needed = f"{7 * HOP + 1} to {8 * HOP}" if len(streams) > 1 else f"more than {5 * HOP}"
    raise InputError(
        f"Model {spec.name!r} needs windows of {needed} samples, and data.window_s × data.rate_hz "
        f"is {spec.window_samples}. The paper uses 1 s at 250 Hz."
    )
