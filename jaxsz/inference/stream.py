"""Scoring a live signal."""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from jaxsz.console import warn
from jaxsz.errors import InputError
from jaxsz.inference.card import ModelCard
from jaxsz.inference.predictor import Predictor
from jaxsz.inference.scorers import WindowScorer
from jaxsz.inference.spans import SpanScorer
from jaxsz.inference.windows import Window
from jaxsz.scoring.live import Alarm, LiveAlarms
from jaxsz.signals.pipeline import LeadPipeline
from jaxsz.signals.quality import Survey, low_rate

_SURVEYED_S = 10


class Stream:
    """Scores a signal as it arrives, in constant memory, as `Model.predict` scores its file."""

    def __init__(
        self, card: ModelCard, predictor: Predictor, channels: Sequence[str], rate_hz: float
    ) -> None:
        if isinstance(channels, str) or not (
            isinstance(channels, Collection) and all(isinstance(each, str) for each in channels)
        ):
            raise InputError(f"channels must be a list of labels, not {channels!r}.")
        grid = card.windowing
        if grid.standardised:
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
        self._scorer: WindowScorer | SpanScorer
        if grid.span:
            warn(f"This model is not causal. Its scores and alarms come every {grid.step_s:g} s.")
            self._scorer, waited = SpanScorer(card, predictor, 1), grid.span - grid.length
        else:
            self._scorer, waited = WindowScorer(card, predictor, len(self.leads), 1), grid.context
        self.delay_s = self._pipeline.delay_s + waited / grid.rate_hz
        """A window is returned, at the latest, once the signal reaches this far past its end."""
        self.alarms: list[Alarm] = []
        """A detector's alarms that started or ended in the latest `push` or `flush`, in order."""
        self._source_hz, self._samples, self._live = rate_hz, 0, None
        if thresholds := card.joint_thresholds:
            self._live = LiveAlarms(thresholds.event, card.rule, grid.window_s, grid.shift_s)
        # Compiles now, so that the first live window is not late.
        silence = np.zeros(card.batch_shape(1), np.float32)
        predictor(silence, np.ones(1, bool), predictor.initial_state())

    def push(self, samples: Float[np.ndarray, "channels n"]) -> list[Window]:
        """Takes any number of samples in µV, and returns the windows that they complete.

        Push NaN, or masked values, for samples that were lost, so that later windows keep their
        true time. A detector's `alarms` then holds those that these samples started or ended.

        Args:
            samples: A row for each channel, in the order that the stream was opened with.
        """
        leads = self._pipeline.push(samples)
        if self._opening is not None:
            self._survey(np.hstack([self._opening, leads]))
        self._samples += np.shape(samples)[1]
        windows = list(self._scorer.push(leads))
        if live := self._live:
            self.alarms = [alarm for w in windows for alarm in live.push(w.start_s, w.score)]
        return windows

    def flush(self) -> list[Window]:
        """Ends the signal and returns its last windows. The next `push` starts a new signal."""
        windows = [*self._scorer.push(self._pipeline.flush()), *self._scorer.flush()]
        duration_s, self._samples = self._samples / self._source_hz, 0
        if self._live:
            self.alarms = self._live.flush(duration_s, [(w.start_s, w.score) for w in windows])
        return windows

    def _survey(self, opening: Float[np.ndarray, "leads n"]) -> None:
        """Warns once of flat leads and a wrong unit, when the first seconds are in."""
        self._opening, rate_hz = opening, self._pipeline.rate_hz
        if opening.shape[1] >= _SURVEYED_S * rate_hz:
            self._opening, survey = None, Survey(self.leads, rate_hz, self._pipeline.ripple)
            survey.add(opening)
            for warning in survey.warnings():
                warn(f"The start of the stream: {warning}")
