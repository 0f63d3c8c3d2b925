"""The work that a monitor does for each window, with a clock between its stages."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxsz.deployment.pacing import Clock
from jaxsz.inference.card import ModelCard
from jaxsz.inference.cutting import Cutter
from jaxsz.inference.scorer import Scorer
from jaxsz.scoring.alarms import LiveAlarms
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
        scorer: Scorer,
        input_rate_hz: float | None,
        alarm_rule: bool,
        clock: Clock,
    ) -> None:
        grid, leads, self._now = card.windowing, card.spec.leads, clock.now
        self.spent_s: dict[str, list[float]] = defaultdict(list)
        """By stage, the time of each call."""
        batch_size = scorer.layout.size
        self._scorer, self._cutter = scorer, Cutter.of(card, len(leads), batch_size)
        self._pipeline = self._alarms = None
        if input_rate_hz:
            self._pipeline = LeadPipeline(leads, input_rate_hz, leads, grid.rate_hz)
        if alarm_rule and card.detects:
            rule = replace(card.rule, end_threshold=None)
            self._alarms = LiveAlarms(0, rule, grid.window_s, grid.shift_s)
        step = grid.advance
        self._resampler = Resampler(input_rate_hz or grid.rate_hz, grid.rate_hz)
        self._batch_samples, self._pushed = batch_size * step, 0
        self._wanted = grid.extent + grid.context - step
        """The samples at the model's rate that the calls so far have needed."""
        # Twice the first push, so that any later one can start anywhere in the first half.
        self._noise = noise_uv(len(leads), 2 * self._inputs_for(self._wanted + self._batch_samples))

    def __call__(self) -> None:
        self._wanted += self._batch_samples
        count, at = (
            self._inputs_for(self._wanted) - self._pushed,
            self._pushed % (self._noise.shape[1] // 2),
        )
        signal = self._noise[:, at : at + count]
        self._pushed += count

        start_s = self._now()
        if self._pipeline:
            signal = self._pipeline.push(signal)
            self.spent_s[RESAMPLING].append(self._now() - start_s)
        start_s = self._now()
        (batch,) = self._cutter.push(signal)
        assert batch.windows is not None  # Noise has no gap or dropout.
        cut_s = self._now()
        outputs = self._scorer(batch.windows, batch.restart)
        model_s = self._now() - cut_s
        windows = list(batch.read(outputs))
        self.spent_s[WINDOWING].append(self._now() - start_s - model_s)
        self.spent_s[MODEL].append(model_s)
        if self._alarms:
            start_s = self._now()
            for window in windows:
                self._alarms.push(window.start_s, window.score)
            self.spent_s[ALARM_RULE].append(self._now() - start_s)

    def _inputs_for(self, samples: int) -> int:
        return self._resampler.span(0, samples)[1]
