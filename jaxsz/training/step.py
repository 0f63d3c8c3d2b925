"""The compiled functions of a stage.

Each is written for one fold and one device's part of its batch. `vmap` adds the device's other
folds, and `shard_map` the other devices. Left to divide a batch itself, XLA would gather it on
every device for each FFT and each convolution with a stack of kernels.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, UInt32
from ml_collections import ConfigDict

from jaxsz.configuration.specs import windowing_of
from jaxsz.errors import InputError
from jaxsz.features.augmentation import Augmentation, augment
from jaxsz.features.padding import recorded
from jaxsz.inference.forward import classify_in_order, encode, features_of, side_by_side
from jaxsz.inference.spans import frame_log_probabilities
from jaxsz.kernels import products
from jaxsz.kernels.batch import Division, divided, total, without_padding
from jaxsz.kernels.hardware import tuned_for_cpu, unfused
from jaxsz.kernels.mesh import BY_BATCH, BY_FOLD, DATA, Placement, batch_on
from jaxsz.models.architecture import Architecture, Weights, names_under
from jaxsz.models.network import Carry, Logits, Windows
from jaxsz.models.pretext import Pretext
from jaxsz.signals.montage import mirror_matrix
from jaxsz.training.losses import Distillation, type_losses, window_losses
from jaxsz.training.own_parts import Optimiser, own_augmentation, own_loss, own_optimiser
from jaxsz.training.resident import cut_windows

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


class Chunk(NamedTuple):
    """The batches and learning rates of consecutive updates, sent to the devices together."""

    batches: Batch
    """Each array has the shape (updates, batch, ...). A window is (samples, leads), as cached."""
    learning_rate: Float[Array, "updates"]
    blocks: Float[Array, "blocks values"] | None = None
    """The whole corpus in blocks of samples, if it is kept on the devices.

    `batches.inputs` then holds only the number of the block at which each window starts.
    """


# How the devices divide a state and a chunk, and which parts of a chunk have an axis of folds.
_STATE = TrainState(BY_FOLD, BY_FOLD, BY_BATCH)  # type: ignore[arg-type]
_CHUNK = Chunk(batch_on(2), BY_FOLD, PartitionSpec())  # type: ignore[arg-type]
_CHUNK_FOLDS = Chunk(0, 0, None)  # type: ignore[arg-type]
_LIGHT = 4_000_000
"""A network with fewer parameters counts as light: an accelerator is assumed to update it so fast
that the host's overhead for each call matters."""


