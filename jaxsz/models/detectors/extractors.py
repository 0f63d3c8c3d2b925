"""The six feature extractors, and the first convolution that each calls for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from jaxsz.errors import InputError
from jaxsz.features import bands, lfcc, sinc, spectrogram
from jaxsz.models.chain import Chain, Layer
from jaxsz.models.detectors.blocks import Conv, LayerNorm, Maps, Parallel
from jaxsz.models.network import NetworkSpec, Windows
from jaxsz.models.settings import choice


class SincNet(nnx.Module):
    """Learned band-pass filters, shared by all leads, then layer norm and a leaky ReLU."""

    def __init__(self) -> None:
        low_hz, width_hz = sinc.initial_bands()
        self.low_hz = nnx.Param(jnp.asarray(low_hz))
        self.width_hz = nnx.Param(jnp.asarray(width_hz))
        self.norm = LayerNorm(sinc.BANDS)

    def __call__(self, windows: Windows, rngs: nnx.Rngs | None) -> Maps:
        magnitudes = sinc.sinc_magnitudes(windows, self.low_hz[...], self.width_hz[...])
        return jax.nn.leaky_relu(self.norm(magnitudes, rngs), 0.2)


def _as_channel(windows: Windows) -> Maps:
    return windows[..., None]


@dataclass(frozen=True)
class Extractor:
    """A transform from `Windows` to `Maps`, and the sizes of the layers that follow it."""

    build: Callable[[], Chain]
    channels: int
    length: Callable[[int], int]
    """The number of steps in a window of so many samples."""
    first_width: int
    first_stride: int
    pool: int
    """The size of a network's early max-pools."""
    context_samples: int = 0


_frames = partial(spectrogram.frame_count, hop=spectrogram.HOP)
_SAMPLES = Extractor(lambda: Chain(_as_channel), 1, lambda n: n, 51, 4, pool=4)

EXTRACTORS = {
    "raw": _SAMPLES,
    "sincnet": Extractor(
        lambda: Chain(SincNet()), sinc.BANDS, lambda n: -(-n // sinc.STRIDE), 21, 2, pool=4,
        context_samples=sinc.CONTEXT,
    ),
    "stft": Extractor(
        lambda: Chain(spectrogram.log_spectrogram), spectrogram.BINS, _frames, 3, 1, pool=4
    ),
    "bands": Extractor(lambda: Chain(bands.log_bands), bands.BANDS, _frames, 21, 2, pool=2),
    "lfcc": Extractor(
        lambda: Chain(lfcc.log_lfcc), lfcc.COEFFICIENTS,
        partial(spectrogram.frame_count, hop=lfcc.HOP), 21, 2, pool=2,
    ),
    # Its three sampling rates are the branches of `first_conv`.
    "downsampled": _SAMPLES,
}  # fmt: skip


def extractor_name(spec: NetworkSpec) -> str:
    """The name of the extractor that `spec` asks for, if it can be used at the spec's rate."""
    name = choice(spec, "features.name", EXTRACTORS)
    if EXTRACTORS[name] is not _SAMPLES and spec.rate_hz != spectrogram.RATE_HZ:
        raise InputError(
            f"features.name={name} is defined at {spectrogram.RATE_HZ} Hz, not {spec.rate_hz:g}. "
            f"Set data.rate_hz={spectrogram.RATE_HZ}, or use features.name=raw."
        )
    return name


def extractor_of(spec: NetworkSpec) -> Extractor:
    """The extractor that `spec` asks for."""
    return EXTRACTORS[extractor_name(spec)]


def refuse_downsampled(spec: NetworkSpec) -> None:
    """Raises for `features.name=downsampled`, in a network that has no plain first convolution."""
    if extractor_name(spec) == "downsampled":
        others = ", ".join(name for name in EXTRACTORS if name != "downsampled")
        raise InputError(
            f"{spec.name} cannot take features.name=downsampled, which replaces a first "
            f"convolution that it does not have. Choose from: {others}."
        )


def first_conv(
    name: str,
    outputs: int,
    rngs: nnx.Rngs,
    *,
    leads: int = 1,
    raw_stride: int = 4,
    raw_padding: int | None = None,
    **options: Any,
) -> Layer:
    """The convolution that reads extractor `name`, from `leads` leads that have become channels.

    Networks differ in their stride and padding on raw signal. `options` go to `Conv`.
    """
    extractor = EXTRACTORS[name]

    def conv(outputs: int, **geometry: Any) -> Conv:
        inputs = leads * extractor.channels
        return Conv(inputs, outputs, extractor.first_width, rngs, **geometry, **options)

    if name == "raw":
        return conv(outputs, stride=raw_stride, padding=raw_padding)
    if name == "downsampled":
        return Parallel(
            conv(outputs // 2, stride=4),
            Chain(_every_second, conv(outputs // 4, stride=2)),
            Chain(_every_second, _every_second, conv(outputs // 4, stride=1)),
        )
    return conv(outputs, stride=extractor.first_stride)


def _every_second(x: Maps) -> Array:
    return jax.lax.slice_in_dim(x, 0, None, 2, axis=2)
