"""The forward pass that validation, evaluation, `predict` and streaming all run."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsz.kernels.products import products_in
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.calibration import CALIBRATION, calibrate
from jaxsz.models.network import Carry, Network, Windows


def encode(network: Network, windows: Windows) -> Float[Array, "windows ..."]:
    """The stateless part of the network, in inference mode."""
    return network.encode(features_of(network, windows), None)


def features_of(
    network: Network, windows: Windows, rngs: nnx.Rngs | None = None
) -> Float[Array, "windows ..."]:
    """The network's transform of the signal, in true float32 whatever the layers' precision."""
    with products_in("float32"):
        return network.features(windows, rngs)


def classify_in_order(
    network: Network,
    encoded: Float[Array, "windows ..."],
    restart: Bool[Array, "windows"],
    carry: Float[Array, "1 carry_size"],
) -> tuple[Float[Array, "windows classes"], Float[Array, "1 carry_size"]]:
    """Log-probabilities of consecutive windows. The carry is zeroed where `restart` is set."""
    if not network.carry_size:
        logits, _ = network.classify(encoded, network.initial_carry(len(encoded)), None)
        return network.log_probabilities(logits), carry

    def step(carry: Carry, window: tuple[Array, Array]) -> tuple[Carry, Array]:
        one, fresh = window
        logits, carry = network.classify(one[None], jnp.where(fresh, 0, carry), None)
        return carry, logits[0]

    carry, logits = jax.lax.scan(step, carry, (encoded, restart))
    return network.log_probabilities(logits), carry


def side_by_side(
    in_order: Callable[[Array, Array, Array], tuple[Array, Array]],
    encoded: Float[Array, "windows ..."],
    restart: Bool[Array, "windows"],
    carries: Float[Array, "sequences ..."],
) -> tuple[Float[Array, "windows outputs"], Float[Array, "sequences ..."]]:
    """Runs `in_order(encoded, restart, carry)` on each of the batch's equal sequences at once.

    The batch holds one sequence after another, as in `batching.Layout`.
    """
    if len(carries) == 1:
        output, carry = in_order(encoded, restart, carries[0])
        return output, carry[None]
    sequences = encoded.reshape(len(carries), -1, *encoded.shape[1:])
    output, carries = jax.vmap(in_order)(sequences, restart.reshape(len(carries), -1), carries)
    return output.reshape(len(encoded), -1), carries


def probabilities(
    architecture: Architecture,
    weights: Weights,
    windows: Windows,
    restart: Bool[Array, "windows"],
    carry: Float[Array, "1 carry_size"],
) -> tuple[Float[Array, "windows outputs"], Float[Array, "1 carry_size"]]:
    """One fold's probabilities for consecutive windows, with any stored calibration applied."""
    network = architecture.bind(weights)
    return _from_features(architecture, weights, features_of(network, windows), restart, carry)


def mean_probabilities(
    architecture: Architecture,
    folds: Weights,
    windows: Windows,
    restart: Bool[Array, "windows"],
    state: Float[Array, "1 memory_and_carries"],
) -> tuple[Float[Array, "windows outputs"], Float[Array, "1 memory_and_carries"]]:
    """The mean over the stacked folds of a causal network, which share their features.

    `windows` are whole, or just the new samples of each.
    """
    network = architecture.bind({name: stack[0] for name, stack in folds.items()})
    memory, carries = jnp.split(state[0], [architecture.memory_size])
    if windows.shape[-1] == architecture.hop_samples:
        with products_in("float32"):
            features, memory = network.advance(windows, memory)
    else:
        features = features_of(network, windows)
    outputs, carries = jax.vmap(
        lambda weights, carry: _from_features(architecture, weights, features, restart, carry)
    )(folds, carries.reshape(-1, 1, architecture.carry_size))
    return outputs.mean(0), jnp.concatenate([memory, carries.ravel()])[None]


def _from_features(
    architecture: Architecture,
    weights: Weights,
    features: Float[Array, "windows ..."],
    restart: Bool[Array, "windows"],
    carry: Float[Array, "1 carry_size"],
) -> tuple[Float[Array, "windows outputs"], Float[Array, "1 carry_size"]]:
    encoded = architecture.bind(weights).encode(features, None)
    return from_encoded(architecture, weights, encoded, restart, carry)


def from_encoded(
    architecture: Architecture,
    weights: Weights,
    encoded: Float[Array, "windows ..."],
    restart: Bool[Array, "windows"],
    carry: Float[Array, "1 carry_size"],
) -> tuple[Float[Array, "windows outputs"], Float[Array, "1 carry_size"]]:
    """The part of `probabilities` that follows `encode`."""
    output, carry = classify_in_order(architecture.bind(weights), encoded, restart, carry)
    if CALIBRATION in weights:
        output = calibrate(output, weights[CALIBRATION])
    return jnp.exp(output), carry
