"""Loading the batches of a stack of folds, and running a program over given windows."""

import collections
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.configuration.specs import reset_period
from jaxsz.console import Advance
from jaxsz.data.loading import prefetched
from jaxsz.data.samplers import Sampler
from jaxsz.data.spans import NO_LABEL, Tiling, sample_labels
from jaxsz.data.windows import Rows
from jaxsz.inference.batching import Layout
from jaxsz.kernels.hardware import tuned_for_cpu
from jaxsz.kernels.mesh import Load
from jaxsz.models.architecture import Weights
from jaxsz.training.fits import Fit
from jaxsz.training.resident import resident_blocks
from jaxsz.training.scoring_batches import ScoringBatches
from jaxsz.training.stages import Stage
from jaxsz.training.step import Batch, Chunk, Controls, Program

Item = TypeVar("Item")
_Stack = Int[np.ndarray, "folds *batch"]
_Folds = Int[np.ndarray, "folds"]

# Each transfer costs the interpreter some 20 µs whatever its size, so small batches share one.
_CHUNK_BYTES = 32e6
_MOST_UPDATES = 32
_SCORED_AHEAD = 2
_SCAN_STEPS = 4


class Lookup(Protocol):
    """Returns stored values for `rows`, in the given folds of the stack or by default in all."""

    def __call__(
        self, rows: _Stack, folds: _Folds | None = None, /
    ) -> Float[np.ndarray, "folds batch ..."]: ...


class Call(NamedTuple):
    """The arguments of `Program.updates` that follow the state."""

    chunk: Chunk
    controls: Controls
    span: Int[np.ndarray, "4"]

    @property
    def updates(self) -> int:
        return int(self.span[1])


