"""The two feature extractors. Each turns a spectrogram into 64 features at 12 locations."""

import functools

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels.convolution_2d import convolve_unpadded
from jaxsz.kernels.pooling import max_of_pairs
from jaxsz.models.bilinear.convlstm import ConvLSTM
from jaxsz.models.layers import BatchNorm, dropout

WIDTH = 64
Spectrograms = Float[Array, "batch 32 frames leads"]
FeatureMap = Float[Array, "batch locations 64"]

keras_batch_norm = functools.partial(BatchNorm, decay=0.99, epsilon=1e-3)


class CNNExtractor(nnx.Module):
    """Three 3×3 convolutions over frequency and time, with the leads as channels."""

    def __init__(self, leads: int, rngs: nnx.Rngs) -> None:
        self.norm0 = keras_batch_norm(leads)
        # The authors build this layer as a 3-D convolution, which changes its Glorot fans.
        self.conv1 = _ConvReLU(leads, 32, rngs, fan_out=9 * leads * 32)
        self.norm1 = keras_batch_norm(32)
        self.conv2 = _ConvReLU(32, WIDTH, rngs)
        self.norm2 = keras_batch_norm(WIDTH)
        self.conv3 = _ConvReLU(WIDTH, WIDTH, rngs)

    @staticmethod
    def locations(frames: int) -> int:
        """4 frequencies at each of the frames that the unpadded convolutions leave."""
        return 4 * (frames - 6)

    @jax.named_scope("cnn")
    def __call__(self, x: Spectrograms, rngs: nnx.Rngs | None) -> FeatureMap:
        x = self.norm0(x, rngs)
        x = self.norm1(max_of_pairs(self.conv1(x)), rngs)
        x = self.norm2(max_of_pairs(self.conv2(x)), rngs)
        return self.conv3(x).reshape(len(x), -1, WIDTH)


class ConvLSTMExtractor(nnx.Module):
    """Two ConvLSTM layers that step through the frames; the last step is kept."""

    def __init__(self, leads: int, rngs: nnx.Rngs) -> None:
        self.norm = keras_batch_norm(leads)
        self.layer1 = ConvLSTM(leads, 128, rngs)
        self.layer2 = ConvLSTM(128, WIDTH, rngs)

    @staticmethod
    def locations(frames: int) -> int:
        """12 frequencies, however many frames there are."""
        return 12

    @jax.named_scope("convlstm")
    def __call__(self, x: Spectrograms, rngs: nnx.Rngs | None) -> FeatureMap:
        x = self.norm(x, rngs).transpose(2, 1, 0, 3)
        x = dropout(nnx.relu(self.layer1(x)), 0.5, rngs, batch_axis=2)
        return max_of_pairs(nnx.relu(self.layer2(x)[-1]).swapaxes(0, 1))


class _ConvReLU(nnx.Module):
    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs, fan_out: int = 0) -> None:
        limit = (6 / (9 * inputs + (fan_out or 9 * outputs))) ** 0.5
        shape = (3, 3, inputs, outputs)
        self.kernel = nnx.Param(
            jax.random.uniform(rngs.params(), shape, minval=-limit, maxval=limit)
        )
        self.bias = nnx.Param(jnp.zeros(outputs))

    def __call__(
        self, x: Float[Array, "batch height width inputs"]
    ) -> Float[Array, "batch height-2 width-2 outputs"]:
        return nnx.relu(convolve_unpadded(x, self.kernel[...]) + self.bias[...])
