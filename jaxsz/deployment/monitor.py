"""The work that a monitor does for each window, with a clock between its stages."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsz.deployment.pacing import Clock
from jaxsz.inference.card import ModelCard
from jaxsz.inference.predictor import Predictor
from jaxsz.inference.scorers import WindowScorer
from jaxsz.inference.spans import SpanScorer
from jaxsz.scoring.live import LiveAlarms
from jaxsz.signals.pipeline import LeadPipeline
from jaxsz.signals.resample import Resampler

RESAMPLING, WINDOWING, MODEL, ALARM_RULE = "resampling", "windowing", "model", "alarm rule"

_AMPLITUDE_UV = 30


def noise_uv(*shape: int) -> np.ndarray:
    """White noise of the size of EEG."""
    return _AMPLITUDE_UV * np.random.default_rng(0).standard_normal(shape, np.float32)


class Monitor:
    """The stages of a `Stream`. Each call feeds them the noise that completes one more batch.

    Args:
        input_rate_hz: The amplifier's rate. None starts from the model's leads at its own rate.
        alarm_rule: Whether a detector's scores go through its rule. The threshold is then 0,
            because the rule has most to do while an alarm is on.
    """

    def __init__(
        self,
        card: ModelCard,
        predictor: Predictor,
        batch_size: int,
        input_rate_hz: float | None,
        alarm_rule: bool,
        clock: Clock,
    ) -> None:
        grid, leads, self._now = card.windowing, card.spec.leads, clock.now
        self.spent_s: dict[str, list[float]] = defaultdict(list)
        """By stage, the time of each call."""
        self._model = _Timed(predictor, clock)
        self._scorer: WindowScorer | SpanScorer = (
            SpanScorer(card, self._model, batch_size)
            if grid.span
            else WindowScorer(card, self._model, len(leads), batch_size)
        )
        self._pipeline = self._alarms = None
        if input_rate_hz:
            self._pipeline = LeadPipeline(leads, input_rate_hz, leads, grid.rate_hz)
        if alarm_rule and card.task == "detection":
            rule = replace(card.rule, end_threshold=None)
            self._alarms = LiveAlarms(0, rule, grid.window_s, grid.shift_s)
        step = grid.span or grid.shift
        self._resampler = Resampler(input_rate_hz or grid.rate_hz, grid.rate_hz)
        self._batch_samples, self._pushed = batch_size * step, 0
        self._wanted = (grid.span or grid.length + grid.context) - step
        """The samples at the model's rate that the calls so far have needed."""
        # Twice the first push, so that any later one can start anywhere in the first half.
        self._noise = noise_uv(len(leads), 2 * self._inputs_for(self._wanted + self._batch_samples))

    def __call__(self) -> None:
        self._wanted += self._batch_samples
        count, at = (
            self._inputs_for(self._wanted) - self._pushed,
            self._pushed % (self._noise.shape[1] // 2),
        )
        signal, self._model.spent_s = self._noise[:, at : at + count], 0
        self._pushed += count

        start_s = self._now()
        if self._pipeline:
            signal = self._pipeline.push(signal)
            self.spent_s[RESAMPLING].append(self._now() - start_s)
        start_s = self._now()
        windows = list(self._scorer.push(signal))
        self.spent_s[WINDOWING].append(self._now() - start_s - self._model.spent_s)
        self.spent_s[MODEL].append(self._model.spent_s)
        if self._alarms:
            start_s = self._now()
            for window in windows:
                self._alarms.push(window.start_s, window.score)
            self.spent_s[ALARM_RULE].append(self._now() - start_s)

    def _inputs_for(self, samples: int) -> int:
        return self._resampler.span(0, samples)[1]


class _Timed:
    """A predictor that adds up the time of its calls."""

    def __init__(self, predictor: Predictor, clock: Clock) -> None:
        self._predictor, self._now, self.spent_s = predictor, clock.now, 0.0

    def initial_state(self) -> Any:
        return self._predictor.initial_state()

    def __call__(self, windows: np.ndarray, restart: np.ndarray, state: Any) -> Any:
        start_s = self._now()
        result = self._predictor(windows, restart, state)
        self.spent_s += self._now() - start_s
        return result
