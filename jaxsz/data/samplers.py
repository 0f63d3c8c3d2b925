"""Which windows make up the batch of a training step. A batch depends only on (seed, step)."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.corpora.patients import number_patients
from jaxsz.data.grids import Grid
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.pairs import pair_keys

Draw = tuple[Int[np.ndarray, "batch"], Bool[np.ndarray, "batch"]]
"""Rows of the index, and which of them count towards the loss."""

_PerSlice = Int[np.ndarray, "slices"]

SLICE_KINDS = ("control", "background", "onset", "middle", "offset", "mixed")
_ONSET_LEAD_S = 3.0
# The sizes of the samplers' caches, which spare threads at nearby steps from repeating work.
_ROWS_AHEAD = 2**16
_SEQUENCES_AHEAD = 32


class Sampler(Protocol):
    """An endless stream of batches. A recurrent state lasts for `sequence_steps` batches."""

    sequence_steps: int
    steps_per_epoch: float

    def draw(self, step: int) -> Draw: ...


class ShuffledWindows:
    """Every window once in each pass, in a new order each time. Threads can share it."""

    sequence_steps = 1

    def __init__(self, rows: Rows, batch_size: int, seed: Sequence[int]) -> None:
        self.steps_per_epoch = len(rows) / batch_size
        self._rows, self._batch_size, self._seed = rows, batch_size, seed
        self._counted = np.ones(batch_size, bool)
        self._orders: dict[int, Rows] = {}
        self._shuffling = threading.Lock()

    def draw(self, step: int) -> Draw:
        epoch, offset = divmod(step * self._batch_size, len(self._rows))
        parts, lacking = [], self._batch_size
        while lacking:
            parts.append(self._order(epoch)[offset : offset + lacking])
            epoch, offset, lacking = epoch + 1, 0, lacking - len(parts[-1])
        return np.concatenate(parts), self._counted.copy()

    def _order(self, epoch: int) -> Rows:
        if (order := self._orders.get(epoch)) is not None:
            return order
        with self._shuffling:
            if epoch not in self._orders:
                # Threads that read ahead are in two passes at once, or in many if they are short.
                if len(self._orders) >= max(2, _ROWS_AHEAD // len(self._rows)):
                    del self._orders[next(iter(self._orders))]
                rng = np.random.default_rng([*self._seed, epoch])
                self._orders[epoch] = rng.permutation(self._rows)
            return self._orders[epoch]


class BalancedSlices:
    """Lee et al.'s sampler: slices drawn with replacement, every kind of slice equally often.

    The windows of a batch of slices come in order, one at each step. A slice with too few windows
    repeats them, masked, so that batch statistics still see real signal. Threads can share it.
    """

    def __init__(
        self, index: WindowIndex, rows: Rows, slice_s: float, batch_size: int, seed: Sequence[int]
    ) -> None:
        grid = index.grid
        self.sequence_steps = windows_in_slice(grid, slice_s)
        kinds, starts, lengths = slice_table(
            index, rows, round(slice_s / grid.shift_s), self.sequence_steps
        )
        self.steps_per_epoch = len(kinds) / batch_size * self.sequence_steps
        weights = 1 / np.bincount(kinds)[kinds]
        cumulative = np.cumsum(weights) / weights.sum()
        places = np.arange(self.sequence_steps)[:, None]

        @functools.lru_cache(_SEQUENCES_AHEAD)
        def sequence(number: int) -> tuple[np.ndarray, np.ndarray]:
            chance = np.random.default_rng([*seed, number]).random(batch_size)
            chosen = np.searchsorted(cumulative[:-1], chance)
            return rows[starts[chosen] + places % lengths[chosen]], places < lengths[chosen]

        self._sequence, self._cumulative = sequence, cumulative

    def chances(self) -> Float[np.ndarray, "slices"]:
        """The probability that a draw picks each slice."""
        return np.diff(self._cumulative, prepend=0)

    def draw(self, step: int) -> Draw:
        number, place = divmod(step, self.sequence_steps)
        rows, counted = self._sequence(number)
        return rows[place].copy(), counted[place].copy()


class SpansByKind:
    """Wu et al.'s training set: spans with an onset or offset, wholly ictal ones and background.

    Spans start every `stride` samples, and the last is the first to reach the recording's end. A
    batch draws spans with replacement, each kind by its share, so all the background can be drawn.
    An epoch has as many spans as the authors' fixed set would. Threads can share the sampler.

    Args:
        proportions: The relative shares of spans with an onset or offset, wholly ictal spans and
            background. A kind that the data lack is left out.
    """

    sequence_steps = 1

    def __init__(
        self,
        index: WindowIndex,
        rows: Rows,
        proportions: Sequence[float],
        batch_size: int,
        seed: Sequence[int],
    ) -> None:
        self._rows, kind = _training_spans(index, rows)
        counts, wanted = np.bincount(kind, minlength=3), np.array(proportions, float)
        chances = (wanted / np.maximum(counts, 1))[kind]
        self._cumulative = np.cumsum(chances) / chances.sum()
        in_epoch = np.minimum(counts, counts[0] * wanted / wanted[0]) if counts[0] else counts
        self.steps_per_epoch = float(in_epoch.sum()) / batch_size
        self._batch_size, self._seed = batch_size, seed

    def draw(self, step: int) -> Draw:
        chance = np.random.default_rng([*self._seed, step]).random(self._batch_size)
        chosen = np.searchsorted(self._cumulative[:-1], chance, side="right")
        return self._rows[chosen], np.ones(self._batch_size, bool)


def _training_spans(index: WindowIndex, rows: Rows) -> tuple[Rows, Int[np.ndarray, "spans"]]:
    """Each training span's first usable frame, and its kind: 0 mixed, 1 ictal, 2 background."""
    grid, recording = index.grid, index.recording[rows]
    starts = grid.input_start(index.position[rows], training=True)
    first = np.flatnonzero(
        np.diff(pair_keys(recording, starts // grid.training_advance), prepend=-1)
    )
    covered = starts[first] - grid.training_advance + grid.extent
    lengths = np.array(index.signals.lengths)[recording[first]]
    first = first[(starts[first] == 0) | (covered < lengths)]
    ends = pair_keys(recording[first], (starts[first] + grid.extent) // grid.shift)
    stop = np.searchsorted(pair_keys(recording, index.position[rows]), ends)
    before = np.append(0, np.cumsum(index.label[rows]))
    ictal = before[stop] - before[first]
    return rows[first], np.select([ictal == 0, ictal == stop - first], [2, 1], 0)


def windows_in_slice(grid: Grid, slice_s: float) -> int:
    """How many windows in a row share a recurrent state in training. 1 without slices."""
    return max(1, math.ceil((slice_s - grid.window_s) / grid.shift_s - 1e-9))


def slice_table(
    index: WindowIndex, rows: Rows, stride: int, windows: int
) -> tuple[_PerSlice, _PerSlice, _PerSlice]:
    """Three arrays with an item for each slice: its kind, its start in `rows`, and its length.

    The kind is the slice's class for types, and an index into `SLICE_KINDS` for detection. Slices
    are `stride` apart and hold `windows` windows. As in the paper, a slice that barely reaches a
    seizure's onset moves 3 s later. Where the paper discards the end of a recording, one more slice
    is laid against it.
    """
    recording, labels = index.recording[rows], index.label[rows]
    # A slice lies within one stretch: a recording for detection, and a seizure for types.
    apart = np.diff(recording) != 0
    if index.only_seizures:
        apart |= np.diff(index.seizure[rows]) != 0
    first = np.concatenate([[0], np.flatnonzero(apart) + 1])
    size = np.diff(first, append=len(rows))
    room = np.maximum(0, size - windows)
    count = room // stride + 1 + (room % stride > stride - windows)
    stretch = np.repeat(np.arange(len(first)), count)
    place, last = _ranks(stretch), (first + room)[stretch]
    starts = np.minimum(first[stretch] + place * stride, last)
    lengths = np.minimum(size, windows)[stretch]
    if index.only_seizures:
        return labels[starts], starts, lengths

    ictal_before = np.concatenate([[0], np.cumsum(labels)])
    lead = round(_ONSET_LEAD_S / index.grid.shift_s)
    barely = ictal_before[starts + lengths] - ictal_before[starts] < lead
    starts += lead * (barely & (labels[starts + lengths - 1] > 0) & (starts + lead <= last))
    ictal = ictal_before[starts + lengths] - ictal_before[starts]
    begins, ends = labels[starts], labels[starts + lengths - 1]
    recordings = index.signals.recordings
    has_seizures = {each.patient for each in recordings if each.seizures}
    is_control = np.array([each.patient not in has_seizures for each in recordings])
    kinds = {
        "control": (ictal == 0) & is_control[recording[starts]],
        "background": ictal == 0,
        "middle": ictal == lengths,
        "onset": begins < ends,
        "offset": begins > ends,
    }
    numbers = [SLICE_KINDS.index(name) for name in kinds]
    return np.select(list(kinds.values()), numbers, SLICE_KINDS.index("mixed")), starts, lengths


def thin_rows(
    index: WindowIndex, rows: Rows, share: float, block: int, seed: Sequence[int]
) -> Rows:
    """A `share` of each class's windows, rounded up, taken in runs of `block` windows."""
    labels = index.label[rows]
    wanted = np.ceil(share * np.bincount(labels))
    runs = np.cumsum(index.run_starts(rows, block)) - 1
    order = np.random.default_rng(seed).permutation(runs[-1] + 1)
    kept = np.zeros(len(order), bool)
    for label in np.flatnonzero(wanted):
        counts = np.bincount(runs[labels == label], minlength=len(order))[order]
        kept[order[(counts > 0) & (np.cumsum(counts) - counts < wanted[label])]] = True
    return rows[kept[runs]]


def cap_rows(index: WindowIndex, rows: Rows, most: int, block: int, seed: Sequence[int]) -> Rows:
    """Keeps at most `most` windows of each class, or all of `rows` if `most` is 0.

    Windows are taken in runs of `block` consecutive ones, from each patient in turn, and from each
    of a patient's recordings in turn. When a window of a rarer class is kept, so are the windows
    before it in its run, so that a recurrent state sees the onset. These preceding windows fill at
    most half of their own class's quota.
    """
    labels = index.label[rows]
    counts = np.bincount(labels)
    if not most or counts.max(initial=0) <= most:
        return rows
    restarts = index.run_starts(rows, block)
    runs, rng = np.cumsum(restarts) - 1, np.random.default_rng(seed)
    recording = index.recording[rows[restarts]]
    patient = number_patients(index.signals.recordings)[1][recording]

    kept = np.zeros(len(rows), bool)
    # For each run, the last window taken so far, and its earliest turn in any class.
    reached, urgency = np.full(len(recording), -1), np.full(len(recording), np.inf)
    for label in np.argsort(counts, kind="stable"):
        own = np.flatnonzero(labels == label)
        leading = own[own < reached[runs[own]]]
        kept[leading[np.argsort(urgency[runs[leading]], kind="stable")[: most // 2]]] = True
        brought, own = kept[own].sum(), own[~kept[own]]

        order = rng.permutation(np.flatnonzero(np.bincount(runs[own])))
        for group in (recording, patient):
            order = order[np.argsort(_ranks(group[order]), kind="stable")]
        turn = np.full(len(recording), np.inf)
        turn[order] = np.arange(len(order))
        taken = own[np.argsort(turn[runs[own]], kind="stable")[: most - brought]]
        kept[taken] = True
        np.maximum.at(reached, runs[taken], taken)
        urgency = np.minimum(urgency, turn)
    return rows[kept]


def _ranks(groups: Int[np.ndarray, "items"]) -> Int[np.ndarray, "items"]:
    """For each item, how many earlier ones are in its group."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks
