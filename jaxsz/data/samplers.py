"""Which windows make up the batch of a training step. A batch depends only on (seed, step)."""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.data.windows import Rows, WindowIndex, Windowing

Draw = tuple[Int[np.ndarray, "batch"], Bool[np.ndarray, "batch"]]
"""Rows of the index, and which of them count towards the loss."""

_ONSET_LEAD_S = 3.0


class Sampler(Protocol):
    """A never-ending stream of batches, in runs of `sequence_steps` that share a carry."""

    sequence_steps: int
    steps_per_epoch: float

    def draw(self, step: int) -> Draw: ...


class ShuffledWindows:
    """Every window once in each pass, in a new order each time."""

    sequence_steps = 1

    def __init__(self, rows: Rows, batch_size: int, seed: Sequence[int]) -> None:
        self.steps_per_epoch = len(rows) / batch_size
        self._size, self._batch_size = len(rows), batch_size
        self._order = functools.lru_cache(2)(
            lambda epoch: np.random.default_rng([*seed, epoch]).permutation(rows)
        )

    def draw(self, step: int) -> Draw:
        first = step * self._batch_size
        places = (divmod(place, self._size) for place in range(first, first + self._batch_size))
        rows = np.array([self._order(epoch)[offset] for epoch, offset in places])
        return rows, np.ones(self._batch_size, bool)


class BalancedSlices:
    """Lee et al.'s sampler: slices drawn with replacement, every kind of slice equally often.

    The windows of a batch of slices come in order, one at each step. A slice with too few windows
    repeats them, masked, so that batch statistics still see real signal.
    """

    def __init__(
        self, index: WindowIndex, rows: Rows, slice_s: float, batch_size: int, seed: Sequence[int]
    ) -> None:
        grid = index.windowing
        self.sequence_steps = windows_in_slice(grid, slice_s)
        slices = cut_slices(index, rows, round(slice_s / grid.shift_s), self.sequence_steps)
        self.steps_per_epoch = len(slices) / batch_size * self.sequence_steps
        kinds = np.unique([kind for kind, _ in slices], return_inverse=True)[1]
        weights = 1 / np.bincount(kinds)[kinds]
        self._cumulative = np.cumsum(weights) / weights.sum()
        self._rows = np.stack([np.resize(part, self.sequence_steps) for _, part in slices])
        self._lengths = np.array([len(part) for _, part in slices])
        self._batch_size, self._seed = batch_size, seed

    def draw(self, step: int) -> Draw:
        batch, place = divmod(step, self.sequence_steps)
        chance = np.random.default_rng([*self._seed, batch]).random(self._batch_size)
        chosen = np.searchsorted(self._cumulative[:-1], chance)
        return self._rows[chosen, place], place < self._lengths[chosen]


def windows_in_slice(grid: Windowing, slice_s: float) -> int:
    """How many windows in a row share a recurrent state in training. 1 without slices."""
    return max(1, math.ceil((slice_s - grid.window_s) / grid.shift_s - 1e-9))


def cut_slices(index: WindowIndex, rows: Rows, stride: int, windows: int) -> list[tuple[str, Rows]]:
    """The kind and the rows of each slice. Slices are `stride` apart and hold `windows` windows.

    As in the paper, a slice that barely reaches a seizure's onset moves 3 s later. Where the paper
    discards the end of a recording, one more slice is laid against it.
    """
    recordings = index.signals.recordings
    has_seizures = {recording.patient for recording in recordings if recording.seizures}
    lead = round(_ONSET_LEAD_S / index.windowing.shift_s)
    # For types, each seizure is a stretch of its own.
    apart = np.diff(index.recording[rows]) != 0
    if index.task == "type":
        apart |= np.diff(index.seizure[rows]) != 0
    slices = []
    for stretch in np.split(rows, np.flatnonzero(apart) + 1):
        is_control = recordings[index.recording[stretch[0]]].patient not in has_seizures
        last = max(0, len(stretch) - windows)
        starts = list(range(0, last + 1, stride))
        for start in starts + ([last] if last - starts[-1] > stride - windows else []):
            labels = index.label[stretch[start : start + windows]]
            if index.task == "type":
                kind = index.classes[labels[0]]
            else:
                if labels[-1] and 0 < labels.sum() < lead and start + lead <= last:
                    start += lead
                    labels = index.label[stretch[start : start + windows]]
                kind = _kind(labels, is_control)
            slices.append((kind, stretch[start : start + windows]))
    return slices


def _kind(labels: Int[np.ndarray, "windows"], is_control: bool) -> str:
    if not labels.any():
        return "control" if is_control else "background"
    if labels.all():
        return "middle"
    return {(0, 1): "onset", (1, 0): "offset"}.get((labels[0], labels[-1]), "mixed")


def thin_rows(
    index: WindowIndex, rows: Rows, share: float, block: int, seed: Sequence[int]
) -> Rows:
    """A `share` of each class's windows, rounded up, taken in runs of `block` windows."""
    return _take(index, rows, np.ceil(share * np.bincount(index.label[rows])), block, seed)


def cap_rows(index: WindowIndex, rows: Rows, most: int, block: int, seed: Sequence[int]) -> Rows:
    """About `most` windows of each class, or all if it is 0, taken in runs of `block` windows."""
    return _take(index, rows, np.full(len(index.classes), most or len(rows)), block, seed)


def _take(
    index: WindowIndex,
    rows: Rows,
    wanted: Float[np.ndarray, "classes"],
    block: int,
    seed: Sequence[int],
) -> Rows:
    labels = index.label[rows]
    blocks = np.cumsum(index.restarts(rows, block)) - 1
    order = np.random.default_rng(seed).permutation(blocks[-1] + 1)
    kept = np.zeros(len(order), bool)
    for label in np.unique(labels):
        counts = np.bincount(blocks[labels == label], minlength=len(order))[order]
        kept[order[(counts > 0) & (np.cumsum(counts) - counts < wanted[label])]] = True
    return rows[kept[blocks]]
