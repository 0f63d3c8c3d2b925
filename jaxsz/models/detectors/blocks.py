"""The layers that detectors are chained from, with PyTorch's conventions.

Convolutional layers work on `Maps`. They slide along time only, so all leads share their weights.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels import products
from jaxsz.kernels.convolution_1d import Geometry, convolve, convolve_depthwise
from jaxsz.kernels.normalisation import convolve_and_normalise
from jaxsz.kernels.pooling_1d import max_of_runs, mean_of_maps
from jaxsz.models.chain import Chain, Layer
from jaxsz.models.initialisers import DEFAULT, Init
from jaxsz.models.layers import BatchNorm, dropout

Maps = Float[Array, "batch leads steps channels"]


class Parallel(Layer):
    """Branches of equal length on the same input, with their channels side by side."""

    def __init__(self, *branches: Layer) -> None:
        self.branches = nnx.List(branches)

    def length(self, steps: int) -> int:
        return self.branches[0].length(steps)

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Maps:
        return jnp.concatenate([branch(x, rngs) for branch in self.branches], axis=-1)


class Dense(nnx.Module):
    """A fully connected layer on the last axis."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs, init: Init = DEFAULT) -> None:
        self.kernel = nnx.Param(init.kernel(rngs, (inputs, outputs)))
        self.bias = nnx.Param(init.draw_bias(rngs, (inputs, outputs)))

    def __call__(
        self, x: Float[Array, "*batch inputs"], rngs: nnx.Rngs | None = None
    ) -> Float[Array, "*batch outputs"]:
        return products.matmul(x, self.kernel[...]) + self.bias[...]


class Conv(Layer):
    """A convolution along time. By default it is padded so that only the stride shortens it."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        rngs: nnx.Rngs,
        *,
        stride: int = 1,
        padding: int | None = None,
        dilation: int = 1,
        bias: bool = True,
        depthwise: bool = False,
        init: Init = DEFAULT,
    ) -> None:
        padding = dilation * (width - 1) // 2 if padding is None else padding
        self.geometry, self.depthwise = Geometry(width, stride, padding, dilation), depthwise
        shape = (width, 1 if depthwise else inputs, outputs)
        self.kernel = nnx.Param(init.kernel(rngs, shape))
        self.bias = nnx.Param(init.draw_bias(rngs, shape)) if bias else None

    def length(self, steps: int) -> int:
        return self.geometry.length(steps)

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Maps:
        operands = x.reshape(-1, *x.shape[2:]), self.kernel[...], self.geometry
        if self.depthwise:
            y = convolve_depthwise(*operands)
        else:
            y = convolve(*operands, training=rngs is not None)
        y = y.reshape(*x.shape[:2], *y.shape[1:])
        return y if self.bias is None else y + self.bias[...]


class Normalised(Chain):
    """A convolution that is not depthwise, its batch norm, and any elementwise layers.

    In training they run as one kernel, `convolve_and_normalise`.
    """

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Maps:
        conv, norm, *rest = self.layers
        if rngs is None or not (isinstance(conv, Conv) and isinstance(norm, BatchNorm)):
            return super().__call__(x, rngs)
        y, mean, variance = convolve_and_normalise(
            x.reshape(-1, *x.shape[2:]), conv.kernel[...], norm.affine, conv.geometry,
            norm.epsilon, lambda y: Chain(*rest)(y, rngs),
        )  # fmt: skip
        # Centring cancels the convolution's bias, so only the running mean includes it.
        norm.track(mean if conv.bias is None else mean + conv.bias[...], variance)
        return y.reshape(*x.shape[:2], *y.shape[1:])


class Dropout(nnx.Module):
    """Zeroes a share `rate` of the values in training."""

    def __init__(self, rate: float) -> None:
        self.rate = rate

    def __call__(self, x: Float[Array, "*shape"], rngs: nnx.Rngs | None) -> Float[Array, "*shape"]:
        return dropout(x, self.rate, rngs)


class LayerNorm(nnx.Module):
    """Layer normalisation over the last axis."""

    def __init__(self, channels: int) -> None:
        self.scale = nnx.Param(jnp.ones(channels))
        self.bias = nnx.Param(jnp.zeros(channels))

    def spread(self, x: Float[Array, "*batch channels"]) -> Float[Array, "*batch 1"]:
        """What the centred values are divided by."""
        return jnp.sqrt(x.var(-1, keepdims=True) + 1e-5)

    def __call__(
        self, x: Float[Array, "*batch channels"], rngs: nnx.Rngs | None
    ) -> Float[Array, "*batch channels"]:
        return (x - x.mean(-1, keepdims=True)) / self.spread(x) * self.scale[...] + self.bias[...]


class Pool(Layer):
    """Reduces each run of `size` steps to one, and drops an incomplete last run."""

    def __init__(self, size: int, reduce: Callable[..., Array] = jnp.max) -> None:
        self.size, self.reduce = size, reduce

    def length(self, steps: int) -> int:
        return steps // self.size

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Maps:
        batch, leads, steps, channels = x.shape
        runs = x[:, :, : steps - steps % self.size].reshape(-1, self.size, channels)
        pooled = max_of_runs(runs) if self.reduce is jnp.max else self.reduce(runs, axis=1)
        return pooled.reshape(batch, leads, -1, channels)


class Average(Layer):
    """The mean over leads, and over each of `parts` stretches of time (adaptive pooling)."""

    def __init__(self, parts: int = 1) -> None:
        self.parts = parts

    def length(self, steps: int) -> int:
        return self.parts

    def __call__(self, x: Maps, rngs: nnx.Rngs | None) -> Float[Array, "batch parts channels"]:
        edges = np.arange(self.parts + 1) * x.shape[2]
        stretches = zip(edges[:-1] // self.parts, -(-edges[1:] // self.parts), strict=True)
        return jnp.stack([mean_of_maps(x[:, :, start:stop]) for start, stop in stretches], axis=1)


def flatten(x: Float[Array, "batch ..."]) -> Float[Array, "batch features"]:
    """All but the batch axis as one."""
    return x.reshape(len(x), -1)


def leads_as_channels(x: Maps) -> Float[Array, "batch 1 steps channels"]:
    """One row whose channels are those of all leads, so that the next convolution mixes them."""
    batch, _, steps, _ = x.shape
    return x.swapaxes(1, 2).reshape(batch, 1, steps, -1)
