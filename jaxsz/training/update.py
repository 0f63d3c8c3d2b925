"""One update of one fold, on one device's part of its batch: augment, features, model, loss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, UInt32
from ml_collections import ConfigDict

from jaxsz.errors import InputError
from jaxsz.features.augmentation import Augmentation, augment
from jaxsz.features.padding import recorded
from jaxsz.inference.forward import features_of
from jaxsz.kernels import products
from jaxsz.kernels.batch import Division, divided, total, without_padding
from jaxsz.models.architecture import Architecture, Weights, names_under
from jaxsz.models.network import Carry, Logits, Windows
from jaxsz.signals.montage import mirror_matrix
from jaxsz.tasks import task_of
from jaxsz.tasks.losses import Distillation, Targets
from jaxsz.training.own_parts import Optimiser, own_augmentation, own_loss, own_optimiser

_ADAM = optax.scale_by_adam()
_OWN_AUGMENTATION = 100  # Folded into the key of the built-in ones.
TEACHER = "teacher/"
"""Begins the names of the weights of a teacher that trains beside its student."""


class TrainState(NamedTuple):
    """What an update changes. Outside this module every array has a leading axis of folds."""

    weights: Weights
    adam: optax.OptState
    """The state of the optimiser, even of one that is not Adam. Checkpoints depend on this name."""
    carry: Carry


class Batch(NamedTuple):
    """One update's examples."""

    inputs: Float[Array, "batch ..."]
    """Raw windows, or the stored outputs of a frozen encoder."""
    labels: Int[Array, "batch *samples"]
    """One for each window, or for each sample if the network scores every sample."""
    loss_weights: Float[Array, "batch *samples"]
    teacher_logits: Logits | None = None
    """The stored logits of a frozen teacher, for distillation."""
    types: Int[Array, "batch"] | None = None
    """Each window's seizure type, or -1 if it has none, for a detector that also tells types."""


class Controls(NamedTuple):
    """The random key, the step number and the hyperparameters of one update.

    They are arguments of the compiled update, so they can differ between folds and between steps
    without another compilation.
    """

    key: UInt32[Array, "2"]
    step: Int[Array, ""]
    sequence_start: Int[Array, ""]
    """The first of the steps that share a carry and an augmentation with this one."""
    learning_rate: Float[Array, ""]
    clip_norm: Float[Array, ""]
    l2: Float[Array, ""]
    distillation: Distillation


