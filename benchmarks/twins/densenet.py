"""SeizureNet (Asif et al. 2020): DenseNets, each on its own saliency image of a window."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from twins.weights import Weights, load_layer, put_kernel, put_norm


class SaliencyImage(nn.Module):
    """The saliency image of windows of 250 samples, in which no FFT bin may be exactly zero.

    PyTorch's FFTs do not convert to ONNX, so these short ones are products.
    """

    def __init__(self, bins: int, size: int) -> None:
        super().__init__()
        self.size = size
        forwards = np.fft.fft(np.eye(250))[:, 1 : bins + 1]
        back = np.fft.ifft(np.eye(bins))
        bell = torch.signal.windows.gaussian(7).numpy()
        constants = {
            "dft": np.hstack([forwards.real, forwards.imag]),
            "inverse": np.block([[back.real, back.imag], [-back.imag, back.real]]),
            "box": np.full((1, 1, 3, 3), 1 / 9),
            "bell": np.outer(bell, bell)[None, None] / bell.sum() ** 2,
        }
        for name, array in constants.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32))

    def forward(self, windows: Tensor) -> Tensor:
        spectrum = windows[:, None] @ self.dft
        log = _power(spectrum).log() / 2
        residual = spectrum * (-_smoothed(log, self.box)).exp().repeat(1, 1, 1, 2)
        salient = _smoothed(_power(residual @ self.inverse), self.bell)
        ft = log / math.log(10)
        maps = torch.cat([ft, salient, _centre_surround(ft)], dim=1).transpose(2, 3)
        low, high = maps.amin((2, 3), keepdim=True), maps.amax((2, 3), keepdim=True)
        return functional.interpolate((maps - low) / (high - low), self.size, mode="bilinear")


def _power(spectrum: Tensor) -> Tensor:
    real, imaginary = spectrum.chunk(2, dim=-1)
    return real * real + imaginary * imaginary


def _smoothed(x: Tensor, kernel: Tensor) -> Tensor:
    reach = int(kernel.shape[-1]) // 2
    return functional.conv2d(functional.pad(x, [reach] * 4, "replicate"), kernel)


def _centre_surround(ft: Tensor) -> Tensor:
    padded, (leads, bins) = functional.pad(ft, [4] * 4, "replicate"), map(int, ft.shape[2:])
    distance = np.hypot(*np.mgrid[-4:5, -4:5])
    lowest, total = ft, 3 * ft
    for inner, radius in (0, 2), (2, 3), (3, 4):
        for i, j in np.argwhere((inner < distance) & (distance <= radius)).tolist():
            lowest = torch.minimum(lowest, padded[..., i : i + leads, j : j + bins])
        total = total - lowest
    return total


def _unit(inputs: int, outputs: int, size: int) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
    return [nn.BatchNorm2d(inputs), nn.ReLU(inplace=True), conv]


class DenseBlock(nn.ModuleList):
    def __init__(self, inputs: int, depth: int, growth: int) -> None:
        super().__init__(
            nn.Sequential(
                *_unit(inputs + growth * number, 4 * growth, 1),
                *_unit(4 * growth, growth, 3),
                nn.Dropout(0.2),
            )
            for number in range(depth)
        )

    def forward(self, x: Tensor) -> Tensor:
        for layer in self:
            x = torch.cat([x, layer(x)], dim=1)
        return x

    def load(self, own: Weights) -> np.ndarray:
        """Returns the mean and variance of each output channel, which all its readers share."""
        moments, start = own["moments"], 0
        for number, layer in enumerate(self):
            rows = slice(start, start := start + moments.shape[1])
            put_norm(layer[0], *own["affine"][:, rows], *moments)
            put_kernel(layer[2].weight, own["squeeze"][rows])
            put_norm(layer[3], *own["inner_affine"][number], *own["inner_moments"][number])
            put_kernel(layer[5].weight, own["kernel"][number])
            moments = np.hstack([moments, own["new_moments"][number]])
        return moments


class DenseNet(nn.Module):
    """`shape` holds the layers of each block, the growth rate, and the channels of the stem."""

    def __init__(self, shape: tuple, bins: int, size: int, classes: int) -> None:
        super().__init__()
        depths, growth, width = shape
        self.image = SaliencyImage(bins, size)
        self.stem = nn.Sequential(
            nn.Conv2d(3, width, 7, 2, 3, bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(inplace=True),
            nn.AvgPool2d(3, 2, 1),
        )
        self.blocks, self.exits = nn.ModuleList(), nn.ModuleList()
        for depth in depths:
            self.blocks.append(DenseBlock(width, depth, growth))
            inputs = width + growth * depth
            width = inputs // 2
            self.exits.append(nn.Sequential(*_unit(inputs, width, 1), nn.AvgPool2d(2)))
        self.exits[-1] = self.exits[-1][:2]
        self.output = nn.Linear(inputs, classes)

    def forward(self, windows: Tensor) -> Tensor:
        x = self.stem(self.image(windows))
        for block, leave in zip(self.blocks, self.exits, strict=True):
            x = leave(block(x))
        return self.output(x.mean((2, 3)))

    def load(self, weights: Weights, index: int) -> None:
        member = _under(weights, f"members/{index}/")
        put_kernel(self.stem[0].weight, member["stem"])
        put_norm(self.stem[1], *member["affine"], *member["moments"])
        for number, (block, leave) in enumerate(zip(self.blocks, self.exits, strict=True)):
            own = _under(member, f"blocks/{number}/")
            put_norm(leave[0], *own["exit_affine"], *block.load(own))
            if number:
                put_kernel(self.exits[number - 1][2].weight, own["transition"])
        load_layer(self.output, weights, f"outputs/{index}")


class Ensemble(nn.ModuleList):
    def forward(self, windows: Tensor, state: None = None) -> tuple[Tensor, None]:
        return torch.stack([member(windows) for member in self]).mean(0), state

    def load(self, weights: Weights) -> None:
        for index, member in enumerate(self):
            member.load(weights, index)


def _under(weights: Weights, prefix: str) -> Weights:
    return {name.removeprefix(prefix): x for name, x in weights.items() if name.startswith(prefix)}
