"""Scoring a live signal."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsz.console import warn
from jaxsz.corpora.montage import substitution
from jaxsz.corpora.pipeline import LeadPipeline
from jaxsz.inference.card import ModelCard
from jaxsz.inference.predictor import Predictor
from jaxsz.inference.scorers import WindowScorer
from jaxsz.inference.windows import Window


class Stream:
    """Scores a signal as it arrives, in constant memory, as `Model.predict` scores its file."""

    def __init__(
        self, card: ModelCard, predictor: Predictor, channels: Sequence[str], rate_hz: float
    ) -> None:
        grid = card.windowing
        self.leads = card.leads_for(channels)
        """Those in use, in the order of each window's `lead_scores`."""
        for warning in substitution(self.leads, card.spec.leads):
            warn(warning)
        self._pipeline = LeadPipeline(channels, rate_hz, self.leads, grid.rate_hz)
        self._scorer = WindowScorer(card, predictor, len(self.leads), batch_size=1)
        self.delay_s = self._pipeline.delay_s + grid.context / grid.rate_hz
        """A window is returned, at the latest, once the signal reaches this far past its end."""
        # Compiles now, so that the first live window is not late.
        silence = np.zeros(card.batch_shape(1), np.float32)
        predictor(silence, np.ones(1, bool), predictor.initial_state())

    def push(self, samples: Float[np.ndarray, "channels n"]) -> list[Window]:
        """Takes any number of samples in µV, and returns the windows that they complete.

        Push NaN for samples that were lost, so that later windows keep their true time.
        """
        return list(self._scorer.push(self._pipeline.push(samples)))

    def flush(self) -> list[Window]:
        """Ends the signal and returns the windows still within the delay."""
        return [*self._scorer.push(self._pipeline.flush()), *self._scorer.flush()]
