"""SeizureTransformer (Wu et al. 2025): a U-Net with a transformer at its narrowest point.

It is a plain module of stock Flax layers, as a user would write it. Every layer's output is set to
zero beyond the end of the signal, so a short recording is scored as if the window ended with it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsz.errors import InputError, unknown
from jaxsz.features.filters import band_pass_and_notch, check_filter
from jaxsz.features.padding import recorded
from jaxsz.models.network import NetworkSpec, Windows
from jaxsz.models.position_codes import position_codes
from jaxsz.signals.dropouts import FLAT_UV

Steps = Float[Array, "batch steps channels"]
Mask = Bool[Array, "batch steps 1"]
"""Which steps hold signal."""

_ENCODER_KERNELS = (11, 9, 7, 7, 5)
_RESIDUAL_KERNELS = (3, 3, 3, 3, 2, 3, 2)
_DECODER_KERNELS = (3, 5, 5, 7, 7)
_HEADS = 4
_STANDARDISED_OVER = ("recording", "window")

_AS_PYTORCH = nnx.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
_linear = functools.partial(nnx.Linear, kernel_init=_AS_PYTORCH)
_layer_norm = functools.partial(nnx.LayerNorm, epsilon=1e-5, use_fast_variance=False)
_batch_norm = functools.partial(nnx.BatchNorm, momentum=0.9, epsilon=1e-3)


def _conv(inputs: int, outputs: int, taps: int, rngs: nnx.Rngs) -> nnx.Conv:
    """A convolution that keeps the length. An even kernel pads one more zero on the right."""
    return nnx.Conv(inputs, outputs, (taps,), kernel_init=_AS_PYTORCH, rngs=rngs)


class Encoder(nnx.Module):
    """Five convolutions, each followed by a pool that halves the length."""

    def __init__(self, leads: int, widths: list[int], rngs: nnx.Rngs) -> None:
        sizes = zip([leads, *widths[:-1]], widths, _ENCODER_KERNELS, strict=True)
        self.convs = nnx.List([_conv(*size, rngs) for size in sizes])

    def __call__(self, x: Steps, mask: Mask) -> tuple[Steps, Mask, list[tuple[Steps, Mask]]]:
        skips = []
        for conv in self.convs:
            x = nnx.elu(conv(x * mask))
            skips.append((x, mask))
            x = jnp.where(mask, x, -1)  # Below every value of an ELU.
            x, mask = x.reshape(len(x), -1, 2, x.shape[-1]).max(axis=2), mask[:, ::2]
        return x, mask, skips


class ResidualBlock(nnx.Module):
    """Adds to its input two rounds of batch norm, ReLU, whole-channel dropout and convolution."""

    def __init__(self, width: int, taps: int, dropout: float, rngs: nnx.Rngs) -> None:
        self.norms = nnx.List([_batch_norm(width, rngs=rngs) for _ in range(2)])
        self.convs = nnx.List([_conv(width, width, taps, rngs) for _ in range(2)])
        self.dropout = nnx.Dropout(dropout, broadcast_dims=(1,))

    def __call__(self, x: Steps, mask: Mask) -> Steps:
        y = x
        for norm, conv in zip(self.norms, self.convs, strict=True):
            y = conv(self.dropout(nnx.relu(norm(y, mask=mask))) * mask)
        return x + y


class TransformerLayer(nnx.Module):
    """Self-attention and a feed-forward network, each followed by a layer norm."""

    def __init__(self, width: int, dropout: float, rngs: nnx.Rngs) -> None:
        self.attention = nnx.MultiHeadAttention(
            _HEADS,
            width,
            dropout_rate=dropout,
            broadcast_dropout=False,
            kernel_init=nnx.initializers.variance_scaling(1 / 2, "fan_in", "uniform"),
            out_kernel_init=_AS_PYTORCH,
            rngs=rngs,
        )
        self.expand = _linear(width, 4 * width, rngs=rngs)
        self.contract = _linear(4 * width, width, rngs=rngs)
        self.norms = nnx.List([_layer_norm(width, rngs=rngs) for _ in range(2)])
        self.dropout = nnx.Dropout(dropout)

    def __call__(self, x: Steps, mask: Mask) -> Steps:
        x = self.norms[0](x + self.dropout(self.attention(x, mask=mask.mT[:, None])))
        hidden = self.dropout(nnx.relu(self.expand(x)))
        return self.norms[1](x + self.dropout(self.contract(hidden)))


class Decoder(nnx.Module):
    """Five times: repeats each step, convolves, and adds the encoder's output of that length."""

    def __init__(self, widths: list[int], rngs: nnx.Rngs) -> None:
        sizes = zip([widths[0], *widths[:-1]], widths, _DECODER_KERNELS, strict=True)
        self.convs = nnx.List([_conv(*size, rngs) for size in sizes])

    def __call__(self, x: Steps, skips: list[tuple[Steps, Mask]]) -> Steps:
        for conv, (skip, mask) in zip(self.convs, reversed(skips), strict=True):
            x = nnx.elu(conv(jnp.repeat(x, 2, axis=1) * mask)) + skip
        return x