class Feed:
    """The data of one stage for a stack of folds."""

    def __init__(self, fits: Sequence[Fit], program: Program) -> None:
        self._fits, self._program, self._placement = fits, program, program.placement
        self._index, self._batch_size = fits[0].index, fits[0].config.train.batch_size
        self._encodings: Lookup | None = None
        self.waited_s = 0.0
        """Time spent waiting for batches. The devices may have been busy meanwhile."""

    @contextlib.contextmanager
    def training_calls(
        self,
        stage: Stage,
        start: int,
        teacher_logits: Lookup | None,
        samplers: Sequence[Sampler] = (),
        until: int | None = None,
    ) -> Iterator[Iterator[Call]]:
        """The arguments of `Program.updates` from step `start` on. Batches are read ahead.

        No call spans a validation. The last update is number `until`, or else the stage's last.
        If `samplers` are given, they replace the folds' own.
        """
        plan, blocks, end = stage.plan, None, until or stage.plan.steps
        if self._program.is_light and not self._encodings:
            most_gb = self._fits[0].config.train.device_data_gb
            blocks = resident_blocks(self._index, self._placement, most_gb)
        copy = functools.partial(self._index.read_time_major, stride=self._index.windowing.stride)
        read = copy if blocks is None else self._index.first_blocks
        inputs = self._encodings or (lambda rows, folds: read(self._for_members(rows, folds)))
        length = self._chunk_length(is_resident=blocks is not None)
        samplers = samplers or [fit.sampler(stage.seed_name) for fit in self._fits]
        controls, rates = stage.controls(self._fits)(0), stage.learning_rates(self._fits)
        controls = self._placement.stack(controls)

        def make(number: int) -> Chunk:
            steps = range(start + number * length, start + (number + 1) * length)
            batches = self._draw(samplers, steps, inputs, teacher_logits)
            return Chunk(batches, self._placement.stack(rates(steps)), blocks)

        def calls(chunks: Iterator[Chunk]) -> Iterator[Call]:
            step = start
            for number, chunk in enumerate(chunks):
                first = start + number * length
                while step < (stop := min(first + length, end, plan.next_validation(step))):
                    count = stop - step if self._program.loops else 1
                    span = np.array([step - first, count, step, plan.sequence_steps], np.int32)
                    yield Call(chunk, controls, span)
                    step += count

        with self._timed(make, math.ceil((end - start) / length)) as chunks:
            yield calls(chunks)

    @contextlib.contextmanager
    def training_batches(
        self, stage: Stage, start: int, teacher_logits: Lookup | None
    ) -> Iterator[Iterator[tuple[Batch, Controls]]]:
        """The arguments of `Program.update` from step `start` on, for a training loop of your own.

        The batches include no background from hard-negative mining.
        """
        controls = stage.controls(self._fits)

        def batches(calls: Iterator[Call]) -> Iterator[tuple[Batch, Controls]]:
            for chunk, _, (first, count, step, _) in calls:
                for done in range(count):
                    batch = self._program.batch_of(chunk, first + done)
                    yield batch, self._placement.stack(controls(int(step + done)))

        with self.training_calls(stage, start, teacher_logits) as calls:
            yield batches(calls)

    def predict(
        self,
        weights: Weights,
        rows: Sequence[Rows],
        advance: Advance | None = None,
        restarts: Sequence[Bool[np.ndarray, "rows"]] | None = None,
    ) -> list[Float[np.ndarray, "rows classes"]]:
        """Each fold's log-probabilities for its own `rows`.

        A recurrent state starts afresh at `restarts`, or by default where it does in inference.
        """
        size, period = self._program.architecture.carry_size, reset_period(self._fits[0].config)
        sequences = self._placement.columns
        if size and period and not tuned_for_cpu():  # A long scan would idle an accelerator.
            sequences *= self._scored_at_once() // _SCAN_STEPS
        if size and restarts is None:
            restarts = [self._index.restarts(own, period) for own in rows]
        carry = self._placement.shard(np.zeros((len(rows), sequences, size), np.float32))

        def predict(inputs: jax.Array, restart: jax.Array) -> jax.Array:
            nonlocal carry
            output, carry = self._program.predict(weights, inputs, restart, carry)
            return output

        if not self._index.windowing.span:
            return self._map(predict, rows, restarts if size else None, sequences, advance)
        tilings = [Tiling.of(self._index, own) for own in rows]
        spans = self._map(predict, [tiling.rows for tiling in tilings], None, sequences, advance)
        return [own[each.span, each.place] for own, each in zip(spans, tilings, strict=True)]

    def encode(
        self, weights: Weights, rows: Sequence[Rows], advance: Advance | None = None
    ) -> list[Float[np.ndarray, "rows ..."]]:
        """The output of each fold's encoder for its own `rows`."""
        return self.apply(lambda windows: self._program.encode(weights, windows), rows, advance)

    def apply(
        self,
        function: Callable[[jax.Array], jax.Array],
        rows: Sequence[Rows],
        advance: Advance | None = None,
    ) -> list[Float[np.ndarray, "rows ..."]]:
        """Applies `function` to stacked batches, and returns each fold's outputs for its `rows`."""
        sequences = self._placement.columns
        return self._map(lambda windows, _: function(windows), rows, None, sequences, advance)

    def store_encodings(self, weights: Weights, advance: Advance) -> None:
        """Runs the frozen encoder once. Later batches hold its outputs instead of the windows."""
        rows = [np.union1d(fit.fold.train, fit.stopping_rows) for fit in self._fits]
        self._encodings = _lookup(rows, self.encode(weights, rows, advance))

    def store_teacher_logits(self, weights: Weights, advance: Advance) -> Lookup:
        """Runs a frozen teacher once over each fold's training windows."""
        rows = [fit.fold.train for fit in self._fits]
        return _lookup(rows, self.predict(weights, rows, advance))

    def _chunk_length(self, is_resident: bool) -> int:
        """How many updates' batches go to the devices in one transfer."""
        if self._program.updates_per_call > 1:
            return self._program.updates_per_call
        if is_resident:
            return _MOST_UPDATES
        placement, network = self._placement, self._program.architecture
        windows = placement.padded_folds(len(self._fits)) * placement.padded_batch
        values = math.prod(network.input_shape) * max(1, len(network.training_shifts))
        on_each_device = 4 * values * windows / placement.mesh.size
        return int(np.clip(_CHUNK_BYTES // on_each_device, 1, _MOST_UPDATES))

    def _scored_at_once(self) -> int:
        """How many windows of each fold one device scores in a call.

        Scoring needs no gradients, so it has memory for four times the windows of an update.
        """
        four_parts = 4 * self._placement.padded_batch // self._placement.columns
        if tuned_for_cpu():
            return min(four_parts, self._batch_size)
        whole = self._batch_size + -self._batch_size % _SCAN_STEPS
        return max(four_parts, whole) if self._program.is_light else four_parts

    def _draw(
        self, samplers: Sequence[Sampler], steps: range, inputs: Load, teacher_logits: Lookup | None
    ) -> Batch:
        """The batches of these steps, of shape (folds, steps, batch, ...)."""
        draws = [sampler.draw(step) for sampler in samplers for step in steps]
        rows, counted = (
            np.concatenate(part).reshape(len(samplers), len(steps), -1)
            for part in zip(*draws, strict=True)
        )
        labels, types = self._index.label[rows], self._index.type_label
        if self._index.windowing.span:
            labels = sample_labels(self._index, rows)
            labels, counted = np.maximum(labels, 0, dtype=np.int32), labels != NO_LABEL
        # Scaled so that the mean over the batch is the mean over its unmasked windows or samples.
        in_batch = counted.sum(tuple(range(2, counted.ndim)), keepdims=True)
        mask = counted * self._batch_size / np.maximum(1, in_batch)
        weights = [fit.class_weights[own] for fit, own in zip(self._fits, labels, strict=True)]

        def shard(stack: np.ndarray, load: Load = lambda x, _: x) -> Any:
            return self._placement.shard_loaded(stack, load, axis=2)

        return Batch(
            shard(rows, inputs),
            shard(labels),
            shard((weights * mask).astype(np.float32)),
            shard(rows, teacher_logits) if teacher_logits else None,
            None if types is None else shard(types[rows]),
        )

    def _for_members(self, rows: _Stack, folds: _Folds) -> Int[np.ndarray, "folds ..."]:
        """`rows`, with a last axis of members if an ensemble's members train on different grids."""
        if not (shifts := self._program.architecture.training_shifts):
            return rows
        moved = [
            self._index.on_grids(own.ravel(), shifts, self._fits[fold].fold.train)
            for own, fold in zip(rows, folds, strict=True)
        ]
        return np.reshape(moved, (*rows.shape, len(shifts)))

    def _map(
        self,
        function: Callable[[jax.Array, jax.Array], jax.Array],
        rows: Sequence[Rows],
        restarts: Sequence[Bool[np.ndarray, "rows"]] | None,
        sequences: int,
        advance: Advance | None,
    ) -> list[np.ndarray]:
        """Calls `function(inputs, restart)` in batches, and returns each fold's outputs."""
        placement = self._placement
        layout = Layout(sequences, self._scored_at_once() * placement.columns // sequences)
        plan = ScoringBatches(rows, restarts, layout)
        read = self._encodings or (lambda own, _: self._index.read(own))

        def load(number: int) -> tuple[jax.Array, jax.Array]:
            own, restart = plan.batch(number)
            return placement.shard_loaded(own, read), placement.shard(restart)

        # Start some batches ahead, so that the devices work while the host collects outputs.
        pending: collections.deque[jax.Array] = collections.deque()
        with self._timed(load, len(plan)) as batches:
            for number in range(-_SCORED_AHEAD, len(plan)):
                if batch := next(batches, None):
                    pending.append(placement.readable(function(*batch)))
                    pending[-1].copy_to_host_async()
                if number >= 0:
                    plan.collect(number, np.asarray(pending.popleft())[: len(rows)])
                    if advance:
                        advance(1 / len(plan))
        return plan.outputs()

    @contextlib.contextmanager
    def _timed(self, make: Callable[[int], Item], count: int) -> Iterator[Iterator[Item]]:
        def timed(batches: Iterator[Item]) -> Iterator[Item]:
            for _ in range(count):
                asked = time.perf_counter()
                batch = next(batches)
                self.waited_s += time.perf_counter() - asked
                yield batch

        with prefetched(make, 0, max(1, count)) as batches:
            yield timed(batches)


def _lookup(known: Sequence[Rows], tables: Sequence[np.ndarray]) -> Lookup:
    def look_up(wanted: _Stack, folds: _Folds | None = None) -> np.ndarray:
        pairs = zip(range(len(known)) if folds is None else folds, wanted, strict=True)
        return np.stack([tables[fold][np.searchsorted(known[fold], own)] for fold, own in pairs])

    return look_up
