"""The user's own loss, augmentation, optimiser and schedule, as the trainer calls them.

`own_loss`, `own_augmentation` and `own_optimiser` return None if the config names a built-in one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from jaxsz.configuration.extensions import bound
from jaxsz.errors import InputError
from jaxsz.kernels import batch
from jaxsz.models.architecture import Architecture
from jaxsz.models.network import Logits, Windows
from jaxsz.user_code import explain

Loss = Callable[[Logits, Int[Array, "batch"]], Float[Array, "batch"]]
Optimiser = Callable[[Any], optax.GradientTransformation]
"""Makes an optimiser from a learning rate, which may be a traced value."""


def own_loss(config: ConfigDict) -> Loss | None:
    """The user's `loss.name`, checked to return one loss for each window."""
    if (function := bound(config, "loss.name")) is None:
        return None

    def loss(logits: Logits, labels: Int[Array, "batch"]) -> Float[Array, "batch"]:
        losses = function(logits, labels)
        if (shape := getattr(losses, "shape", None)) != labels.shape:
            raise InputError(
                f"{config.loss.name} must return a loss for each window, of shape {labels.shape}, "
                f"not {shape}. Leave out the mean: jaxsz weighs the windows and averages them."
            )
        return losses

    return loss


def own_augmentation(config: ConfigDict) -> Callable[[Windows, Array], Windows] | None:
    """`augment.name` for a batch. Each window gets a key from its place in the whole batch."""
    if (function := bound(config, "augment.name")) is None:
        return None

    def one(window: Float[Array, "*members leads samples"], key: Array) -> Array:
        if window.ndim > 2:  # An ensemble's members see the same change.
            return jax.vmap(one, (0, None))(window, key)
        changed = function(window, key)
        if (shape := getattr(changed, "shape", None)) != window.shape:
            raise InputError(
                f"{config.augment.name} must return one window of the shape that it is given, "
                f"{window.shape}, not {shape}."
            )
        return changed.astype(window.dtype)

    def augment(windows: Windows, key: Array) -> Windows:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, batch.positions((len(windows),)))
        return jax.vmap(one)(windows, keys)

    return augment


def own_optimiser(config: ConfigDict) -> Optimiser | None:
    """`optimizer.name`, unless it is `adam`."""
    if (function := bound(config, "optimizer.name")) is None:
        return None

    def optimiser(learning_rate: Any) -> optax.GradientTransformation:
        made = function(learning_rate)
        if not isinstance(made, optax.GradientTransformation):
            raise InputError(
                f"{config.optimizer.name} must return an optax.GradientTransformation, as "
                f"optax.sgd(learning_rate) does, not {type(made).__name__}."
            )
        return made

    return optimiser


def own_schedule(config: ConfigDict, rate: float, steps: int) -> Float[np.ndarray, "steps"]:
    """The learning rate of every update, where `optimizer.schedule` is the user's."""
    function: Any = bound(config, "optimizer.schedule")
    try:
        schedule = function(rate, steps)
        try:
            rates = np.asarray(jax.vmap(schedule)(jnp.arange(steps)), np.float32)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # It is plain Python.
            rates = np.array([schedule(step) for step in range(steps)], np.float32)
    except Exception as error:
        raise explain(error, f"The schedule {config.optimizer.schedule} failed") from error
    if rates.shape != (steps,) or not (np.isfinite(rates) & (rates >= 0)).all():
        raise InputError(
            f"The schedule {config.optimizer.schedule} must give each of {steps} steps one finite "
            "rate of 0 or more."
        )
    return rates


def check_own_parts(config: ConfigDict, network: Architecture) -> None:
    """Traces the loss, the augmentation and the optimiser, to find a fault before any data."""
    size = config.train.batch_size
    parameters = {name: network.shapes[name] for name in network.parameter_names}

    def trace(key: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return jax.eval_shape(function, *arguments)
        except InputError:
            raise
        except Exception as error:
            raise explain(error, f"{config[key]}, the {key}, failed") from error

    if loss := own_loss(config):
        labels, logits = jnp.zeros(size, int), jnp.zeros((size, network.spec.classes))
        trace("loss.name", jax.grad(lambda x: loss(x, labels).sum()), logits)
    if augment := own_augmentation(config):
        windows = jax.ShapeDtypeStruct((size, *network.input_shape), jnp.float32)
        trace("augment.name", augment, windows, jax.random.key(0))
    if optimiser := own_optimiser(config):

        def step(rate: Array, values: Any) -> Any:
            return optimiser(rate).update(values, optimiser(rate).init(values), values)[1]

        state = trace("optimizer.name", step, np.float32(1), parameters)
        if any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(state)):
            raise InputError(
                f"{config.optimizer.name} keeps a typed random key, which a checkpoint cannot "
                "hold. Give it a key from jax.random.PRNGKey."
            )
