"""Timing calls back to back, or at the pace at which a monitor would get its windows."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_CACHES = Path("/sys/devices/system/cpu/cpu0/cache")
_LEAST_SWEPT_BYTES = 2**26
_CACHE_LINE_BYTES = 64
_LONGEST_LEAD_S = 1


class Clock(NamedTuple):
    """Seconds from any origin, and a way to let some pass."""

    now: Callable[[], float] = time.perf_counter
    sleep: Callable[[float], None] = time.sleep


class Times(NamedTuple):
    """What each call took, from when its window was there."""

    waiting_ms: Float[np.ndarray, "calls"]
    """The time until the call began, spent waking the process and waiting for earlier calls."""
    working_ms: Float[np.ndarray, "calls"]

    @property
    def total_ms(self) -> Float[np.ndarray, "calls"]:
        return self.waiting_ms + self.working_ms

    def missed(self, deadline_ms: float) -> int:
        """The number of answers that came more than `deadline_ms` after their windows."""
        return int((self.total_ms > deadline_ms).sum())


def back_to_back(call: Callable[[], object], fewest: int, seconds: float, clock: Clock) -> Times:
    """Times calls without a pause, so with warm caches: at least `fewest`, and for `seconds`."""
    working_s: list[float] = []
    stop_s = clock.now() + seconds
    while len(working_s) < fewest or clock.now() < stop_s:
        start_s = clock.now()
        call()
        working_s.append(clock.now() - start_s)
    return Times(np.zeros(len(working_s)), 1000 * np.array(working_s))


def paced(
    call: Callable[[], object],
    period_s: float,
    seconds: float,
    cool: Callable[[], object],
    clock: Clock,
) -> Times:
    """One call for each window that arrives in `seconds`, and at least one.

    Windows arrive on a fixed schedule, so a slow call delays those behind it, and none is dropped.
    `cool` runs in each pause that leaves ample time for it.
    """
    start_s = clock.now()
    cool()
    cooling_s, first_s = clock.now() - start_s, clock.now() + min(period_s, _LONGEST_LEAD_S)
    times_s = []
    for number in range(max(1, int(seconds / period_s + 1e-9))):
        due_s = first_s + number * period_s
        if number and due_s - clock.now() > 3 * cooling_s:
            cool()
        if (pause_s := due_s - clock.now()) > 0:
            clock.sleep(pause_s)
        start_s = clock.now()
        call()
        times_s.append((max(0, start_s - due_s), clock.now() - start_s))
    return Times(*(1000 * np.array(times_s).T))


def cache_sweeper() -> Callable[[], None]:
    """A function that pushes all else out of this core's caches, as other programs would."""
    sizes = [path.read_text().strip() for path in _CACHES.glob("index*/size")]
    largest = max((1024 * int(size[:-1]) for size in sizes if size.endswith("K")), default=0)
    lines = np.zeros(max(2 * largest, _LEAST_SWEPT_BYTES), np.uint8)[::_CACHE_LINE_BYTES]

    def sweep() -> None:
        np.add(lines, 1, out=lines)

    sweep()  # The first also maps the pages, and takes far longer.
    return sweep
