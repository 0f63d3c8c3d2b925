"""Residual networks (He et al. 2016): SeizureNet's student, and the CNN of Roy et al."""

import jax
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.features.fft import fft_magnitudes
from jaxsz.features.saliency import as_image, saliency_maps
from jaxsz.kernels.convolution_2d import Images, convolve
from jaxsz.kernels.pooling import max_pool
from jaxsz.models import settings
from jaxsz.models.chain import Chain, Residual
from jaxsz.models.layers import batch_norm
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.seizurenet.initial_weights import Output, blank_kernel, draw_kernels

_STUDENT_IMAGE_SIZE = 32
_EXPANSION = 4


class NormalisedConv(nnx.Module):
    """A convolution without bias, and batch norm."""

    def __init__(self, inputs: int, outputs: int, size: int, stride: int = 1) -> None:
        self.kernel, self.stride = blank_kernel(size, size, inputs, outputs), stride
        self.norm = batch_norm(outputs)

    def __call__(self, x: Images, rngs: nnx.Rngs | None) -> Images:
        return self.norm(convolve(x, self.kernel[...], self.stride), rngs)


class ResNet(Network):
    """Layers on an image of the spectrum, the mean over pixels, and one dense layer."""

    encoder_parts = ("body",)

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs, body: Chain, width: int) -> None:
        self.rate_hz, self.f_max_hz = spec.rate_hz, settings.frequency_limit(spec)
        self.body, self.output = body, Output(width, spec.classes)
        draw_kernels(self, rngs)

    def encode(self, features: Images, rngs: nnx.Rngs | None) -> Float[Array, "batch width"]:
        return self.body(features, rngs).mean((1, 2))

    def classify(
        self, encoded: Float[Array, "batch width"], carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        return self.output(encoded), carry


class ResNet8(ResNet):
    """Three basic blocks on the saliency image. The `model` settings are its teacher's."""

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        blocks = [_basic(16, 16, stride=1), _basic(16, 32, stride=2), _basic(32, 64, stride=2)]
        super().__init__(spec, rngs, Chain(NormalisedConv(3, 16, 3), jax.nn.relu, *blocks), 64)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Images:
        return as_image(saliency_maps(windows, self.rate_hz, self.f_max_hz), _STUDENT_IMAGE_SIZE)


class ResNet50(ResNet):
    """Four stages of `model.blocks` bottleneck blocks, on the FFT's log magnitudes."""

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        self.image_size = settings.image_size(spec)
        width = settings.at_least_one(spec, "model.width")
        blocks, inputs = [], width
        for stage, count in enumerate(settings.several(spec, "model.blocks", 4, "stage")):
            inner = width * 2**stage
            for index in range(count):
                blocks.append(_bottleneck(inputs, inner, stride=2 if stage and not index else 1))
                inputs = _EXPANSION * inner
        body = Chain(NormalisedConv(3, width, 7, stride=2), jax.nn.relu, max_pool, *blocks)
        super().__init__(spec, rngs, body, inputs)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Images:
        magnitudes = fft_magnitudes(windows, self.rate_hz, self.f_max_hz)
        return as_image(magnitudes[:, None], self.image_size)


def _basic(inputs: int, outputs: int, stride: int) -> Chain:
    first, second = NormalisedConv(inputs, outputs, 3, stride), NormalisedConv(outputs, outputs, 3)
    return _with_shortcut(Chain(first, jax.nn.relu, second), inputs, outputs, stride)


def _bottleneck(inputs: int, inner: int, stride: int) -> Chain:
    branch = Chain(
        NormalisedConv(inputs, inner, 1, stride), jax.nn.relu,
        NormalisedConv(inner, inner, 3), jax.nn.relu,
        NormalisedConv(inner, _EXPANSION * inner, 1),
    )  # fmt: skip
    return _with_shortcut(branch, inputs, _EXPANSION * inner, stride)


def _with_shortcut(branch: Chain, inputs: int, outputs: int, stride: int) -> Chain:
    same_shape = inputs == outputs and stride == 1
    shortcut = None if same_shape else Chain(NormalisedConv(inputs, outputs, 1, stride))
    return Chain(Residual(branch, shortcut), jax.nn.relu)