class Update:
    """`(state, batch, controls) -> (state, loss)`, and the state that it starts from.

    Args:
        config: Gives the task, the precision, the augmentation, the loss and the optimiser.
        division: How the devices share a batch.
        freeze: The encoder keeps its weights and runs in inference mode.
        encoded_inputs: Batches hold the frozen encoder's outputs, so it is not run at all.
        teacher: A network that trains on the same batches, and that this one is distilled from.
    """

    def __init__(
        self,
        architecture: Architecture,
        config: ConfigDict,
        division: Division,
        freeze: bool,
        encoded_inputs: bool,
        teacher: Architecture | None,
    ) -> None:
        if freeze and not architecture.encoder_parts:
            raise InputError(
                f"Model {architecture.spec.name!r} has no encoder to freeze. "
                "Set the stage's `freeze` to false."
            )
        self.task = task_of(config.task, architecture)
        self._architecture, self._teacher, self._division = architecture, teacher, division
        self._freeze, self._encoded_inputs = freeze, encoded_inputs
        self._batch_size, self._precision = config.train.batch_size, config.train.precision
        self._augmentation = Augmentation(*(config.augment[key] for key in Augmentation._fields))
        self._own_augmentation, self._loss = own_augmentation(config), own_loss(config)
        self._optimiser = own_optimiser(config)
        names = architecture.parameter_names
        frozen = names_under(names, architecture.encoder_parts if freeze else ())
        self._trainable = [name for name in names if name not in frozen]
        self._trainable += [TEACHER + name for name in teacher.parameter_names] if teacher else []

    def start(self, key: UInt32[Array, "2"], copied: Weights) -> TrainState:
        """The initial state: fresh weights, except for those that are `copied`."""
        key = jax.random.wrap_key_data(key)
        weights = self._architecture.initialise(key)
        if self._teacher:
            weights |= of_teacher(self._teacher.initialise(jax.random.fold_in(key, 1)))
        weights |= copied
        optimiser = self._optimiser(jnp.float32(0)) if self._optimiser else _ADAM
        adam = optimiser.init({name: weights[name] for name in self._trainable})
        carry = jnp.zeros((self._division.each, self._architecture.carry_size))
        return TrainState(weights, adam, carry)

    def __call__(
        self, state: TrainState, batch: Batch, controls: Controls
    ) -> tuple[TrainState, Float[Array, ""]]:
        parameters = {name: state.weights[name] for name in self._trainable}
        with divided(self._division):
            if any(self._augmentation) or self._own_augmentation:
                batch = batch._replace(inputs=self._augment(batch, controls))
            with products.products_in(self._precision):
                loss_and_gradients = jax.value_and_grad(self._own_loss, has_aux=True)
                (loss, (statistics, carry)), gradients = loss_and_gradients(
                    parameters, state, batch, controls
                )
            loss, gradients = total((loss, gradients))
        parameters, adam = descend(parameters, gradients, state.adam, controls, self._optimiser)
        return TrainState(state.weights | parameters | statistics, adam, carry), loss

    def _own_loss(
        self, parameters: Weights, state: TrainState, batch: Batch, controls: Controls
    ) -> tuple[Float[Array, ""], tuple[Weights, Carry]]:
        """This device's part of the batch's loss, the new running statistics, and the new carry."""
        rngs = nnx.Rngs(jax.random.fold_in(jax.random.wrap_key_data(controls.key), controls.step))
        carry = jnp.where(controls.step == controls.sequence_start, 0, state.carry)
        weights = state.weights | parameters
        network, encoder_rngs = self._architecture.bind(weights), None if self._freeze else rngs
        if self._encoded_inputs:
            outputs, carry = network.classify(batch.inputs, carry, rngs)
        else:
            features = features_of(network, batch.inputs, encoder_rngs)
            outputs, carry = self.task.outputs(network, features, carry, encoder_rngs, rngs)
        statistics, taught = self._architecture.statistics(network), batch.teacher_logits
        if self._teacher:
            teacher = self._teacher.bind({n: weights[TEACHER + n] for n in self._teacher.shapes})
            x = teacher.encode(features_of(teacher, batch.inputs, rngs), rngs)
            taught, _ = teacher.classify(x, teacher.initial_carry(len(x)), rngs)
            statistics |= of_teacher(self._teacher.statistics(teacher))
        targets = Targets(batch.labels, batch.types, taught, controls.distillation, self._loss)
        losses = self.task.losses(outputs, targets, self._architecture.spec)
        loss = without_padding(losses * batch.loss_weights).sum() / self._batch_size
        return loss, (statistics, carry)

    def _augment(self, batch: Batch, controls: Controls) -> Windows:
        spec, settings, windows = self._architecture.spec, self._augmentation, batch.inputs
        key = jax.random.fold_in(jax.random.wrap_key_data(~controls.key), controls.sequence_start)
        if self._architecture.any_leads:  # Mixing leads would spread a lost one's NaN to all.
            windows = jnp.where(jnp.isfinite(windows).all(-1, keepdims=True), windows, 0)
        if any(settings):
            mirrored = mirror_matrix(spec.leads) if settings.mirror else None
            ictal = self.task.is_ictal(batch.labels)
            windows = augment(windows, key, settings, spec.rate_hz, mirrored, ictal)
        if self._own_augmentation:
            windows = self._own_augmentation(windows, jax.random.fold_in(key, _OWN_AUGMENTATION))
        if self._architecture.masks_padding:
            windows = jnp.where(recorded(batch.inputs)[..., None, :], windows, 0)
        return windows


def of_teacher(weights: Weights) -> Weights:
    """The weights under the names that they have in a student's state."""
    return {TEACHER + name: array for name, array in weights.items()}


@jax.named_scope("optimizer")
def descend(
    parameters: Weights,
    gradients: Weights,
    adam: optax.OptState,
    controls: Controls,
    optimiser: Optimiser | None = None,
) -> tuple[Weights, optax.OptState]:
    """Clips by the global norm, adds the L2 term, and takes a step of `optimiser` or Adam."""
    limit = controls.clip_norm
    scale = jnp.where(limit > 0, jnp.minimum(1, limit / (optax.tree.norm(gradients) + 1e-6)), 1)
    gradients = jax.tree.map(lambda g, p: scale * g + controls.l2 * p, gradients, parameters)
    if optimiser:
        steps, adam = optimiser(controls.learning_rate).update(gradients, adam, parameters)
        return optax.apply_updates(parameters, steps), adam
    direction, adam = _ADAM.update(gradients, adam)
    return optax.tree.add_scale(parameters, -controls.learning_rate, direction), adam
