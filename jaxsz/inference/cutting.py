"""Cutting a signal that arrives in pieces into a scorer's batches, and its outputs into windows.

Files and live signals are cut alike, and differ only in the size of the batch.
"""

import abc
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.data.grids import Grid, Spans
from jaxsz.data.reading import LeadLevels, network_input
from jaxsz.inference.card import ModelCard
from jaxsz.inference.scorer import Batch, Outputs
from jaxsz.inference.windows import DROPOUT, GAP, OK, SHORT, ScoredWindows
from jaxsz.signals.dropouts import flat_pieces, has_dropout, piece_samples
from jaxsz.signals.resample import overlapping

Signal = Float[np.ndarray, "leads n"]
Slider = Callable[[Signal], Float[Array, "1 batch leads samples"]]
"""Cuts a signal into all its windows, on the devices."""
Batches = Iterator[Batch[ScoredWindows]]


class Cutter(abc.ABC):
    """Takes one signal in a model's leads and rate. It holds no more than its next batch needs.

    Args:
        leads: The number of leads in the signal. Any further leads of the model count as absent.
        batch_size: Every batch is filled to this size, so that no signal causes a compile.
    """

    def __init__(self, card: ModelCard, leads: int, batch_size: int) -> None:
        self._card, self._grid, self._leads, self._size = card, card.windowing, leads, batch_size
        self._pieces = [np.zeros((leads, self._grid.context), np.float32)]
        """The signal from the context of the next input on. Joining each piece as it came would
        copy a large batch many times."""
        self._seen = self._done = 0
        """The samples that were pushed, and the inputs that were cut."""

    @staticmethod
    def of(
        card: ModelCard,
        leads: int,
        batch_size: int,
        levels: LeadLevels | None = None,
        slider: Slider | None = None,
    ) -> "Cutter":
        """The cutter for a card's grid. `levels` are for one that needs the whole recording."""
        if isinstance(card.windowing, Spans):
            return _SpanCutter(card, leads, batch_size, levels)
        return _WindowCutter(card, leads, batch_size, slider)

    def push(self, signal: Signal) -> Batches:
        """Takes the next samples, and gives the batches that they complete."""
        grid = self._grid
        self._seen += signal.shape[1]
        ready = (self._seen - grid.context - grid.extent) // grid.advance + 1 - self._done
        if ready >= self._size:
            self._pieces.append(signal)
            return self._cut(ready - ready % self._size)
        if signal.size:
            self._pieces.append(signal.copy())
        return iter(())

    @abc.abstractmethod
    def flush(self) -> Batches:
        """Ends the signal, and gives its remaining batches."""

    @abc.abstractmethod
    def no_windows(self) -> ScoredWindows:
        """The table of a signal without samples."""

    def whole(self, blocks: Iterable[Signal]) -> Batches:
        """The batches of a whole signal."""
        for block in blocks:
            yield from self.push(block)
        yield from self.flush()

    def _cut(self, count: int) -> Batches:
        """The batches of the next `count` inputs."""
        held, first, step = np.concatenate(self._pieces, axis=1), self._done, self._grid.advance
        # The held signal ends with the latest sample. With wide shifts it starts before the input.
        skipped = first * step - (self._seen - held.shape[1]) - self._grid.context
        self._pieces, self._done = [held[:, skipped + count * step :].copy()], first + count
        for at in range(0, count, self._size):
            inputs = min(self._size, count - at)
            samples = (inputs - 1) * step + self._grid.input_samples
            yield self._batch(held[:, skipped + at * step :][:, :samples], first + at, inputs)

    def _empty_batch(self) -> Float[np.ndarray, "1 batch leads samples"]:
        shape = 1, self._size, len(self._card.spec.leads), self._grid.input_samples
        return np.zeros(shape, np.float32)

    @abc.abstractmethod
    def _batch(self, signal: Signal, first: int, count: int) -> Batch[ScoredWindows]:
        """The batch of `count` inputs from number `first` on, which make up `signal`."""


