"""The loss of each window."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxsz.models.network import Logits

Loss = Callable[[Logits, Int[Array, "batch"]], Float[Array, "batch"]]


class Distillation(NamedTuple):
    """The weights of the three terms of Asif et al.'s loss, and its temperature."""

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    gamma: Float[Array, ""]
    temperature: Float[Array, ""]


class Targets(NamedTuple):
    """What a network's outputs are judged against."""

    labels: Int[Array, "batch *samples"]
    types: Int[Array, "batch"] | None
    """Each window's seizure type, or -1 if it has none, for a detector that also tells types."""
    teacher: Logits | None
    mix: Distillation
    loss: Loss | None
    """The user's loss, in place of cross-entropy."""


def window_losses(
    logits: Logits,
    labels: Int[Array, "batch *samples"],
    teacher: Logits | None,
    mix: Distillation,
    loss: Loss | None = None,
) -> Float[Array, "batch *samples"]:
    """Cross-entropy, or with a teacher α·CE(teacher) + β·CE(student) + γ·T²·KL(teacher ‖ student).

    The teacher learns from the labels alone, never from its student. A `loss` takes the place of
    both cross-entropies. It gets samples that have labels of their own as one long batch.
    """
    loss = loss or optax.softmax_cross_entropy_with_integer_labels
    own = loss(logits.reshape(labels.size, -1), labels.ravel()).reshape(labels.shape)
    if teacher is None:
        return own
    divergence = optax.losses.kl_divergence_with_log_targets(
        jax.nn.log_softmax(logits / mix.temperature),
        jax.nn.log_softmax(jax.lax.stop_gradient(teacher) / mix.temperature),
    )
    teachers = loss(teacher, labels)
    return mix.alpha * teachers + mix.beta * own + mix.gamma * mix.temperature**2 * divergence


def type_losses(
    logits: Float[Array, "batch types"], types: Int[Array, "batch"]
) -> Float[Array, "batch"]:
    """Cross-entropy, and 0 for the windows that have no type."""
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, jnp.maximum(types, 0))
    return jnp.where(types >= 0, losses, 0)
