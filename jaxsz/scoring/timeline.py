"""All recordings of a set laid end to end, so that trying a threshold is a few array operations."""

import numpy as np

from jaxsz.scoring.alarms import AlarmRule, SmoothedScores
from jaxsz.scoring.nedc import Spans, fuse
from jaxsz.scoring.predictions import Predictions


class Timeline:
    """A detector's predictions beside the annotated seizures."""

    def __init__(self, predictions: Predictions, rule: AlarmRule) -> None:
        references = predictions.references
        self.durations_s = np.array([reference.duration_s for reference in references])
        self.seizures = [fuse(seizure[:2] for seizure in r.seizures) for r in references]
        """Each recording's seizures, in seconds from its own start."""
        self.background_s = float(np.sum(predictions.label == 0) * predictions.shift_s)
        """The time in which a false alarm can be raised: a shift for each background window."""
        self.detector = SmoothedScores(
            predictions.recording,
            predictions.start_s,
            predictions.probabilities[:, 1],
            predictions.window_s,
            predictions.shift_s,
            self.durations_s,
            rule,
        )
        # Whole seconds with a gap between recordings, because TAES matches by whole seconds.
        self.origins_s = np.append(0, np.cumsum(np.ceil(self.durations_s) + 2))
        """Where each recording starts on the clock of `reference`."""
        moved = [spans + self.origins_s[index] for index, spans in enumerate(self.seizures)]
        self.reference: Spans = np.vstack([np.empty((0, 2)), *moved])

    def hypothesis(self, threshold: float, rule: AlarmRule | None = None) -> Spans:
        """The alarms at a threshold, on the same clock as `reference`."""
        alarms = self.detector.alarms(threshold, rule)
        return alarms.spans_s + self.origins_s[alarms.recording, None]
