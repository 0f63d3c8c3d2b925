"""Cutting a signal that arrives in pieces into windows, and scoring them."""

from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsz.inference.card import ModelCard
from jaxsz.inference.predictor import Predictor
from jaxsz.inference.windows import DROPOUT, GAP, OK, SHORT, ScoredWindows
from jaxsz.signals.dropouts import has_dropout
from jaxsz.signals.resample import overlapping


class _Sent(NamedTuple):
    """A batch that the predictor has been given."""

    steps: range
    output: Any
    status: list[str]


class WindowScorer:
    """Takes a model's leads at its rate, and scores a batch whenever one is complete.

    Files and live signals both go through it, and differ only in the size of the batch. It holds
    no more signal than its next batch needs. A causal model is passed only the new samples of each
    window, so its first steps, and those after a break, complete no window.

    Args:
        leads: The number of leads in the signal. Any further leads of the model count as absent.
        ahead: How many batches to leave with the predictor, whose windows a later push returns.
    """

    _held: Float[np.ndarray, "leads n"]
    _seen: int
    _steps: int

    def __init__(
        self, card: ModelCard, predictor: Predictor, leads: int, batch_size: int, ahead: int = 0
    ) -> None:
        self._card, self._predictor = card, predictor
        self._leads, self._batch_size, self._ahead = leads, batch_size, ahead
        grid = card.windowing
        self._grid = replace(grid, length=grid.shift) if grid.incremental else grid
        self._steps_in_window = grid.length // self._grid.length
        outputs = len(card.classes) + len(card.types) + leads * card.any_leads
        self._nothing = self._table(0, np.empty((0, outputs), np.float32), [])
        self._begin()

    def push(self, signal: Float[np.ndarray, "leads n"]) -> ScoredWindows:
        """Takes the next samples, and returns the windows of the batches that they complete."""
        self._seen += signal.shape[1]
        ready = self._grid.count(self._seen - self._grid.context) - self._steps
        # `flush` may need all of a signal that is shorter than a window.
        if ready < self._batch_size or self._seen < self._card.windowing.length:
            if signal.size:
                self._waiting.append(signal.copy())
            return self._nothing
        self._hold(signal)
        return self._score(ready - ready % self._batch_size, self._ahead)

    def flush(self) -> ScoredWindows:
        """Ends the signal and returns its remaining windows. The next push starts a new one."""
        self._hold()
        grid, seen = self._card.windowing, self._seen
        is_short = 0 < seen < grid.length
        if is_short:
            signal = np.pad(self._held[:, -seen:], ((0, 0), (0, grid.length - seen)), "symmetric")
            self._held = np.concatenate([self._held[:, :-seen], signal], axis=1)
        self._held = np.pad(self._held, ((0, 0), (0, grid.context)))
        rest = self._score(self._grid.count(grid.length if is_short else seen) - self._steps, 0)
        if is_short:
            status = np.where(rest.status == OK, SHORT, rest.status)
            rest = replace(rest, end_s=np.array([seen / grid.rate_hz]), status=status)
        self._begin()
        return rest

    def _begin(self) -> None:
        self._held = np.zeros((self._leads, self._grid.context), np.float32)
        self._held_from = -self._grid.context
        self._waiting: list[Float[np.ndarray, "leads n"]] = []
        """Pieces after `_held`. Joining each as it came would copy a large batch many times."""
        self._sent: deque[_Sent] = deque()
        self._seen = self._steps = 0
        self._state = self._predictor.initial_state()
        self._latest: list[str] = []
        """The status of the steps of the latest window."""

    def _hold(self, *pieces: Float[np.ndarray, "leads n"]) -> None:
        self._held = np.concatenate([self._held, *self._waiting, *pieces], axis=1)
        self._waiting.clear()

    def _score(self, count: int, ahead: int) -> ScoredWindows:
        """Sends `count` more steps, and returns the windows of all but the last `ahead` batches."""
        stop, parts = self._steps + max(0, count), []
        for first in range(self._steps, stop, self._batch_size):
            self._sent.append(self._send(range(first, min(first + self._batch_size, stop))))
            if len(self._sent) > self._ahead:
                parts.append(self._collect(self._sent.popleft()))
        while len(self._sent) > ahead:
            parts.append(self._collect(self._sent.popleft()))
        self._steps = stop
        needed_from = stop * self._grid.shift - self._grid.context
        done = min(needed_from - self._held_from, self._held.shape[1])
        self._held, self._held_from = self._held[:, done:].copy(), self._held_from + done
        return parts[0] if len(parts) == 1 else ScoredWindows.join([self._nothing, *parts])

    def _send(self, steps: range) -> _Sent:
        inputs, found = self._inputs(steps)
        restart, status, reset = [], [], self._card.reset_windows
        for step, latest in zip(steps, found, strict=True):
            # The state restarts after an unusable step, so that step cannot affect later ones.
            restart.append(self._latest[-1:] != [OK] or (reset > 0 and step % reset == 0))
            self._latest.append(latest)
            del self._latest[: -self._steps_in_window]
            status.append(
                GAP if GAP in self._latest else DROPOUT if DROPOUT in self._latest else OK
            )
        restart += [True] * (self._batch_size - len(steps))
        output, self._state = self._predictor(inputs, np.array(restart), self._state)
        return _Sent(steps, output, status)

    def _collect(self, sent: _Sent) -> ScoredWindows:
        steps, output, status = sent
        first = steps.start - self._steps_in_window + 1
        skip = max(0, -first)
        return self._table(first + skip, np.asarray(output)[skip : len(steps)], status[skip:])

    def _inputs(self, steps: range) -> tuple[Float[np.ndarray, "batch leads samples"], list[str]]:
        """A full batch, with zeros for what is unusable or absent, and the status of each step."""
        grid, span = self._grid, self._grid.step_samples
        start = steps.start * grid.shift
        at = start - grid.context - self._held_from
        signal = self._held[:, at : at + (len(steps) - 1) * grid.shift + span]
        inputs = np.zeros(self._card.batch_shape(self._batch_size), np.float32)
        filled = inputs[: len(steps), : self._leads]
        filled[:] = overlapping(signal, len(steps), span, grid.shift).swapaxes(0, 1)
        # Most batches have no gap or dropout, and one check of their whole signal shows that.
        if np.isfinite(signal).all() and not has_dropout(
            signal, start - grid.context, grid.rate_hz
        ):
            return inputs, [OK] * len(steps)
        return inputs, [self._clean(*each) for each in zip(filled, steps, strict=True)]

    def _clean(self, samples: Float[np.ndarray, "leads samples"], step: int) -> str:
        """Sets what is unusable in a step's samples to zero, and returns its status."""
        grid, whole = self._grid, np.isfinite(samples).all(axis=1)
        samples[~whole] = 0
        if not (whole.any() if self._card.any_leads else whole.all()):
            status = GAP
        elif has_dropout(
            samples[:, grid.context :][:, : grid.length], step * grid.shift, grid.rate_hz
        ):
            status = DROPOUT
        else:
            return OK
        samples[:] = 0
        return status

    def _table(
        self, first: int, output: Float[np.ndarray, "windows outputs"], status: list[str]
    ) -> ScoredWindows:
        """The windows from number `first` on."""
        card, grid, marks = self._card, self._card.windowing, np.array(status, dtype="U7")
        if status.count(OK) < len(status):
            output = np.where((marks == OK)[:, None], output, np.nan)
        classes, types = len(card.classes), len(card.types)
        probabilities, leads = output[:, :classes], output[:, classes + types :][:, : self._leads]
        start = np.arange(first, first + len(status), dtype=float) * grid.shift
        return ScoredWindows(
            start_s=start / grid.rate_hz,
            end_s=(start + grid.length) / grid.rate_hz,
            probabilities=probabilities,
            score=probabilities[:, 1] if card.task == "detection" else probabilities.max(axis=1),
            status=marks,
            type_probabilities=output[:, classes : classes + types],
            lead_scores=np.where(leads > 0, leads, np.nan),
        )