class SeizureTransformer(nnx.Module):
    """Gives every sample of a window the logits of background, which is always 0, and seizure.

    Args:
        width: The channels of the first convolution. The transformer is 16 times as wide.
        blocks: How many of the seven residual blocks to keep.
        layers: The number of transformer layers.
        standardise: Each lead gets a mean of 0 and a standard deviation of 1 over its whole
            `recording`, which is done before the network, or over each `window`.
    """

    scores_samples = True
    masks_padding = True
    encoder_parts = ("encoder", "residual", "transformer")

    def __init__(
        self,
        spec: NetworkSpec,
        rngs: nnx.Rngs,
        *,
        width: int = 32,
        blocks: int = 7,
        layers: int = 8,
        dropout: float = 0.1,
        standardise: str = "recording",
        band_hz: tuple[float, float] = (0.5, 120.0),
        notches_hz: tuple[float, ...] = (1.0, 60.0),
    ) -> None:
        if standardise not in _STANDARDISED_OVER:
            raise unknown("model.standardise", standardise, _STANDARDISED_OVER)
        if blocks > len(_RESIDUAL_KERNELS):
            raise InputError(
                f"model.blocks must be {len(_RESIDUAL_KERNELS)} at most, not {blocks}."
            )
        if dropout >= 1:
            raise InputError(f"model.dropout must be below 1, not {dropout}.")
        check_filter(spec.rate_hz, band_hz, notches_hz)
        self.reads_standardised = standardise == "recording"
        self.filter = spec.rate_hz, band_hz, notches_hz
        widths = [width * 2**level for level in range(len(_ENCODER_KERNELS))]
        self.encoder = Encoder(spec.lead_count, widths, rngs)
        self.residual = nnx.List(
            [ResidualBlock(widths[-1], taps, dropout, rngs) for taps in _RESIDUAL_KERNELS[:blocks]]
        )
        self.dropout = nnx.Dropout(dropout)
        self.transformer = nnx.List(
            [TransformerLayer(widths[-1], dropout, rngs) for _ in range(layers)]
        )
        self.decoder = Decoder(widths[::-1], rngs)
        self.output = _conv(width, 1, 11, rngs)

    def __call__(self, windows: Windows) -> Float[Array, "batch samples 2"]:
        # A window of zeros keeps one sample, so that no mean is over nothing.
        mask = recorded(windows) | (np.arange(windows.shape[-1]) == 0)
        with jax.named_scope("features"):
            if not self.reads_standardised:
                windows = _standardised(windows, mask[:, None])
            filtered = band_pass_and_notch(windows, *self.filter).mT
        logits = self.logits(filtered, mask[..., None])
        return jnp.stack([jnp.zeros_like(logits), logits], axis=-1)

    def logits(self, x: Steps, mask: Mask) -> Float[Array, "batch samples"]:
        """The network proper, on filtered leads."""
        samples = x.shape[1]
        lacking = (0, 0), (0, -samples % 2 ** len(_ENCODER_KERNELS)), (0, 0)
        mask = jnp.pad(mask, lacking)
        x, coarse, skips = self.encoder(jnp.pad(x, lacking), mask)
        for block in self.residual:
            x = block(x, coarse)
        y = self.dropout(x + position_codes(*x.shape[1:]))
        for layer in self.transformer:
            y = layer(y, coarse)
        return self.output(self.decoder(x + y, skips) * mask)[:, :samples, 0]


def _standardised(windows: Windows, mask: Bool[Array, "batch 1 samples"]) -> Windows:
    count = mask.sum(-1, keepdims=True, dtype=jnp.float32)
    centred = (windows - windows.sum(-1, keepdims=True) / count) * mask
    variance = jnp.square(centred).sum(-1, keepdims=True) / count
    return centred * jax.lax.rsqrt(jnp.maximum(variance, FLAT_UV**2))  # A flat lead stays flat.
