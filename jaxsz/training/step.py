"""The compiled functions of a stage.

Each is written for one fold and one device's part of its batch. `vmap` adds the device's other
folds, and `shard_map` the other devices. Left to divide a batch itself, XLA would gather it on
every device for each FFT and each convolution with a stack of kernels.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, UInt32
from ml_collections import ConfigDict

from jaxsz.configuration.specs import reset_period, windowing_of
from jaxsz.inference import scorer
from jaxsz.inference.batching import Layout
from jaxsz.inference.forward import classify, encode, features_of
from jaxsz.kernels.backend import Backend
from jaxsz.kernels.batch import Division
from jaxsz.kernels.mesh import BY_BATCH, BY_FOLD, DATA, EVERYWHERE, Placement, batch_on
from jaxsz.kernels.products import products_in
from jaxsz.kernels.windows import cut_windows, leads_first
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.network import Network, Windows
from jaxsz.tasks.losses import Distillation
from jaxsz.training.update import Batch, Controls, TrainState, Update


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
_CHUNK = Chunk(batch_on(2), BY_FOLD, EVERYWHERE)  # type: ignore[arg-type]
_CHUNK_FOLDS = Chunk(0, 0, None)  # type: ignore[arg-type]
_LIGHT = 4_000_000
"""A network with fewer parameters counts as light: an accelerator is assumed to update it so fast
that the host's overhead for each call matters."""
# Each transfer costs the interpreter some 20 µs whatever its size, so small batches share one.
_CHUNK_BYTES = 32e6
_MOST_UPDATES = 32


