"""A network split once into its structure and a flat dictionary of weights.

Plain dictionaries pass through `jax.jit` without a walk over the module graph, and make copying,
freezing, stacking and storing weights a matter of names.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from jaxsz.errors import InputError
from jaxsz.kernels.products import route_layers
from jaxsz.models.network import Network, NetworkSpec
from jaxsz.models.pretext import Pretext
from jaxsz.models.registry import registered
from jaxsz.models.user_network import UserNetwork

Weights = dict[str, Array]
"""Parameters and running statistics by path, such as `cnn/conv1/kernel`."""


def weights_of(network: Network, kind: nnx.filterlib.Filter = ...) -> Weights:
    """The network's arrays by path, or only those of one `kind`. Random keys are left out."""
    module = network.module if isinstance(network, UserNetwork) else network
    leaves = nnx.to_flat_state(nnx.state(module, nnx.All(kind, nnx.Not(nnx.RngState))))
    return {
        "/".join(map(str, path)): leaf.get_value() if isinstance(leaf, nnx.Variable) else leaf
        for path, leaf in leaves
    }


def names_under(names: Iterable[str], parts: Iterable[str]) -> list[str]:
    """The weights that belong to any of the modules `parts`."""
    prefixes = tuple(f"{part}/" for part in parts)
    return [name for name in names if f"{name}/".startswith(prefixes)]


class Architecture:
    """The structure of the network that `spec` describes. Building it allocates no weights."""

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec
        # Looked up once, because in a notebook the name may stand for another class later.
        self._build = registered(spec.name).build
        outline = nnx.eval_shape(lambda: self._build(spec, nnx.Rngs(0)))
        route_layers(outline)
        self.context_samples = outline.context_samples
        self.is_pretext = isinstance(outline, Pretext)
        self.future_samples = outline.future_samples if isinstance(outline, Pretext) else 0
        self.hop_samples = outline.hop_samples
        self.any_leads = outline.any_leads
        self.masks_padding = outline.masks_padding
        self.scores_samples = outline.scores_samples
        self.reads_standardised = outline.reads_standardised
        self.carry_size = outline.carry_size
        self.encoder_parts = outline.encoder_parts
        self.training_shifts = outline.training_shifts
        self.shapes = {name: self._stored(name, x) for name, x in weights_of(outline).items()}
        self.parameter_names = tuple(weights_of(outline, nnx.Param))
        self.parameter_count = outline.parameter_count()
        self._graph, everything = nnx.split(outline)
        self._keys, state = nnx.split_state(everything, nnx.RngState, ...)[:2]
        self._tree = jax.tree.structure(state)
        skipped = int(isinstance(outline, UserNetwork))  # Paths leave out the wrapper's `module`.
        self._leaf_names = [
            "/".join(str(entry.key) for entry in path[skipped:] if hasattr(entry, "key"))
            for path, _ in jax.tree.leaves_with_path(state)
        ]

    @property
    def input_shape(self) -> tuple[int, int]:
        """Leads and samples of one window, with its context."""
        samples = self.spec.window_samples + self.future_samples
        return len(self.spec.leads), samples + 2 * self.context_samples

    def initialise(self, key: Array) -> Weights:
        """Fresh weights."""
        weights = weights_of(self._build(self.spec, nnx.Rngs(key)))
        return {name: jnp.asarray(x, self.shapes[name].dtype) for name, x in weights.items()}

    def bind(self, weights: Weights) -> Network:
        """The network with these weights. Call it inside the jitted function."""
        state = jax.tree.unflatten(self._tree, [weights[name] for name in self._leaf_names])
        return nnx.merge(self._graph, jax.tree.map(_zeros, self._keys), state)

    def statistics(self, network: Network) -> Weights:
        """The current values of a bound network's untrained weights, such as running statistics."""
        weights = weights_of(network, nnx.Not(nnx.Param))
        return {name: array for name, array in weights.items() if name in self.shapes}

    def _stored(self, name: str, value: Any) -> Any:
        """The shape and type of a weight, which must suit an `.npz` file."""
        is_array = isinstance(value, jax.ShapeDtypeStruct)
        if not is_array or getattr(value.dtype, "kind", "V") not in "biufc":
            raise InputError(
                f"{name} of model {self.spec.name!r} is {value.dtype if is_array else value}, "
                "which cannot be saved. Hold one array of a NumPy type in each variable, and "
                "random keys in an nnx.Rngs."
            )
        return jax.ShapeDtypeStruct(value.shape, value.dtype)


def _zeros(like: Any) -> Array:
    """A placeholder for a random key or its counter. Training replaces the keys at every step."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0), like.shape)
    return jnp.zeros(like.shape, like.dtype)
