"""The forward pass that validation, evaluation, `predict`, streams and exports all run."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsz.kernels.products import products_in
from jaxsz.models.network import Carry, Network, Windows


def features_of(
    network: Network, windows: Windows, rngs: nnx.Rngs | None = None
) -> Float[Array, "windows ..."]:
    """The network's transform of the signal, in true float32 whatever the layers' precision."""
    with products_in("float32"):
        return network.features(windows, rngs)


def encode(network: Network, windows: Windows) -> Float[Array, "windows ..."]:
    """The stateless part of the network, in inference mode."""
    return network.encode(features_of(network, windows), None)


def classify(
    network: Network,
    encoded: Float[Array, "windows ..."],
    restart: Bool[Array, "windows"],
    carry: Float[Array, "sequences carry_size"],
) -> tuple[Float[Array, "windows outputs"], Float[Array, "sequences carry_size"]]:
    """The log-probabilities of a batch that holds one sequence of windows after another.

    Each sequence has a row of `carry`, which is zeroed before a window whose `restart` is set.
    """
    if not network.carry_size:
        logits, _ = network.classify(encoded, network.initial_carry(len(encoded)), None)
        return network.log_probabilities(logits), carry

    def step(carry: Carry, inputs: tuple[Array, Array]) -> tuple[Carry, Array]:
        windows, fresh = inputs
        logits, carry = network.classify(windows, jnp.where(fresh[:, None], 0, carry), None)
        return carry, logits

    def by_step(x: Array) -> Array:
        return x.reshape(len(carry), -1, *x.shape[1:]).swapaxes(0, 1)

    carry, logits = jax.lax.scan(step, carry, (by_step(encoded), by_step(restart)))
    return network.log_probabilities(logits.swapaxes(0, 1).reshape(len(encoded), -1)), carry
