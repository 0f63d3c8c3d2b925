"""The scorer: every forward pass outside an update goes through it.

Validation, `evaluate`, `predict` and streams differ only in where their batches come from, and a
stream is a batch of one. Inputs and outputs have a leading axis of *feeds*. In training each fold
is a feed, with windows of its own. The folds of a saved model share one feed, and are averaged.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsz.console import Advance
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.gpu_host import explaining_exhausted_memory
from jaxsz.inference.batching import PADDING, Layout, deal
from jaxsz.kernels.mesh import Load, Placement

Result = TypeVar("Result")
Outputs = Float[np.ndarray, "feeds batch ..."]
Program = Callable[[Any, Any, Any, Any], tuple[Any, Any]]
"""`(weights, windows, restart, carry) -> (outputs, carry)`. It may return before it has run."""

BATCHES_AHEAD = 3
"""How many batches are left with the devices before the oldest is waited for."""


class Batch(NamedTuple, Generic[Result]):
    """The inputs of one call, and what to make of its outputs."""

    windows: Float[np.ndarray | Array, "feeds batch leads samples"] | None
    """They must stay unchanged, as a CPU reads them where they are. None if no window is usable:
    the program then does not run, and `read` gets an empty array."""
    restart: Bool[np.ndarray, "feeds batch"]
    read: Callable[[Outputs], Result]


class Scorer:
    """Runs a program on batches of one layout, and passes each batch's carry on to the next.

    Args:
        turns: The sets of weights that take turns on the program. Their outputs are averaged.
        carry: The carry before the first batch.
        placement: Divides each batch among the program's devices. Without one, batches go to the
            program as they are, which costs the least for a single window.
    """

    def __init__(
        self,
        program: Program,
        turns: Sequence[Any],
        layout: Layout,
        carry: Any = None,
        placement: Placement | None = None,
    ) -> None:
        self.program, self.turns, self.layout = program, turns, layout
        self.carries, self._placement = [carry] * len(turns), placement

    def __call__(
        self,
        windows: Float[np.ndarray | Array, "feeds batch leads samples"],
        restart: Bool[np.ndarray, "feeds batch"],
    ) -> Outputs:
        """Scores one batch, and waits for it."""
        return _mean(self._send(windows, restart))

    def score(self, batches: Iterable[Batch[Result]]) -> Iterator[Result]:
        """What each batch makes of its outputs. The devices work on later batches meanwhile."""
        sent: deque[tuple[Callable[[Outputs], Result], list[Any]]] = deque()

        def oldest() -> Result:
            read, outputs = sent.popleft()
            return read(_mean(outputs))

        with explaining_exhausted_memory():
            for windows, restart, read in batches:
                sent.append(
                    (read, [np.empty(0)] if windows is None else self._send(windows, restart))
                )
                if len(sent) > BATCHES_AHEAD:
                    yield oldest()
            while sent:
                yield oldest()

    def score_rows(
        self, index: WindowIndex, rows: Sequence[Rows], load: Load | None = None, **options: Any
    ) -> list[Float[np.ndarray, "rows outputs"]]:
        """Each feed's outputs for its own `rows`. An input that scores several windows runs once.

        The inputs are the index's own, unless `load` gives others. `options` are `map_rows`'s.
        """
        tilings = [index.tiling(own) for own in rows]
        load = load or (lambda own, _: index.read(own))
        outputs = self.map_rows(load, [tiling.rows for tiling in tilings], **options)
        return [tiling.spread(own) for tiling, own in zip(tilings, outputs, strict=True)]

    def map_rows(
        self,
        load: Load,
        rows: Sequence[Rows],
        *,
        restarts: Sequence[Bool[np.ndarray, "rows"]] | None = None,
        advance: Advance | None = None,
        keep: Callable[[Outputs], Outputs] = np.asarray,
    ) -> list[Float[np.ndarray, "rows ..."]]:
        """The program's output for each row of each feed. `load` runs in the background.

        Args:
            restarts: Where the carry starts afresh in each feed's rows. By default at every row.
            advance: Is told each share of the work that is done.
            keep: Reduces a batch's outputs to what is returned.
        """
        from jaxsz.data.loading import prefetched  # Grain is slow to import for a short `predict`.

        restarts = restarts or [np.ones(len(own), bool) for own in rows]
        slots = [deal(own, self.layout).reshape(-1, self.layout.size) for own in restarts]
        calls, ends = max(map(len, slots)), np.cumsum([len(own) for own in rows])
        all_rows, all_restarts = np.concatenate(rows), np.concatenate(restarts)
        results = np.empty(0)

        def batch(number: int) -> Batch[tuple[np.ndarray, np.ndarray]]:
            places, is_real = _places(slots, number, ends)
            own, read = all_rows[places], partial(_real_outputs, keep, places, is_real)
            if not self._placement:
                return Batch(load(own, np.arange(len(own))), all_restarts[places], read)
            return Batch(self._placement.shard_loaded(own, load), all_restarts[places], read)

        with prefetched(batch, 0, max(1, calls)) as loaded:
            for places, outputs in self.score(next(loaded) for _ in range(calls)):
                if not len(results):
                    results = np.empty((ends[-1], *outputs.shape[1:]), outputs.dtype)
                results[places] = outputs
                if advance:
                    advance(1 / calls)
        return np.split(results, ends[:-1])

    def placed(self, windows: Any, restart: np.ndarray) -> tuple[Any, Any]:
        """A batch as the program is passed it."""
        if not (placement := self._placement):
            return windows, restart
        is_placed = not isinstance(windows, np.ndarray)
        return windows if is_placed else placement.shard(windows), placement.stack(restart)

    def _send(self, windows: Any, restart: np.ndarray) -> list[Any]:
        """Starts every turn on a batch, and returns their outputs, which may not be ready."""
        inputs, outputs = self.placed(windows, restart), []
        for turn, weights in enumerate(self.turns):
            output, self.carries[turn] = self.program(weights, *inputs, self.carries[turn])
            if self._placement:
                output = self._placement.readable(output)
                output.copy_to_host_async()
            outputs.append(output)
        return outputs


def _mean(outputs: Sequence[Any]) -> Outputs:
    first, *others = map(np.asarray, outputs)
    return sum(others, first) / len(outputs) if others else first


def _places(
    slots: Sequence[Int[np.ndarray, "calls batch"]], call: int, ends: Int[np.ndarray, "feeds"]
) -> tuple[Int[np.ndarray, "feeds batch"], Bool[np.ndarray, "feeds batch"]]:
    """For each slot of a call, its position among the rows of all feeds, and whether it is real.

    Padding repeats its feed's last row, because only the feed's own rows may have stored inputs.
    It ends a sequence, so it changes no other window.
    """
    ended = np.full(slots[0].shape[1], PADDING)
    own = np.stack([each[call] if call < len(each) else ended for each in slots])
    firsts, lasts = np.r_[0, ends[:-1]], np.maximum(0, ends - 1)
    return np.where(own != PADDING, firsts[:, None] + own, lasts[:, None]), own != PADDING


def _real_outputs(
    keep: Callable[[Outputs], Outputs],
    places: Int[np.ndarray, "feeds batch"],
    is_real: Bool[np.ndarray, "feeds batch"],
    outputs: Outputs,
) -> tuple[Int[np.ndarray, "real"], Float[np.ndarray, "real ..."]]:
    return places[is_real], keep(outputs[: len(places)])[is_real]
