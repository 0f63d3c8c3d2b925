"""Loading the training batches of a stack of folds."""

import contextlib
import functools
import math
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from jaxsz.configuration.specs import windowing_of
from jaxsz.data.grids import Clips, Spans
from jaxsz.data.loading import prefetched
from jaxsz.data.samplers import Sampler
from jaxsz.kernels.backend import memory_bytes
from jaxsz.kernels.mesh import Load
from jaxsz.runs import cluster
from jaxsz.training.fits import Fit
from jaxsz.training.stages import Stage
from jaxsz.training.step import Chunk, Program
from jaxsz.training.update import Batch, Controls
from jaxsz.training.validation import Lookup

_Stack = Int[np.ndarray, "folds *batch"]
_Folds = Int[np.ndarray, "folds"]

_MOST_OF_MEMORY = 0.25
_SHORTEST_ROW = 128
"""A TPU pads shorter rows to this length."""

# Stages and stacks share one copy of a corpus, which is freed together with the index.
_copies: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Call(NamedTuple):
    """The arguments of `Program.updates` that follow the state."""

    chunk: Chunk
    controls: Controls
    span: Int[np.ndarray, "4"]

    @property
    def updates(self) -> int:
        return int(self.span[1])


class Feed:
    """The batches of one stage. They hold `encodings`, if given, in place of windows."""

    def __init__(
        self, fits: Sequence[Fit], program: Program, encodings: Lookup | None = None
    ) -> None:
        self._fits, self._program, self._placement = fits, program, program.placement
        self._index, self._batch_size = fits[0].index, fits[0].config.train.batch_size
        self._encodings = encodings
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
        plan, end = stage.plan, until or stage.plan.steps
        blocks = resident_corpus(self._fits[0], self._program)
        copy = functools.partial(self._index.read_time_major, training=True)
        read = copy if blocks is None else self._index.first_blocks
        inputs = self._encodings or (lambda rows, folds: read(self._for_members(rows, folds)))
        length = self._program.chunk_length(len(self._fits), is_resident=blocks is not None)
        samplers = samplers or [fit.sampler(stage.seed_name) for fit in self._fits]
        controls, rates = stage.controls(self._fits), stage.learning_rates(self._fits)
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

        def timed(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
            for _ in range(count):
                asked = time.perf_counter()
                chunk = next(chunks)
                self.waited_s += time.perf_counter() - asked
                yield chunk

        count = math.ceil((end - start) / length)
        with prefetched(make, 0, max(1, count)) as chunks:
            yield calls(timed(chunks))

    def _draw(
        self, samplers: Sequence[Sampler], steps: range, inputs: Load, teacher_logits: Lookup | None
    ) -> Batch:
        """The batches of these steps, of shape (folds, steps, batch, ...)."""
        draws = [sampler.draw(step) for sampler in samplers for step in steps]
        rows, counted = (
            np.concatenate(part).reshape(len(samplers), len(steps), -1)
            for part in zip(*draws, strict=True)
        )
        (labels, counted), types = self._index.targets(rows, counted), self._index.type_label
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


def resident_corpus(fit: Fit, program: Program) -> Float[Array, "blocks values"] | None:
    """The index's `blocks` on every device, so that an update is sent only its windows' positions.

    None unless the network is light and reads windows. None too if the index has no blocks, or very
    short ones, or if they exceed `train.device_data_gb` or a quarter of a device's memory.

    CPU devices use the mapped files themselves. All processes must call this together.
    """
    if not program.is_light or program.encoded_inputs:
        return None
    index, placement = fit.index, program.placement
    memory = memory_bytes(placement.mesh.local_devices[0])
    blocks, most = index.blocks(), _most_resident_bytes(fit.config, memory)
    unfit = blocks is None or blocks.nbytes > most or blocks.shape[1] < _SHORTEST_ROW
    if cluster.any_process(unfit)[0]:
        return None
    copies = _copies.setdefault(index.reader, {})
    if placement.mesh not in copies:
        copies.clear()
        copies[placement.mesh] = placement.replicate(blocks)
    return copies[placement.mesh]


def largest_resident(config: ConfigDict, program: Program, memory: float) -> tuple[int, int] | None:
    """The shape of the largest `resident_corpus` on a device of `memory` bytes, if it has one."""
    grid = windowing_of(config, program.architecture)
    row = len(program.architecture.spec.leads) * math.gcd(grid.length, grid.shift)
    rows = int(_most_resident_bytes(config, memory) // (4 * row))
    has_blocks = not grid.context and not isinstance(grid, Spans | Clips)
    return (
        (rows, row) if program.is_light and has_blocks and row >= _SHORTEST_ROW and rows else None
    )


def _most_resident_bytes(config: ConfigDict, memory: float) -> float:
    return min(config.train.device_data_gb * 1e9, _MOST_OF_MEMORY * memory)