class _WindowCutter(Cutter):
    """Cuts sliding windows. One that is unusable reaches the network as zeros, and has no score."""

    def __init__(self, card: ModelCard, leads: int, batch_size: int, slider: Slider | None) -> None:
        super().__init__(card, leads, batch_size)
        self._slider, self._last_usable = slider, -math.inf
        self._short_s: float | None = None

    def flush(self) -> Batches:
        grid, seen = self._grid, self._seen
        if 0 < seen < grid.length:
            signal = np.concatenate(self._pieces, axis=1)[:, grid.context :]
            mirrored = np.pad(signal, ((0, 0), (0, grid.length - seen)), "symmetric")
            self._pieces.append(mirrored[:, seen:])
            self._seen, self._short_s = grid.length, seen / grid.rate_hz
        count = grid.count(self._seen) - self._done
        self._pieces.append(np.zeros((self._leads, grid.context), np.float32))
        self._seen += grid.context
        return self._cut(count)

    def no_windows(self) -> ScoredWindows:
        return self._table(0, [], np.empty(0))

    def _batch(self, signal: Signal, first: int, count: int) -> Batch[ScoredWindows]:
        grid, period, steps = self._grid, self._card.reset_windows, range(first, first + count)
        # Most batches have no gap or dropout, and one check of their whole signal shows that.
        start, status = first * grid.shift - grid.context, [OK] * count
        is_clean = np.isfinite(signal).all() and not has_dropout(signal, start, grid.rate_hz)
        batch: np.ndarray | Array
        if is_clean and self._slider:
            absent = len(self._card.spec.leads) - self._leads
            batch = self._slider(
                np.pad(signal, ((0, absent), (0, (self._size - count) * grid.shift)))
            )
        else:
            batch = self._empty_batch()
            windows = batch[0, :count, : self._leads]
            windows[:] = overlapping(signal, count, grid.input_samples, grid.shift).swapaxes(0, 1)
            if not is_clean:
                status = [self._clean(*each) for each in zip(windows, steps, strict=True)]
        restart, survived = np.ones((1, self._size), bool), grid.survived_windows
        for step, own in zip(steps, status, strict=True):
            is_due = period > 0 and step % period == 0
            restart[0, step - first] = is_due or step - self._last_usable > 1 + survived
            self._last_usable = step if own == OK else self._last_usable
        return Batch(batch if OK in status else None, restart, partial(self._table, first, status))

    def _clean(self, window: Signal, step: int) -> str:
        """Sets what is unusable in a window to zero, and returns its status."""
        grid, whole = self._grid, np.isfinite(window).all(axis=1)
        if not (whole.any() if self._card.any_leads else whole.all()):
            status = GAP
        elif has_dropout(
            window[:, grid.context :][:, : grid.length], step * grid.shift, grid.rate_hz
        ):
            status = DROPOUT
        else:
            window[~whole] = 0
            return OK
        window[:] = 0
        return status

    def _table(self, first: int, status: list[str], outputs: Outputs) -> ScoredWindows:
        card, grid, marks = self._card, self._grid, np.array(status, dtype="U7")
        classes, types = len(card.classes), len(card.types)
        width = classes + types + self._leads * card.any_leads
        output = outputs[0, : len(status)] if outputs.size else np.empty((len(status), width), "f")
        if status.count(OK) < len(status):
            output = np.where((marks == OK)[:, None], output, np.nan)
        probabilities, leads = output[:, :classes], output[:, classes + types :][:, : self._leads]
        start = np.arange(first, first + len(status), dtype=float) * grid.shift
        end_s = (start + grid.length) / grid.rate_hz
        if self._short_s:
            end_s[:], marks[marks == OK] = self._short_s, SHORT
        return ScoredWindows(
            start_s=start / grid.rate_hz,
            end_s=end_s,
            probabilities=probabilities,
            score=probabilities[:, 1] if card.detects else probabilities.max(axis=1),
            status=marks,
            type_probabilities=output[:, classes : classes + types],
            lead_scores=np.where(leads > 0, leads, np.nan),
        )


class _SpanCutter(Cutter):
    """Cuts consecutive spans, whose frames are the windows. Zeros fill the last span.

    A gap or a dropout costs only the frames that touch it.
    """

    def __init__(
        self, card: ModelCard, leads: int, batch_size: int, levels: LeadLevels | None
    ) -> None:
        super().__init__(card, leads, batch_size)
        self._levels = levels

    def flush(self) -> Batches:
        return self._cut(math.ceil(self._seen / self._grid.extent) - self._done)

    def no_windows(self) -> ScoredWindows:
        nothing = np.empty(0, bool)
        return self._table(0, nothing, nothing, np.ones((self._grid.length, 2), np.float32))

    def _batch(self, signal: Signal, first: int, count: int) -> Batch[ScoredWindows]:
        grid, batch, samples = self._grid, self._empty_batch(), signal.shape[1]
        inputs = np.zeros((count * grid.extent, self._leads), np.float32)
        inputs[:samples] = network_input(signal.T, self._levels)
        batch[0, :count] = inputs.reshape(count, grid.extent, self._leads).mT

        start, piece = first * grid.extent, piece_samples(grid.rate_hz)
        skipped, in_dropout = -start % piece, np.zeros(samples, bool)
        if samples - skipped >= piece:
            flat = flat_pieces(signal[:, skipped:], grid.rate_hz).repeat(piece)
            in_dropout[skipped : skipped + len(flat)] = flat
        table = partial(self._table, start, ~np.isfinite(signal).all(axis=0), in_dropout)
        return Batch(batch, np.ones((1, self._size), bool), table)

    def _table(
        self,
        start: int,
        in_gap: Bool[np.ndarray, "samples"],
        in_dropout: Bool[np.ndarray, "samples"],
        outputs: Outputs,
    ) -> ScoredWindows:
        grid, samples = self._grid, len(in_gap)
        by_sample, firsts = outputs.reshape(-1, 2), np.arange(0, samples, grid.length)
        probabilities = window_probabilities(grid, by_sample)[: len(firsts)]
        if rest := samples % grid.length:
            last = replace(grid, length=rest)
            probabilities[-1:] = window_probabilities(last, by_sample[firsts[-1] : samples])
        touched = [np.logical_or.reduceat(x, firsts) for x in (in_gap, in_dropout)]
        status = np.select(touched, [GAP, DROPOUT], OK)
        probabilities[status != OK] = np.nan
        none = np.empty((len(firsts), 0), np.float32)
        return ScoredWindows(
            start_s=(start + firsts) / grid.rate_hz,
            end_s=(start + np.minimum(firsts + grid.length, samples)) / grid.rate_hz,
            probabilities=probabilities,
            score=probabilities[:, 1],
            status=status,
            type_probabilities=none,
            lead_scores=none,
            sample_scores=np.where(in_gap | in_dropout, np.nan, by_sample[:samples, 1]),
        )


def window_probabilities(
    grid: Grid, probabilities: Float[np.ndarray, "... outputs"]
) -> Float[np.ndarray, "... outputs"]:
    """`grid.by_window` for probabilities."""
    logarithms = np.log(np.maximum(probabilities, np.finfo(float).tiny, dtype=float))
    return np.exp(grid.by_window(logarithms)).astype(np.float32)
