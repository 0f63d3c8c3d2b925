"""DCRNN, which classifies a clip, and the forecaster that pre-trains its encoder."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.amplitudes import log_amplitudes, whole_seconds
from jaxsz.features.padding import recorded
from jaxsz.kernels.recurrence import scan
from jaxsz.models.dcrnn.cells import State, last_states, stacked_cells
from jaxsz.models.dcrnn.graphs import (
    Diffusion,
    correlation_graph,
    diffusion,
    distance_diffusion,
    random_walks,
)
from jaxsz.models.layers import dropout
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.pretext import Pretext
from jaxsz.models.settings import at_least_one, choice, dropout_rate, setting
from jaxsz.models.standardiser import Standardiser, real_steps

Spectra = Float[Array, "batch seconds leads bins"]
"""Log amplitudes, with zeros for the seconds that pad a short clip."""

_TERMS = {"distance": 3, "correlation": 5}


class _Encoder(Network):
    """Spectra, their scaling, the graph, and layers of cells."""

    def __init__(self, spec: NetworkSpec, layers: int, rngs: nnx.Rngs) -> None:
        self.seconds = whole_seconds(spec.window_samples, spec.rate_hz)
        self.leads, self.rate = spec.leads, int(spec.rate_hz)
        self.graph = choice(spec, "model.graph", _TERMS)
        if self.graph == "distance":
            distance_diffusion(self.leads)  # Refuses a lead that has no position.
        self.bins, self.units = self.rate // 2, at_least_one(spec, "model.units")
        self.standardiser = Standardiser()
        self.encoder = stacked_cells(self.bins, self.units, layers, _TERMS[self.graph], rngs)

    def diffusion_of(self, spectra: Spectra) -> Diffusion:
        if self.graph == "distance":
            return jnp.asarray(distance_diffusion(self.leads))
        return diffusion(random_walks(correlation_graph(spectra)))

    def states(self, spectra: Spectra, diffusion: Diffusion) -> list[State]:
        return last_states(self.encoder, self.standardiser(spectra), real_steps(spectra), diffusion)


class DCRNN(_Encoder):
    """The last state, dropout, ReLU, one linear layer for all leads, and their maximum."""

    masks_padding = True
    encoder_parts = ("standardiser", "encoder")

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        super().__init__(spec, at_least_one(spec, "model.layers"), rngs)
        self.dropout = dropout_rate(spec)
        self.head = nnx.Linear(self.units, spec.classes, rngs=rngs)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Spectra:
        """Each second's spectrum. Any but the first is set to zero if it ends in padding."""
        is_whole = recorded(windows)[:, self.rate - 1 :: self.rate] | (np.arange(self.seconds) == 0)
        return jnp.where(is_whole[..., None, None], log_amplitudes(windows, self.rate), 0)

    def encode(self, features: Spectra, rngs: nnx.Rngs | None) -> State:
        return self.states(features, self.diffusion_of(features))[-1]

    def classify(self, encoded: State, carry: Carry, rngs: nnx.Rngs | None) -> tuple[Logits, Carry]:
        return self.head(nnx.relu(dropout(encoded, self.dropout, rngs))).max(axis=1), carry


class Forecaster(_Encoder, Pretext):
    """A deeper encoder, and a decoder of the same cells that predicts the spectra that follow."""

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        layers = at_least_one(spec, "model.pretrain_layers")
        if layers < setting(spec, "model.layers"):
            raise InputError("model.pretrain_layers must be at least model.layers. Raise it.")
        super().__init__(spec, layers, rngs)
        self.future_samples = at_least_one(spec, "model.forecast_s") * self.rate
        self.decoder = stacked_cells(self.bins, self.units, layers, _TERMS[self.graph], rngs)
        self.projection = nnx.Linear(self.units, self.bins, rngs=rngs)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Spectra:
        return log_amplitudes(windows, self.rate)

    def forecast(self, clip: Spectra) -> Spectra:
        """The decoder starts from the encoder's states, and reads zeros, then its own output."""
        diffusion = self.diffusion_of(clip)

        def step(before: tuple[Array, list[State]], _: None) -> tuple[tuple[Array, list], Array]:
            x, states = before[0], []
            for cell, state in zip(self.decoder, before[1], strict=True):
                states.append(x := cell(x, state, diffusion))
            second = self.projection(x)
            return (second, states), second

        start = jnp.zeros_like(clip[:, 0]), self.states(clip, diffusion)
        _, seconds = scan(step, start, None, length=self.future_samples // self.rate)
        return self.standardiser.undo(seconds.swapaxes(0, 1))

    def errors(self, features: Spectra, rngs: nnx.Rngs | None) -> Float[Array, "batch"]:
        """The mean absolute error of the log amplitudes."""
        clip, future = jnp.split(features, [self.seconds], axis=1)
        return jnp.abs(self.forecast(clip) - future).mean((1, 2, 3))