class Program:
    """Initialisation, update and validation of one architecture, for a stack of folds.

    All arrays are padded and divided as `placement` does it.

    Attributes:
        start: `(keys, copied weights) -> (state, best weights)`.
        updates: `(state, chunk, controls, span) -> (state, losses)` runs consecutive updates from
            a chunk. `span` holds four integers: the position of the first update in the chunk, the
            number of updates, the step number of the first, and `Plan.sequence_steps`.
        predict: The program of a `Scorer` that gives log-probabilities, or in pre-training each
            window's loss.
        encode: The program of a `Scorer` that gives the encoder's outputs.
        keep_best: `(best weights, weights, improved) -> best weights`.
        loops: Whether one call of `updates` can run several updates. If not, it must be given one.
        is_light: Whether the networks are so small that the host's overhead matters. A light
            network's corpus may be kept on the devices.

    Args:
        freeze, encoded_inputs, teacher: As for `Update`.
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
        train, backend = config.train, Backend.current()
        placement = Placement(train.batch_size, folds, 0 if devices else train.mesh_folds, devices)
        division = Division(DATA, train.batch_size, placement.columns)
        self.architecture, self.placement = architecture, placement
        self.encoded_inputs, self.teacher = encoded_inputs, teacher
        self._update = Update(architecture, config, division, freeze, encoded_inputs, teacher)
        self.task = self._update.task
        self._grid, self._updates_per_call = (
            windowing_of(config, architecture),
            train.updates_per_call,
        )
        self._scoring_precision = "float32" if train.precision == "float32" else "default"
        self.is_light = max(x.parameter_count for x in (architecture, teacher) if x) < _LIGHT
        pays = self.is_light and backend.loops_updates
        self.loops = train.updates_per_call > 1 if train.updates_per_call else pays
        scored = backend.validated_at_once(division.each, train.batch_size, self.is_light)
        has_periods = architecture.carry_size and reset_period(config)
        sequences = backend.sequences_in(scored) if has_periods else 1
        self._layout = Layout(sequences * placement.columns, scored // sequences)

        options = backend.options(train.repeatable)
        self._on_mesh = on_mesh = functools.partial(placement.compile, compiler_options=options)
        # In turn, not under vmap: two batched QR factorisations, which orthogonal initialisers
        # make, can each wait for ever for the other's CPU thread.
        self.start = on_mesh(
            lambda *stacks: jax.lax.map(lambda fold: self._start(*fold), stacks),
            BY_FOLD,
            (_STATE, BY_FOLD),
        )
        self.updates = on_mesh(
            jax.vmap(self._updates, (0, _CHUNK_FOLDS, 0, None)),
            (_STATE, _CHUNK, BY_FOLD, EVERYWHERE),
            (_STATE, BY_FOLD),
            donate_argnums=0,
        )
        self.predict, self.encode = self._for_scorer(self._predict), self.for_windows(encode)
        self.keep_best = on_mesh(jax.vmap(_keep_best), BY_FOLD, BY_FOLD, donate_argnums=0)

    def for_windows(self, function: Callable[[Network, Windows], Array]) -> scorer.Program:
        """The program of a `Scorer` that gives `function(network, windows)` of each fold."""
        return self._for_scorer(
            lambda network, windows, _, carry: (function(network, windows), carry)
        )

    def scorer(self, program: scorer.Program, weights: Weights, folds: int) -> scorer.Scorer:
        """A scorer from a fresh carry, in which each of the stack's `folds` is a feed."""
        carry = np.zeros((folds, self._layout.sequences, self.architecture.carry_size), np.float32)
        placement = self.placement
        return scorer.Scorer(program, [weights], self._layout, placement.shard(carry), placement)

    def chunk_length(self, folds: int, is_resident: bool) -> int:
        """How many updates' batches go to the devices in one transfer."""
        if self._updates_per_call > 1:
            return self._updates_per_call
        if is_resident:
            return _MOST_UPDATES
        placement, network = self.placement, self.architecture
        windows = placement.padded_folds(folds) * placement.padded_batch
        values = math.prod(network.input_shape) * max(1, len(network.training_shifts))
        on_each_device = 4 * values * windows / placement.mesh.size
        return int(np.clip(_CHUNK_BYTES // on_each_device, 1, _MOST_UPDATES))

    def outline(
        self, folds: int, blocks: tuple[int, ...] | None = None, taught: int = 0
    ) -> tuple[TrainState, Chunk, Controls, Any]:
        """The shapes of the arguments that training passes to `updates`, to compile without data.

        Args:
            blocks: The shape of the corpus, if it is kept on the devices.
            taught: The width of a frozen teacher's stored logits, if there are any.
        """
        network, shaped = self.architecture, functools.partial(self._shaped, folds)
        length = self.chunk_length(folds, blocks is not None)

        def of_window(*shape: int, dtype: Any = jnp.float32) -> Any:
            return shaped(batch_on(2), length, self.placement.padded_batch, *shape, dtype=dtype)

        members = [len(network.training_shifts)] if network.training_shifts else []
        inputs = of_window(*members, *network.input_shape[::-1])
        if blocks:
            inputs = of_window(*members, dtype=jnp.int32)
        elif self.encoded_inputs:
            inputs = of_window(*encoding_outline(network).shape)
        has_types = network.spec.types and self.task.is_labelled
        batches = Batch(
            inputs,
            of_window(*self._grid.label_shape, dtype=jnp.int32),
            of_window(*self._grid.label_shape),
            of_window(taught) if taught else None,
            of_window(dtype=jnp.int16) if has_types else None,
        )
        everywhere = self.placement.everywhere
        corpus: Any = blocks and jax.ShapeDtypeStruct(blocks, jnp.float32, sharding=everywhere)
        key, step = shaped(BY_FOLD, 2, dtype=jnp.uint32), shaped(BY_FOLD, dtype=jnp.int32)
        number = shaped(BY_FOLD)
        return (
            self.start.eval_shape(key, {})[0],
            Chunk(batches, shaped(BY_FOLD, length), corpus),
            Controls(key, step, step, number, number, number, Distillation(*[number] * 4)),
            np.zeros(4, np.int32),
        )

    def scorer_outline(self, folds: int, encoded: bool = False) -> tuple[Any, ...]:
        """The shapes of what follows the weights in a call of a `Scorer`'s program."""
        shaped, layout = functools.partial(self._shaped, folds), self._layout
        inputs = (
            encoding_outline(self.architecture).shape if encoded else self.architecture.input_shape
        )
        return (
            shaped(BY_BATCH, layout.size, *inputs),
            shaped(BY_FOLD, layout.size, dtype=bool),
            shaped(BY_BATCH, layout.sequences, self.architecture.carry_size),
        )

    def state_to_host(self, state: TrainState, folds: int) -> TrainState:
        """The state of the first `folds` without padding, which is the same on any mesh."""
        state = self.placement.to_host(state, folds)
        return state._replace(carry=state.carry[:, : self.placement.batch_size])

    def state_to_devices(self, state: Any) -> TrainState:
        """The reverse of `state_to_host`."""
        weights, adam = self.placement.stack((state.weights, state.adam))
        return TrainState(weights, adam, self.placement.shard(state.carry))

    def batch_at(self, chunk: Chunk, place: Int[Array, ""]) -> Batch:
        """One fold's batch number `place` of a chunk, with its windows cut out."""
        batch = jax.tree.map(lambda x: x[place], chunk.batches)
        if self.encoded_inputs:
            return batch
        if chunk.blocks is None:
            return batch._replace(inputs=leads_first(batch.inputs))
        shape = self.architecture.input_shape
        return batch._replace(inputs=cut_windows(chunk.blocks, batch.inputs, *shape))

    def _start(self, key: UInt32[Array, "2"], copied: Weights) -> tuple[TrainState, Weights]:
        """The initial state, and a copy of its weights to serve as the best so far."""
        state = self._update.start(key, copied)
        return state, jax.tree.map(jnp.copy, state.weights)

    def _updates(
        self, state: TrainState, chunk: Chunk, controls: Controls, span: Int[Array, "4"]
    ) -> tuple[TrainState, Float[Array, "updates"]]:
        first, count, first_step, sequence_steps = span

        def update(done: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            (state, losses), step = carry, first_step + done
            batch, rate = self.batch_at(chunk, first + done), chunk.learning_rate[first + done]
            start = step - step % sequence_steps
            own = controls._replace(step=step, sequence_start=start, learning_rate=rate)
            state, loss = self._update(state, batch, own)
            return state, losses.at[done].set(loss)

        begin = state, jnp.zeros_like(chunk.learning_rate)
        if self.loops:
            return jax.lax.fori_loop(0, count, update, begin)
        return update(jnp.int32(0), begin)

    def _for_scorer(self, function: Callable[..., tuple[Array, Array]]) -> Any:
        @functools.wraps(function)  # Its name shows in JAX's logs and profiles.
        def of_fold(weights: Weights, *inputs: Array) -> tuple[Array, Array]:
            with products_in(self._scoring_precision):
                return function(self.architecture.bind(weights), *inputs)

        return self._on_mesh(jax.vmap(of_fold), (BY_FOLD, *[BY_BATCH] * 3), (BY_BATCH,) * 2)

    def _predict(
        self,
        network: Network,
        inputs: Float[Array, "batch ..."],
        restart: Bool[Array, "batch"],
        carry: Float[Array, "sequences carry_size"],
    ) -> tuple[Float[Array, "batch ..."], Float[Array, "sequences carry_size"]]:
        if not self.task.is_labelled:
            return self.task.outputs(network, features_of(network, inputs), carry, None, None)
        encoded = inputs if self.encoded_inputs else encode(network, inputs)
        output, carry = classify(network, encoded, restart, carry)
        return self._grid.by_window(output), carry

    def _shaped(
        self, folds: int, spec: PartitionSpec, *shape: int, dtype: Any = jnp.float32
    ) -> Any:
        sharding, folds = (
            NamedSharding(self.placement.mesh, spec),
            self.placement.padded_folds(folds),
        )
        return jax.ShapeDtypeStruct((folds, *shape), dtype, sharding=sharding)


def encoding_outline(network: Architecture) -> jax.ShapeDtypeStruct:
    """The shape and type of the encoder's output for one window."""
    window = jax.ShapeDtypeStruct((1, *network.input_shape), np.float32)
    return jax.eval_shape(lambda w, x: encode(network.bind(w), x)[0], network.shapes, window)


def _keep_best(best: Weights, weights: Weights, improved: Bool[Array, ""]) -> Weights:
    return optax.tree.where(improved, weights, best)
