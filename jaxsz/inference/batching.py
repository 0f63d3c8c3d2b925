"""How many windows go into a call on all the devices, and in what arrangement. No JAX."""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

PADDING = -1

_FEWEST_STEPS = 4
"""So that a lane's read of a file serves several windows."""
_MOST_CALLS = 1.1
"""Lanes may take so many times the calls of one chain, through the padding of the shorter ones."""


class Layout(NamedTuple):
    """A batch as `lanes` sequences of `steps` consecutive windows. Each lane has its own carry.

    Either the lanes divide among the devices, or there is one, a chain. The devices then share the
    encoding of its windows, and each of them runs its whole recurrence.
    """

    lanes: int
    steps: int

    @property
    def size(self) -> int:
        return self.lanes * self.steps


def periodic_layout(devices: int, share: int, period: int) -> Layout:
    """For a signal that is read in order, and whose carry restarts every `period` windows.

    Each lane is one period, so none needs the carry of another. With a period of 0, which never
    restarts, or one above a device's `share` of windows, the batch is a chain.
    """
    if 0 < period <= share:
        return Layout(devices * (share // period), period)
    return Layout(1, devices * share)


def equal_part(windows: int, least: int) -> int:
    """The smallest divisor of `windows` that is `least` or more, or else all of them."""
    return next((n for n in range(least, windows) if windows % n == 0), windows)


def arrange(
    restart: Bool[np.ndarray, "windows"], devices: int, share: int
) -> tuple[Layout, Int[np.ndarray, "calls lanes steps"]]:
    """Deals the runs of windows between restarts to as many lanes as they can keep busy.

    Returns:
        The layout, of at most `share` windows for each device, and the position of the window in
        each slot, or `PADDING`. A run stays in one lane, in order, over as many calls as it needs.
    """
    starts = np.union1d([0], np.flatnonzero(restart))
    lengths = np.diff(starts, append=len(restart))
    chain = Layout(1, devices * share)
    most_slots = _MOST_CALLS * chain.size * -(-len(restart) // chain.size)
    lanes = max(1, share // _FEWEST_STEPS)
    while lanes:
        layout = Layout(devices * lanes, share // lanes)
        if layout.lanes * lengths.max() <= most_slots:
            slots = _deal(starts, lengths, layout)
            if slots.size <= most_slots:
                return layout, slots
        lanes //= 2
    return chain, in_order(len(restart), chain)


def in_order(windows: int, layout: Layout) -> Int[np.ndarray, "calls lanes steps"]:
    """Slots that are filled one after another."""
    slots = np.pad(np.arange(windows), (0, -windows % layout.size), constant_values=PADDING)
    return slots.reshape(-1, *layout)


def _deal(
    starts: Int[np.ndarray, "runs"], lengths: Int[np.ndarray, "runs"], layout: Layout
) -> Int[np.ndarray, "calls lanes steps"]:
    """The longest run goes first, each to the lane that is shortest so far."""
    ends = [(0, lane) for lane in range(layout.lanes)]
    lanes, offsets = np.empty((2, len(starts)), int)
    order = np.argsort(-lengths, kind="stable")
    for run, length in zip(order.tolist(), lengths[order].tolist(), strict=True):
        end, lane = ends[0]
        heapq.heapreplace(ends, (end + length, lane))
        lanes[run], offsets[run] = lane, end
    calls = -(-max(ends)[0] // layout.steps)
    slots = np.full((layout.lanes, calls * layout.steps), PADDING)
    windows = np.arange(lengths.sum())
    slots[lanes.repeat(lengths), windows + (offsets - starts).repeat(lengths)] = windows
    return slots.reshape(layout.lanes, calls, layout.steps).swapaxes(0, 1)
