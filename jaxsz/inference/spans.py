"""Scoring a signal with a network that reads long spans and gives every sample a score."""

from collections import deque
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxsz.data.spans import LeadLevels, network_input
from jaxsz.inference.card import ModelCard
from jaxsz.inference.predictor import Predictor
from jaxsz.inference.windows import DROPOUT, GAP, OK, ScoredWindows
from jaxsz.signals.dropouts import flat_pieces, piece_samples

Samples = TypeVar("Samples", bound=Any)


def frame_log_probabilities(log_probabilities: Samples, frame: int) -> Samples:
    """From (..., samples, 2) to (..., frames, 2), in NumPy or JAX.

    A frame's log-odds are the mean of its samples', so calibrating either gives the same.
    """
    xp, leading = log_probabilities.__array_namespace__(), log_probabilities.shape[:-2]
    means = log_probabilities.reshape(*leading, -1, frame, 2).mean(axis=-2)
    return means - xp.logaddexp(means[..., :1], means[..., 1:])


def frame_probabilities(
    probabilities: Float[np.ndarray, "*batch samples 2"], frame: int
) -> Float[np.ndarray, "*batch frames 2"]:
    """Like `frame_log_probabilities`, for probabilities in NumPy."""
    logarithms = np.log(np.maximum(probabilities, np.finfo(np.float32).tiny))
    return np.exp(frame_log_probabilities(logarithms, frame))


class _Sent(NamedTuple):
    """A batch that the predictor has been given."""

    start: int
    output: Any
    in_gap: Bool[np.ndarray, "samples"]
    in_dropout: Bool[np.ndarray, "samples"]


class SpanScorer:
    """Does the work of `WindowScorer` for consecutive spans. The windows that it gives are frames.

    The last span is filled with zeros, which the network masks. A gap or a dropout costs only the
    frames that touch it.

    Args:
        levels: The whole recording's lead statistics, for a network that reads standardised leads.
        ahead: How many batches to leave with the predictor, whose frames a later push returns.
    """

    def __init__(
        self,
        card: ModelCard,
        predictor: Predictor,
        batch_size: int,
        ahead: int = 0,
        levels: LeadLevels | None = None,
    ) -> None:
        self._grid, self._predictor, self._levels = card.windowing, predictor, levels
        self._batch_size, self._ahead = batch_size, ahead
        self._waiting = [np.empty((len(card.spec.leads), 0), np.float32)]
        self._sent: deque[_Sent] = deque()
        self._start = self._held = 0
        nothing = np.empty(0, bool)
        self._nothing = self._table(
            _Sent(0, np.ones((self._grid.length, 2), "f"), nothing, nothing)
        )

    def push(self, signal: Float[np.ndarray, "leads n"]) -> ScoredWindows:
        """Takes the next samples, and returns the frames of the batches that they complete."""
        self._waiting.append(signal.copy())
        self._held += signal.shape[1]
        size = self._batch_size * self._grid.span
        return self._score(self._held - self._held % size, self._ahead)

    def flush(self) -> ScoredWindows:
        """Ends the signal and returns its remaining frames. The next push starts a new one."""
        rest = self._score(self._held, 0)
        self._start = 0
        return rest

    def _score(self, samples: int, ahead: int) -> ScoredWindows:
        """Sends this many samples, and returns the frames of all but the last `ahead` batches."""
        if samples:
            signal, size = np.hstack(self._waiting), self._batch_size * self._grid.span
            self._waiting, self._held = [signal[:, samples:].copy()], self._held - samples
            for first in range(0, samples, size):
                self._sent.append(self._send(signal[:, first : first + size]))
        parts = [self._table(self._sent.popleft()) for _ in range(len(self._sent) - ahead)]
        return ScoredWindows.join([self._nothing, *parts]) if parts else self._nothing

    def _send(self, signal: Float[np.ndarray, "leads n"]) -> _Sent:
        grid, (leads, samples), start = self._grid, signal.shape, self._start
        self._start += samples
        inputs = np.zeros((self._batch_size * grid.span, leads), np.float32)
        inputs[:samples] = network_input(signal.T, self._levels)
        spans = np.ascontiguousarray(inputs.reshape(self._batch_size, grid.span, leads).mT)
        predictor = self._predictor
        output, _ = predictor(spans, np.ones(len(spans), bool), predictor.initial_state())

        piece, in_dropout = piece_samples(grid.rate_hz), np.zeros(samples, bool)
        skipped = -start % piece
        if samples - skipped >= piece:
            flat = flat_pieces(signal[:, skipped:], grid.rate_hz).repeat(piece)
            in_dropout[skipped : skipped + len(flat)] = flat
        return _Sent(start, output, ~np.isfinite(signal).all(axis=0), in_dropout)

    def _table(self, sent: _Sent) -> ScoredWindows:
        frame, rate_hz, samples = self._grid.length, self._grid.rate_hz, len(sent.in_gap)
        by_sample, firsts = np.asarray(sent.output).reshape(-1, 2), np.arange(0, samples, frame)
        probabilities = frame_probabilities(by_sample, frame)[: len(firsts)]
        if rest := samples % frame:
            probabilities[-1:] = frame_probabilities(by_sample[firsts[-1] : samples], rest)
        touched = [np.logical_or.reduceat(x, firsts) for x in (sent.in_gap, sent.in_dropout)]
        status = np.select(touched, [GAP, DROPOUT], OK)
        probabilities[status != OK] = np.nan
        none = np.empty((len(firsts), 0), np.float32)
        return ScoredWindows(
            start_s=(sent.start + firsts) / rate_hz,
            end_s=(sent.start + np.minimum(firsts + frame, samples)) / rate_hz,
            probabilities=probabilities,
            score=probabilities[:, 1],
            status=status,
            type_probabilities=none,
            lead_scores=none,
            sample_scores=np.where(sent.in_gap | sent.in_dropout, np.nan, by_sample[:samples, 1]),
        )
