"""Trying the user's model on made-up windows, to find its mistakes before any data is read."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.network import Logits, Windows
from jaxsz.user_code import explain

_AMPLITUDE_UV = 30
_WINDOWS = 3


def check_shapes(architecture: Architecture) -> None:
    """Traces a training step, and inference on one window and on several. Nothing is compiled."""
    name, shapes = architecture.spec.name, architecture.shapes
    if not architecture.parameter_names:
        raise InputError(f"Model {name!r} has no nnx.Param, so it has nothing to train.")

    def inference(weights: Weights, windows: Windows) -> Logits:
        return architecture.bind(weights)(windows)[0]

    def loss(parameters: Weights, weights: Weights, windows: Windows) -> tuple[Array, Weights]:
        network = architecture.bind(weights | parameters)
        logits, _ = network(windows, rngs=nnx.Rngs(0))
        return logits.sum(), architecture.statistics(network)

    def outline(*leading: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, *architecture.input_shape), jnp.float32)

    for windows in (_WINDOWS, 1):
        jax.eval_shape(inference, shapes, outline(windows))
    parameters = {key: shapes[key] for key in architecture.parameter_names}
    members = [len(architecture.training_shifts)] if architecture.training_shifts else []
    try:
        gradient = jax.grad(loss, has_aux=True)
        _, statistics = jax.eval_shape(gradient, parameters, shapes, outline(_WINDOWS, *members))
    except InputError:
        raise
    except Exception as error:
        raise explain(error, f"Model {name!r} has no gradient") from error
    for key, new in statistics.items():
        if (new.shape, new.dtype) != (shapes[key].shape, shapes[key].dtype):
            raise InputError(
                f"Training changes {key} of model {name!r} from {shapes[key].dtype}"
                f"{list(shapes[key].shape)} to {new.dtype}{list(new.shape)}. Keep both the same."
            )


def check_windows_independent(architecture: Architecture) -> None:
    """Raises if, in inference, a window's logits depend on its batch or on its place there.

    The parameters are random, as a layer that starts at zero would hide what comes before it.
    """
    rng = np.random.default_rng(0)
    parameters = {
        name: _random(rng, architecture.shapes[name]) for name in architecture.parameter_names
    }

    @jax.jit
    def logits(parameters: Weights, windows: Windows) -> Logits:
        weights = architecture.initialise(jax.random.key(0)) | parameters
        return architecture.bind(weights)(windows)[0]

    noise = rng.standard_normal((2 * _WINDOWS - 1, *architecture.input_shape), np.float32)
    pool = _AMPLITUDE_UV * noise
    pool[_WINDOWS:] = 4 * pool[_WINDOWS:] + _AMPLITUDE_UV
    try:
        first, among_others, moved = (
            np.asarray(logits(parameters, pool[order]))[order.index(0)]
            for order in ([0, 1, 2], [0, 3, 4], [1, 2, 0])
        )
    except jax.errors.UnexpectedTracerError as error:
        made = re.search(r"created on line (\S+):(\d+):", str(error))
        where = f" at {made[1]}, line {made[2]}" if made else ""
        raise InputError(
            f"Model {architecture.spec.name!r} keeps an array that it made{where} in a closure or "
            "a global variable. Make it an attribute of the module."
        ) from error
    # At another place in the batch, sums may be rounded in another order.
    size = np.abs(first).max()
    if np.abs(among_others - first).max() > 1e-5 * size:
        cause = "the other windows of its batch, as after x.mean(0) or x.std()"
    elif np.abs(moved - first).max() > 1e-2 * size:
        cause = "its place in the batch, as after a random draw"
    else:
        return
    raise InputError(
        f"In inference, what model {architecture.spec.name!r} says of a window depends on {cause}. "
        "A stream would then differ from `predict`. Reduce over the other axes only, use "
        "nnx.BatchNorm for statistics of the batch, and draw random numbers only in training."
    )


def _random(rng: np.random.Generator, like: Array) -> Float[np.ndarray, "..."]:
    if like.ndim < 2:
        return np.asarray(rng.uniform(0.1, 1, like.shape), like.dtype)
    return (rng.standard_normal(like.shape) / np.prod(like.shape[:-1]) ** 0.5).astype(like.dtype)
