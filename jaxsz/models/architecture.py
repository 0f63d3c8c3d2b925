"""A network split once into its structure and a flat dictionary of weights.

Plain dictionaries pass through `jax.jit` without a walk over the module graph, and make copying,
freezing, stacking and storing weights a matter of names.
"""

from collections.abc import Iterable

import jax
from flax import nnx
from jaxtyping import Array

from jaxsz.kernels.products import route_convolutions
from jaxsz.models.network import Network, NetworkSpec
from jaxsz.models.registry import build_network

Weights = dict[str, Array]
"""Parameters and running statistics by path, such as `cnn/conv1/kernel`."""


def weights_of(network: Network, kind: type[nnx.Variable] = nnx.Variable) -> Weights:
    """The network's current variables of one kind."""
    variables = nnx.to_flat_state(nnx.state(network, kind))
    return {"/".join(map(str, path)): variable.get_value() for path, variable in variables}


def names_under(names: Iterable[str], parts: Iterable[str]) -> list[str]:
    """The weights that belong to any of the modules `parts`."""
    prefixes = tuple(f"{part}/" for part in parts)
    return [name for name in names if f"{name}/".startswith(prefixes)]


class Architecture:
    """The structure of the network that `spec` describes. Building it allocates no weights."""

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec
        outline = nnx.eval_shape(lambda: build_network(spec, nnx.Rngs(0)))
        route_convolutions(outline)
        self.context_samples = outline.context_samples
        self.memory_size = outline.memory_size
        self.hop_samples = outline.hop_samples
        self.any_leads = outline.any_leads
        self.carry_size = outline.carry_size
        self.encoder_parts = outline.encoder_parts
        self.training_shifts = outline.training_shifts
        self.shapes = weights_of(outline)
        self.parameter_names = tuple(weights_of(outline, nnx.Param))
        self.parameter_count = outline.parameter_count()
        self._graph, state = nnx.split(outline)
        self._tree = jax.tree.structure(state)
        self._leaf_names = [
            "/".join(str(entry.key) for entry in path[:-1])
            for path, _ in jax.tree.leaves_with_path(state)
        ]

    @property
    def input_shape(self) -> tuple[int, int]:
        """Leads and samples of one window, with its context."""
        return len(self.spec.leads), self.spec.window_samples + 2 * self.context_samples

    def initialise(self, key: Array) -> Weights:
        """Fresh weights."""
        return weights_of(build_network(self.spec, nnx.Rngs(key)))

    def bind(self, weights: Weights) -> Network:
        """The network with these weights. Call it inside the jitted function."""
        leaves = [weights[name] for name in self._leaf_names]
        return nnx.merge(self._graph, jax.tree.unflatten(self._tree, leaves))
