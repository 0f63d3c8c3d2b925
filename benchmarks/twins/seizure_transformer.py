"""SeizureTransformer (Wu et al. 2025), for windows without padding.

A signal is an image of height 1, so that the channels-last layout applies to its convolutions.
"""

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn
from torch.nn import functional

from twins.weights import Weights, load_layer, put, put_kernel, put_norm


class Filter(nn.Module):
    """The band-pass and the notches, from rest, as a product with their response's spectrum."""

    def __init__(self, rate_hz: float, samples: int) -> None:
        super().__init__()
        band = signal.butter(3, (0.5, 120), "bandpass", fs=rate_hz, output="sos")
        notches = [np.hstack(signal.iirnotch(hz, 30, fs=rate_hz)) for hz in (1, 60)]
        response = signal.sosfilt(np.vstack([band, *notches]), signal.unit_impulse(samples))
        spectrum = torch.tensor(np.fft.rfft(response, 2 * samples), dtype=torch.complex64)
        self.register_buffer("spectrum", spectrum)

    def forward(self, x: Tensor) -> Tensor:
        samples = x.shape[-1]
        return torch.fft.irfft(torch.fft.rfft(x, 2 * samples) * self.spectrum)[..., :samples]


def _conv(inputs: int, outputs: int, taps: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, (1, taps), padding="same")


def _convs(widths: list[int], taps: tuple[int, ...]) -> nn.ModuleList:
    return nn.ModuleList(map(_conv, widths, widths[1:], taps))


def _round(width: int, taps: int) -> list[nn.Module]:
    norm = nn.BatchNorm2d(width, eps=1e-3)
    return [norm, nn.ReLU(inplace=True), nn.Dropout2d(0.1), _conv(width, width, taps)]


class SeizureTransformer(nn.Module):
    def __init__(
        self, leads: int, samples: int, rate_hz: float, width: int, blocks: int, layers: int
    ) -> None:
        super().__init__()
        widths = [width * 2**level for level in range(5)]
        inner = widths[-1]
        self.filter = Filter(rate_hz, samples)
        self.encoder = _convs([leads, *widths], (11, 9, 7, 7, 5))
        self.residual = nn.ModuleList(
            nn.Sequential(*_round(inner, taps), *_round(inner, taps))
            for taps in (3, 3, 3, 3, 2, 3, 2)[:blocks]
        )
        angle = torch.arange(samples // 32)[:, None] / 1e4 ** (torch.arange(0, inner, 2) / inner)
        self.register_buffer("positions", torch.stack([angle.sin(), angle.cos()], -1).flatten(1))
        self.transformer = nn.Sequential(
            nn.Dropout(0.1),
            *(
                nn.TransformerEncoderLayer(inner, 4, 4 * inner, 0.1, batch_first=True)
                for _ in range(layers)
            ),
        )
        self.decoder = _convs([inner, *widths[::-1]], (3, 5, 5, 7, 7))
        self.output = _conv(width, 1, 11)

    def forward(self, windows: Tensor, state: None = None) -> tuple[Tensor, None]:
        x, skips = self.filter(windows)[:, :, None], []
        for conv in self.encoder:
            skips.append(functional.elu(conv(x)))
            x = functional.max_pool2d(skips[-1], (1, 2))
        for block in self.residual:
            x = x + block(x)
        x = x + self.transformer(x[:, :, 0].mT + self.positions).mT[:, :, None]
        for conv in self.decoder:
            x = functional.elu(conv(functional.interpolate(x, scale_factor=(1, 2)))) + skips.pop()
        return functional.pad(self.output(x)[:, 0, 0, :, None], (1, 0)), state

    def load(self, weights: Weights) -> None:
        for part in ("encoder", "decoder"):
            for number, conv in enumerate(getattr(self, part)):
                load_layer(conv, weights, f"{part}/convs/{number}")
        load_layer(self.output, weights, "output")
        for number, block in enumerate(self.residual):
            for half, (norm, conv) in enumerate(zip(block[::4], block[3::4], strict=True)):
                path = f"residual/{number}/norms/{half}"
                put_norm(norm, *(weights[f"{path}/{n}"] for n in ("scale", "bias", "mean", "var")))
                load_layer(conv, weights, f"residual/{number}/convs/{half}")
        for number, layer in enumerate(self.transformer[1:]):
            _load_transformer_layer(layer, weights, f"transformer/{number}")


def _load_transformer_layer(layer: nn.Module, weights: Weights, path: str) -> None:
    attention, width = layer.self_attn, layer.self_attn.embed_dim
    kernels, biases = (
        [weights[f"{path}/attention/{part}/{kind}"] for part in ("query", "key", "value", "out")]
        for kind in ("kernel", "bias")
    )
    kernels = [kernel.reshape(width, width) for kernel in kernels]
    put_kernel(attention.in_proj_weight, np.hstack(kernels[:3]))
    put(attention.in_proj_bias, np.stack(biases[:3]))
    put_kernel(attention.out_proj.weight, kernels[3])
    put(attention.out_proj.bias, biases[3])
    load_layer(layer.linear1, weights, f"{path}/expand")
    load_layer(layer.linear2, weights, f"{path}/contract")
    for number, norm in enumerate((layer.norm1, layer.norm2)):
        put(norm.weight, weights[f"{path}/norms/{number}/scale"])
        put(norm.bias, weights[f"{path}/norms/{number}/bias"])
