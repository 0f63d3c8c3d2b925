"""Scoring a live signal."""

from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsz.console import say, warn
from jaxsz.errors import InputError
from jaxsz.inference.batching import Layout
from jaxsz.inference.card import ModelCard
from jaxsz.inference.classical import ClassicalFolds
from jaxsz.inference.cutting import Cutter
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.scorer import Batch
from jaxsz.inference.windows import DROPOUT, GAP, ScoredWindows, Window
from jaxsz.scoring.alarms import Alarm, LiveAlarms
from jaxsz.signals.pipeline import LeadPipeline
from jaxsz.signals.quality import Survey, low_rate

_SURVEYED_S = 10
_CAUSES = {GAP: "samples are missing", DROPOUT: "all leads are flat, or are not in µV"}


class Loss(NamedTuple):
    """The signal's loss or its return, in seconds from its start. Nothing is scored in between."""

    kind: Literal["lost", "back"]
    onset_s: float
    """The end of the last window that was scored."""
    offset_s: float | None
    """The start of the next window that is scored. None while the signal is lost."""
    status: str
    """The status of the first window without a score: `gap` or `dropout`."""


class Stream:
    """Scores a signal as it arrives, in constant memory, as `Model.predict` scores its file."""

    def __init__(
        self,
        card: ModelCard,
        folds: NetworkFolds | ClassicalFolds,
        channels: Sequence[str],
        rate_hz: float,
    ) -> None:
        if isinstance(channels, str) or not (
            isinstance(channels, Collection) and all(isinstance(each, str) for each in channels)
        ):
            raise InputError(f"channels must be a list of labels, not {channels!r}.")
        grid = card.windowing
        if grid.needs_whole_recording:
            raise InputError(
                f"Model {card.spec.name!r} standardises each lead over its whole recording, so it "
                "cannot score a live signal. Use `predict` once the recording has ended, or train "
                f"it with model.standardise=window, which answers every {grid.step_s:g} s."
            )
        self.leads = card.leads_for(channels)
        """The leads in use, in the order of each window's `lead_scores`."""
        self._pipeline = LeadPipeline(channels, rate_hz, self.leads, grid.rate_hz)
        for warning in card.lead_warnings(self.leads) + low_rate(rate_hz, grid.rate_hz):
            warn(f"The stream: {warning}")
        self._opening: Float[np.ndarray, "leads n"] | None = np.empty((len(self.leads), 0), "f")
        if grid.extent > grid.length:
            warn(f"This model is not causal. Its scores and alarms come every {grid.step_s:g} s.")
        waited = grid.extent - grid.length + grid.context
        self.delay_s = self._pipeline.delay_s + waited / grid.rate_hz
        """A window is returned, at the latest, once the signal reaches this far past its end.
        During a gap it can wait up to 0.1 s more, to see whether the gap can be bridged."""
        self.alarms: list[Alarm] = []
        """A detector's alarms that started or ended in the latest `push` or `flush`, in order."""
        self.losses: list[Loss] = []
        """The losses and returns of the signal in the latest `push` or `flush`, in order."""
        self._card, self._folds, self._source_hz, self._live = card, folds, rate_hz, None
        if thresholds := card.joint_thresholds:
            self._live = LiveAlarms(thresholds.event, card.rule, grid.window_s, grid.shift_s)
        # Compiles now, so that the first live window is not late.
        silence = np.zeros((1, 1, len(card.spec.leads), grid.input_samples), np.float32)
        folds.scorer(Layout(1, 1), alone=True)(silence, np.ones((1, 1), bool))
        self._begin()

    def push(self, samples: Float[np.ndarray, "channels n"]) -> list[Window]:
        """Takes any number of samples in µV, and returns the windows that they complete.

        Push NaN, or masked values, for samples that were lost, so that later windows keep their
        true time. A detector's `alarms` then holds those that these samples started or ended.
        `losses` says if the signal was lost or came back, and so does a line on standard error.

        Args:
            samples: A row for each channel, in the order that the stream was opened with.
        """
        leads = self._pipeline.push(samples)
        if self._opening is not None:
            self._survey(np.hstack([self._opening, leads]))
        self._samples += np.shape(samples)[1]
        windows = self._score(self._cutter.push(leads))
        if live := self._live:
            self.alarms = [alarm for w in windows for alarm in live.push(w.start_s, w.score)]
        return windows

    def flush(self) -> list[Window]:
        """Ends the signal and returns its last windows. The next `push` starts a new signal."""
        windows = self._score(self._cutter.whole([self._pipeline.flush()]))
        duration_s = self._samples / self._source_hz
        if self._live:
            self.alarms = self._live.flush(duration_s, [(w.start_s, w.score) for w in windows])
        self._begin()
        return windows

    def _begin(self) -> None:
        self._cutter = Cutter.of(self._card, len(self.leads), 1)
        self._scorer = self._folds.scorer(Layout(1, 1), alone=True)
        self._samples, self._scored_until_s = 0, 0.0
        self._loss: Loss | None = None

    def _score(self, batches: Iterable[Batch[ScoredWindows]]) -> list[Window]:
        windows = [window for table in self._scorer.score(batches) for window in table]
        self.losses = []
        for window in windows:
            is_lost = window.status in _CAUSES
            if is_lost and not self._loss:
                self._loss = Loss("lost", self._scored_until_s, None, window.status)
                self.losses.append(self._loss)
                cause = _CAUSES[window.status]
                warn(f"The stream's signal is lost after {self._scored_until_s:g} s: {cause}.")
            elif self._loss and not is_lost:
                self.losses.append(self._loss._replace(kind="back", offset_s=window.start_s))
                self._loss = None
                say(f"The stream's signal is back from {window.start_s:g} s.")
            self._scored_until_s = self._scored_until_s if is_lost else window.end_s
        return windows

    def _survey(self, opening: Float[np.ndarray, "leads n"]) -> None:
        """Warns once of flat leads and a wrong unit, when the first seconds are in."""
        self._opening, rate_hz = opening, self._pipeline.rate_hz
        if opening.shape[1] >= _SURVEYED_S * rate_hz:
            self._opening, survey = None, Survey(self.leads, rate_hz, self._pipeline.ripple)
            survey.add(opening)
            for warning in survey.warnings():
                warn(f"The start of the stream: {warning}")
