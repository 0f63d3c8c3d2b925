"""DCRNN (Tang et al. 2022) on the distance graph, for clips without padding."""

import numpy as np
import torch
from torch import Tensor, nn

from twins.weights import Weights, load_layer


class Cell(nn.Module):
    def __init__(self, inputs: int, units: int, terms: int) -> None:
        super().__init__()
        self.gates = nn.Linear((inputs + units) * terms, 2 * units)
        self.candidate = nn.Linear((inputs + units) * terms, units)

    def forward(self, x: Tensor, state: Tensor, diffusion: Tensor) -> Tensor:
        def diffused(state: Tensor) -> Tensor:
            return torch.einsum("tij,bjf->bift", diffusion, torch.cat([x, state], -1)).flatten(2)

        reset, update = self.gates(diffused(state)).sigmoid().chunk(2, -1)
        return torch.lerp(self.candidate(diffused(reset * state)).tanh(), state, update)


class DCRNN(nn.Module):
    """`diffusion` holds the graph's Chebyshev terms, of shape (terms, leads, leads)."""

    def __init__(self, diffusion: np.ndarray, rate: int, units: int, classes: int) -> None:
        super().__init__()
        self.rate, self.units, self.mean, self.scale = rate, units, 0.0, 1.0
        self.register_buffer("diffusion", torch.tensor(diffusion))
        self.cells = nn.ModuleList(Cell(n, units, len(diffusion)) for n in (rate // 2, units))
        self.head = nn.Sequential(nn.Dropout(0.5), nn.ReLU(), nn.Linear(units, classes))

    def forward(self, windows: Tensor, state: None = None) -> tuple[Tensor, None]:
        spectra = torch.fft.rfft(windows.unflatten(-1, (-1, self.rate)))[..., :-1]
        seconds = (spectra.abs().clamp(min=1e-8).log() - self.mean) / self.scale
        states = [windows.new_zeros(*windows.shape[:2], self.units)] * len(self.cells)
        for x in seconds.unbind(2):
            for layer, cell in enumerate(self.cells):
                states[layer] = x = cell(x, states[layer], self.diffusion)
        return self.head(x).amax(1), state

    def load(self, weights: Weights) -> None:
        self.mean, self.scale = (float(weights[f"standardiser/{x}"]) for x in ("mean", "scale"))
        for layer, cell in enumerate(self.cells):
            load_layer(cell.gates, weights, f"encoder/{layer}/gates")
            load_layer(cell.candidate, weights, f"encoder/{layer}/candidate")
        load_layer(self.head[-1], weights, "head")
