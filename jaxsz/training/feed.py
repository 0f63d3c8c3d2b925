"""Bringing a stack of folds their batches, and running a program over given windows."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsz.console import Advance
from jaxsz.data.loading import prefetched
from jaxsz.data.windows import Rows
from jaxsz.inference.specs import reset_period
from jaxsz.models.architecture import Weights
from jaxsz.training.lanes import Lane
from jaxsz.training.stages import Stage
from jaxsz.training.step import Batch, Controls, Program

Item = TypeVar("Item")
_Stack = Int[np.ndarray, "folds batch"]
Lookup = Callable[[_Stack], Float[np.ndarray, "folds batch ..."]]
"""Values for rows of each fold."""


class Feed:
    """The data of one stage for a stack of folds."""

    def __init__(self, lanes: Sequence[Lane], program: Program) -> None:
        self._lanes, self._program, self._placement = lanes, program, program.placement
        self._index, self._batch_size = lanes[0].index, lanes[0].config.train.batch_size
        self._inputs: Lookup = self._index.read
        self.waited_s = 0.0
        """Time spent waiting for batches. The device may have been busy meanwhile."""

    def training_batches(
        self, stage: Stage, start: int, lessons: Lookup | None
    ) -> contextlib.AbstractContextManager[Iterator[tuple[Batch, Controls]]]:
        """The batches of the steps from `start` on, on the devices, with a teacher's `lessons`."""
        samplers = [lane.sampler(stage.seed_name) for lane in self._lanes]
        class_weights = np.stack([lane.class_weights for lane in self._lanes])
        controls = stage.controls(self._lanes)

        def make(step: int) -> tuple[Batch, Controls]:
            draws = [sampler.draw(step) for sampler in samplers]
            rows, counted = (np.stack(part) for part in zip(*draws, strict=True))
            labels = self._index.label[rows]
            # Scaled so that the mean over the batch is the mean over its unmasked windows.
            mask = counted * self._batch_size / np.maximum(1, counted.sum(1, keepdims=True))
            weights = (np.take_along_axis(class_weights, labels, 1) * mask).astype(np.float32)
            shard = self._placement.shard
            inputs = shard(rows, lambda own: self._inputs(self._for_members(own)))
            taught = shard(rows, lessons) if lessons else None
            types = None if self._index.type_label is None else shard(self._index.type_label[rows])
            batch = Batch(inputs, shard(labels), shard(weights), taught, types)
            return batch, self._placement.replicate(controls(step))

        return self._timed(make, start, stage.plan.steps)

    def predict(
        self, weights: Weights, rows: Sequence[Rows], advance: Advance | None = None
    ) -> list[Float[np.ndarray, "rows classes"]]:
        """Each fold's log-probabilities for its own `rows`."""
        period = reset_period(self._lanes[0].config)
        restarts = self._in_batches([self._index.restarts(own, period) for own in rows])
        size = self._program.architecture.carry_size
        carry = self._placement.replicate(np.zeros((len(rows), 1, size), np.float32))

        def predict(number: int, inputs: jax.Array) -> jax.Array:
            nonlocal carry
            restart = self._placement.shard(restarts[number])
            output, carry = self._program.predict(weights, inputs, restart, carry)
            return output

        return self._map(predict, rows, advance)

    def encode(
        self, weights: Weights, rows: Sequence[Rows], advance: Advance | None = None
    ) -> list[Float[np.ndarray, "rows ..."]]:
        """The output of each fold's encoder for its own `rows`."""
        return self._map(lambda _, windows: self._program.encode(weights, windows), rows, advance)

    def store_encodings(self, weights: Weights, advance: Advance) -> None:
        """Runs the frozen encoder once. From then on its outputs take the windows' place."""
        rows = [np.union1d(lane.fold.train, lane.stopping_rows) for lane in self._lanes]
        self._inputs = _lookup(rows, self.encode(weights, rows, advance))

    def lessons(self, weights: Weights, advance: Advance) -> Lookup:
        """Runs a frozen teacher once over each fold's training windows."""
        rows = [lane.fold.train for lane in self._lanes]
        return _lookup(rows, self.predict(weights, rows, advance))

    def _for_members(self, rows: _Stack) -> Int[np.ndarray, "folds batch ..."]:
        shifts = self._program.architecture.training_shifts
        if not shifts or self._program.encoded_inputs:
            return rows
        pairs = zip(rows, self._lanes, strict=True)
        return np.stack([self._index.on_grids(own, shifts, lane.fold.train) for own, lane in pairs])

    def _map(
        self,
        function: Callable[[int, jax.Array], jax.Array],
        rows: Sequence[Rows],
        advance: Advance | None,
    ) -> list[np.ndarray]:
        stacks = self._in_batches(rows)

        def load(number: int) -> Any:
            return self._placement.shard(stacks[number], self._inputs)

        def outputs(batches: Iterator[jax.Array]) -> Iterator[jax.Array]:
            # One batch ahead, so that the device works while the host collects.
            ahead = function(0, next(batches))
            for number, inputs in enumerate(batches, 1):
                ahead, done = function(number, inputs), ahead
                yield done
            yield ahead

        size = self._batch_size
        table: np.ndarray = np.empty(0)
        with self._timed(load, 0, len(stacks)) as batches:
            for number, output in enumerate(outputs(batches)):
                if number == 0:
                    shape = (len(rows), len(stacks) * size, *output.shape[2:])
                    table = np.empty(shape, output.dtype)
                table[:, number * size : (number + 1) * size] = np.asarray(output)
                if advance:
                    advance(1 / len(stacks))
        return [own[: len(wanted)] for own, wanted in zip(table, rows, strict=True)]

    def _in_batches(self, columns: Sequence[np.ndarray]) -> Int[np.ndarray, "batches folds batch"]:
        """Repeats each fold's values up to whole batches, so that all have one shape."""
        count = -(-max(map(len, columns)) // self._batch_size)
        shape = (count, self._batch_size)
        return np.stack([np.resize(column, shape) for column in columns], axis=1)

    @contextlib.contextmanager
    def _timed(
        self, make: Callable[[int], Item], start: int, stop: int
    ) -> Iterator[Iterator[Item]]:
        def timed(batches: Iterator[Item]) -> Iterator[Item]:
            for _ in range(start, stop):
                asked = time.perf_counter()
                batch = next(batches)
                self.waited_s += time.perf_counter() - asked
                yield batch

        with prefetched(make, start, stop) as batches:
            yield timed(batches)


def _lookup(known: Sequence[Rows], tables: Sequence[np.ndarray]) -> Lookup:
    return lambda wanted: np.stack(
        [
            table[np.searchsorted(rows, own)]
            for table, rows, own in zip(tables, known, wanted, strict=True)
        ]
    )