class Program:
    """Initialisation, update and validation of one architecture, for a stack of folds.

    All arrays are padded and divided as `placement` does it.

    Attributes:
        start: `(keys, copied weights) -> (state, best weights)`.
        update: `(state, batch, controls) -> (state, losses)`.
        updates: `(state, chunk, controls, span) -> (state, losses)` runs consecutive updates from
            a chunk. `span` holds four integers: the position of the first update in the chunk, the
            number of updates, the step number of the first, and `Plan.sequence_steps`.
        batch_of: `(chunk, place) -> batch`.
        encode: `(weights, windows) -> encodings`.
        predict: `(weights, inputs, restart, carry) -> (log-probabilities, carry)`. The batch
            consists of equally long sequences of windows, one for each row of `carry`. For a
            `Pretext`, the output is each window's loss.
        keep_best: `(best weights, weights, improved) -> best weights`.
        loops: Whether one call of `updates` can run several updates. If not, it must be given one.
        is_light: Whether the networks are so small that the host's overhead matters. A light
            network's corpus may be kept on the devices.

    Args:
        config: Gives the batch size, the precision, the augmentation, the loss and the optimiser.
        freeze: The encoder keeps its weights and runs in inference mode.
        encoded_inputs: Batches hold the frozen encoder's outputs, so it is not run at all.
        teacher: A network that trains on the same batches, and that this one is distilled from.
        folds: The size of the stack that the mesh should suit.
        devices: The devices to use, by default all. If given, `train.mesh_folds` is ignored.
    """

    def __init__(
        self,
        architecture: Architecture,
        config: ConfigDict,
        *,
        freeze: bool = False,
        encoded_inputs: bool = False,
        teacher: Architecture | None = None,
        folds: int = 1,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        if freeze and not architecture.encoder_parts:
            raise InputError(
                f"Model {architecture.spec.name!r} has no encoder to freeze. "
                "Set the stage's `freeze` to false."
            )
        batch_size, precision = config.train.batch_size, config.train.precision
        self._augmentation = Augmentation(*(config.augment[key] for key in Augmentation._fields))
        self._frame = architecture.scores_samples and windowing_of(config, architecture).length
        self._all_ictal = config.task == "type" and not architecture.is_pretext
        self._own_augmentation, self._loss = own_augmentation(config), own_loss(config)
        self._optimiser = own_optimiser(config)
        mesh_folds = 0 if devices else config.train.mesh_folds
        placement = Placement(batch_size, folds, mesh_folds, devices)
        self._division = Division(DATA, batch_size, placement.columns)
        self.architecture, self.placement, self._precision = architecture, placement, precision
        self._batch_size, self._freeze, self.encoded_inputs = batch_size, freeze, encoded_inputs
        self._scoring_precision = "float32" if precision == "float32" else "default"
        names = architecture.parameter_names
        frozen = names_under(names, architecture.encoder_parts if freeze else ())
        self._trainable = [name for name in names if name not in frozen]
        self._trainable += [TEACHER + name for name in teacher.parameter_names] if teacher else []
        self.teacher = teacher
        self.updates_per_call = config.train.updates_per_call
        self.is_light = max(x.parameter_count for x in (architecture, teacher) if x) < _LIGHT
        # XLA:CPU's convolutions are some 30 times slower in a loop.
        pays = self.is_light and not tuned_for_cpu()
        self.loops = self.updates_per_call > 1 if self.updates_per_call else pays

        on_mesh = placement.compile
        # In turn, not under vmap: two batched QR factorisations, which orthogonal initialisers
        # make, can each wait for ever for the other's CPU thread.
        self.start = on_mesh(
            lambda *stacks: jax.lax.map(lambda fold: self._start(*fold), stacks),
            BY_FOLD,
            (_STATE, BY_FOLD),
        )
        self.update = on_mesh(
            jax.vmap(self._update), (_STATE, BY_BATCH, BY_FOLD), (_STATE, BY_FOLD), donate_argnums=0
        )
        self.updates = on_mesh(
            jax.vmap(self._updates, (0, _CHUNK_FOLDS, 0, None)),
            (_STATE, _CHUNK, BY_FOLD, PartitionSpec()),
            (_STATE, BY_FOLD),
            donate_argnums=0,
        )
        self.batch_of = on_mesh(
            jax.vmap(self._batch_of, (_CHUNK_FOLDS, None)), (_CHUNK, PartitionSpec()), BY_BATCH
        )
        self.encode = on_mesh(jax.vmap(self._encode), (BY_FOLD, BY_BATCH), BY_BATCH)
        self.predict = on_mesh(jax.vmap(self._predict), (BY_FOLD, *[BY_BATCH] * 3), (BY_BATCH,) * 2)
        self.keep_best = on_mesh(jax.vmap(_keep_best), BY_FOLD, BY_FOLD, donate_argnums=0)

    def update_outline(self, folds: int) -> tuple[TrainState, Batch, Controls]:
        """The shapes of `update`'s arguments with raw windows, for compiling without data."""
        placement, shifts = self.placement, self.architecture.training_shifts
        folds, size = placement.padded_folds(folds), placement.padded_batch

        def of_fold(*shape: int, dtype: Any = jnp.float32) -> Any:
            return jax.ShapeDtypeStruct((folds, *shape), dtype, sharding=placement.by_fold)

        def of_window(*shape: int, dtype: Any = jnp.float32) -> Any:
            return jax.ShapeDtypeStruct((folds, size, *shape), dtype, sharding=placement.by_batch)

        key, step, number = of_fold(2, dtype=jnp.uint32), of_fold(dtype=jnp.int32), of_fold()
        windows = of_window(*([len(shifts)] if shifts else []), *self.architecture.input_shape)
        samples = [self.architecture.spec.window_samples] if self._frame else []
        return (
            self.start.eval_shape(key, {})[0],
            Batch(windows, of_window(*samples, dtype=jnp.int32), of_window(*samples)),
            Controls(key, step, step, number, number, number, Distillation(*[number] * 4)),
        )

    def state_to_host(self, state: TrainState, folds: int) -> TrainState:
        """The state of the first `folds` without padding, which is the same on any mesh."""
        state = self.placement.to_host(state, folds)
        return state._replace(carry=state.carry[:, : self._batch_size])

    def state_to_devices(self, state: Any) -> TrainState:
        """The reverse of `state_to_host`."""
        weights, adam = self.placement.stack((state.weights, state.adam))
        return TrainState(weights, adam, self.placement.shard(state.carry))

    def _start(self, key: UInt32[Array, "2"], copied: Weights) -> tuple[TrainState, Weights]:
        """The initial state, and a copy of its weights to serve as the best so far."""
        key = jax.random.wrap_key_data(key)
        weights = self.architecture.initialise(key)
        if self.teacher:
            weights |= of_teacher(self.teacher.initialise(jax.random.fold_in(key, 1)))
        weights |= copied
        optimiser = self._optimiser(jnp.float32(0)) if self._optimiser else _ADAM
        adam = optimiser.init({name: weights[name] for name in self._trainable})
        carry = jnp.zeros((self._division.each, self.architecture.carry_size))
        return TrainState(weights, adam, carry), jax.tree.map(jnp.copy, weights)

    def _batch_of(self, chunk: Chunk, place: Int[Array, ""]) -> Batch:
        batch = jax.tree.map(lambda x: x[place], chunk.batches)
        if self.encoded_inputs:
            return batch
        if chunk.blocks is None:
            return batch._replace(inputs=unfused(jnp.matrix_transpose, batch.inputs))
        leads, samples = self.architecture.input_shape
        cut = functools.partial(cut_windows, leads=leads, samples=samples)
        return batch._replace(inputs=unfused(cut, chunk.blocks, batch.inputs))

    def _updates(
        self, state: TrainState, chunk: Chunk, controls: Controls, span: Int[Array, "4"]
    ) -> tuple[TrainState, Float[Array, "updates"]]:
        first, count, first_step, sequence_steps = span

        def update(done: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            (state, losses), step = carry, first_step + done
            batch, rate = self._batch_of(chunk, first + done), chunk.learning_rate[first + done]
            start = step - step % sequence_steps
            own = controls._replace(step=step, sequence_start=start, learning_rate=rate)
            state, loss = self._update(state, batch, own)
            return state, losses.at[done].set(loss)

        begin = state, jnp.zeros_like(chunk.learning_rate)
        if self.loops:
            return jax.lax.fori_loop(0, count, update, begin)
        return update(jnp.int32(0), begin)

    def _update(
        self, state: TrainState, batch: Batch, controls: Controls
    ) -> tuple[TrainState, Float[Array, ""]]:
        with divided(self._division):
            loss, gradients, statistics, carry = self._gradients(state, batch, controls)
        parameters = {name: state.weights[name] for name in self._trainable}
        parameters, adam = descend(parameters, gradients, state.adam, controls, self._optimiser)
        return TrainState(state.weights | parameters | statistics, adam, carry), loss

    def _gradients(
        self, state: TrainState, batch: Batch, controls: Controls
    ) -> tuple[Float[Array, ""], Weights, Weights, Carry]:
        """The whole batch's loss and gradients, the new running statistics, and the new carry."""
        key = jax.random.fold_in(jax.random.wrap_key_data(controls.key), controls.step)
        spec = self.architecture.spec
        carry = jnp.where(controls.step == controls.sequence_start, 0, state.carry)
        if any(self._augmentation) or self._own_augmentation:
            batch = batch._replace(inputs=self._augment(batch, controls))

        def own_part(losses: Array) -> Float[Array, ""]:
            return without_padding(losses * batch.loss_weights).sum() / self._batch_size

        def loss_of(parameters: Weights) -> tuple[Array, tuple[Weights, Carry]]:
            weights, rngs = state.weights | parameters, nnx.Rngs(key)
            network = self.architecture.bind(weights)
            if isinstance(network, Pretext):
                errors = network.errors(features_of(network, batch.inputs, rngs), rngs)
                return own_part(errors), (self.architecture.statistics(network), carry)
            x, encoder_rngs = batch.inputs, None if self._freeze else rngs
            if not self.encoded_inputs:
                x = network.encode(features_of(network, x, encoder_rngs), encoder_rngs)
            logits, new_carry = network.classify(x, carry, rngs)
            statistics, taught = self.architecture.statistics(network), batch.teacher_logits
            if self.teacher:
                teacher = self.teacher.bind({n: weights[TEACHER + n] for n in self.teacher.shapes})
                x = teacher.encode(features_of(teacher, batch.inputs, rngs), rngs)
                taught, _ = teacher.classify(x, teacher.initial_carry(len(x)), rngs)
                statistics |= of_teacher(self.teacher.statistics(teacher))
            logits, extra = jnp.split(logits, [spec.classes], axis=-1)
            taught = None if taught is None else taught[:, : spec.classes]
            losses = window_losses(logits, batch.labels, taught, controls.distillation, self._loss)
            if batch.types is not None:
                losses += type_losses(extra[:, : spec.types], batch.types)
            return own_part(losses), (statistics, new_carry)

        parameters = {name: state.weights[name] for name in self._trainable}
        with products.products_in(self._precision):
            (loss, (statistics, carry)), gradients = jax.value_and_grad(loss_of, has_aux=True)(
                parameters
            )
        loss, gradients = total((loss, gradients))
        return loss, gradients, statistics, carry

    def _augment(self, batch: Batch, controls: Controls) -> Windows:
        spec, settings = self.architecture.spec, self._augmentation
        key = jax.random.fold_in(jax.random.wrap_key_data(~controls.key), controls.sequence_start)
        mirrored = mirror_matrix(spec.leads) if settings.mirror else None
        windows, ictal = batch.inputs, (batch.labels > 0) | self._all_ictal
        ictal = ictal.any(axis=1) if self._frame else ictal
        if any(settings):
            windows = augment(windows, key, settings, spec.rate_hz, mirrored, ictal)
        if self._own_augmentation:
            windows = self._own_augmentation(windows, jax.random.fold_in(key, _OWN_AUGMENTATION))
        if self.architecture.masks_padding:
            windows = jnp.where(recorded(batch.inputs)[..., None, :], windows, 0)
        return windows

    def _encode(self, weights: Weights, windows: Windows) -> Float[Array, "batch ..."]:
        network = self.architecture.bind(weights)
        with products.products_in(self._scoring_precision):
            return encode(network, windows)

    def _predict(
        self,
        weights: Weights,
        inputs: Float[Array, "batch ..."],
        restart: Bool[Array, "batch"],
        carry: Float[Array, "sequences carry_size"],
    ) -> tuple[Float[Array, "batch classes"], Float[Array, "sequences carry_size"]]:
        if self.architecture.is_pretext:
            network = cast(Pretext, self.architecture.bind(weights))
            with products.products_in(self._scoring_precision):
                return network.errors(features_of(network, inputs), None)[:, None], carry
        encoded = inputs if self.encoded_inputs else self._encode(weights, inputs)

        def classify(encoded: Array, restart: Array, carry: Carry) -> tuple[Array, Carry]:
            with products.products_in(self._scoring_precision):
                return classify_in_order(self.architecture.bind(weights), encoded, restart, carry)

        if self._frame:
            output, _ = classify(encoded, restart, carry)
            return frame_log_probabilities(output, self._frame), carry
        output, carry = side_by_side(classify, encoded, restart, carry[:, None])
        return output, carry[:, 0]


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


def _keep_best(best: Weights, weights: Weights, improved: Bool[Array, ""]) -> Weights:
    return optax.tree.where(improved, weights, best)
