"""How many windows go into a call on all the devices, and in what arrangement. No JAX."""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

PADDING = -1

_FEWEST_STEPS = 4
"""The fewest windows of a sequence in a call, so that each read of a file serves several."""
_LONGEST_SEQUENCE = 1024
"""The most windows in a batch of one endless sequence, since padding slows a scan too."""
_MOST_CALLS = 1.1
"""Several sequences are used only if they need at most this many times the calls of one."""


class Layout(NamedTuple):
    """A batch as `sequences` of `steps` consecutive windows. Each sequence has its own carry.

    Either the sequences divide among the devices, or there is just one. The devices then share the
    encoding of its windows, and each of them runs its whole recurrence.
    """

    sequences: int
    steps: int

    @property
    def size(self) -> int:
        return self.sequences * self.steps


def periodic_layout(devices: int, share: int, period: int, chosen: bool = False) -> Layout:
    """The layout for a signal that is read in order, with a restart every `period` windows.

    Each sequence is one period, so none needs the carry of another. With a period of 0, which never
    restarts, or one above a device's `share` of windows, the batch is a single sequence. A share
    that the user has `chosen` is never shortened.
    """
    if 0 < period <= share:
        return Layout(devices * (share // period), period)
    if not (period or chosen):
        share = min(share, -(-_LONGEST_SEQUENCE // devices))
    return Layout(1, devices * share)


def equal_part(windows: int, least: int) -> int:
    """The smallest divisor of `windows` that is `least` or more, or else all of them."""
    return next((n for n in range(least, windows) if windows % n == 0), windows)


def arrange(restart: Bool[np.ndarray, "windows"], devices: int, share: int) -> Layout:
    """The layout with as many sequences as the runs of windows between restarts can keep busy.

    It has at most `share` windows for each device. Windows that all restart need no scan.
    """
    if restart.all():
        return Layout(devices * share, 1)
    longest = _runs(restart)[1].max()
    single = Layout(1, devices * share)
    most_slots = _MOST_CALLS * single.size * -(-len(restart) // single.size)
    sequences = max(1, share // _FEWEST_STEPS)
    while sequences:
        layout = Layout(devices * sequences, share // sequences)
        if layout.sequences * longest <= most_slots and deal(restart, layout).size <= most_slots:
            return layout
        sequences //= 2
    return single


def deal(
    restart: Bool[np.ndarray, "windows"], layout: Layout
) -> Int[np.ndarray, "calls sequences steps"]:
    """The position of the window in each slot, or `PADDING`, for training and inference alike.

    A run of windows between restarts stays in one sequence, in order, over as many calls as it
    needs. The longest run goes first, each to the sequence that is shortest so far.
    """
    if layout.sequences == 1 or restart.all():
        ended = np.full(-len(restart) % layout.size, PADDING)
        return np.append(np.arange(len(restart)), ended).reshape(-1, *layout)
    starts, lengths = _runs(restart)
    ends = [(0, sequence) for sequence in range(layout.sequences)]
    sequences, offsets = np.empty((2, len(starts)), int)
    order = np.argsort(-lengths, kind="stable")
    for run, length in zip(order.tolist(), lengths[order].tolist(), strict=True):
        end, sequence = ends[0]
        heapq.heapreplace(ends, (end + length, sequence))
        sequences[run], offsets[run] = sequence, end
    calls = -(-max(ends)[0] // layout.steps)
    slots = np.full((layout.sequences, calls * layout.steps), PADDING)
    windows = np.arange(lengths.sum())
    slots[sequences.repeat(lengths), windows + (offsets - starts).repeat(lengths)] = windows
    return slots.reshape(layout.sequences, calls, layout.steps).swapaxes(0, 1)


def _runs(
    restart: Bool[np.ndarray, "windows"],
) -> tuple[Int[np.ndarray, "runs"], Int[np.ndarray, "runs"]]:
    """The start and the length of each run of windows between restarts."""
    starts = np.union1d([0], np.flatnonzero(restart))
    return starts, np.diff(starts, append=len(restart))
