"""A detector's operating points, chosen on validation data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np

from jaxsz.scoring import nedc
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.authors import AuthorsScorer
from jaxsz.scoring.events import f1
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.ranking import Ranking
from jaxsz.scoring.timeline import Timeline

_MARGIN_TNR = 0.95
_CANDIDATES = 32


@dataclass(frozen=True)
class Thresholds:
    """A window is positive if its score is at least the threshold."""

    window: float = 0.5
    """For window scores: the largest TPR + TNR."""
    event: float = 0.5
    """For alarms: the largest sum of OVLP F1 and TAES F1."""
    margin: float = 0.5
    """For MARGIN and latency: the largest TPR + TNR with a TNR of at least 0.95."""
    fallback: bool = False
    """The validation windows lacked a class, so nothing was fitted and all thresholds are 0.5."""
    authors_ovlp: float | None = None
    authors_taes: float | None = None
    """By the rule of Lee et al., if asked for. Without them their scorers use `event`."""


def choose_thresholds(
    validation: Predictions, rule: AlarmRule, authors_variants: bool = False
) -> Thresholds:
    """Fits all thresholds. Those that make events apply to scores smoothed by `rule`."""
    ictal = validation.label == 1
    if ictal.all() or not ictal.any():
        return Thresholds(fallback=True)
    timeline = Timeline(validation, rule)
    smoothed = Ranking.of(timeline.detector.scores, ictal)
    margin = smoothed.best_threshold(_MARGIN_TNR)
    chosen = Thresholds(
        window=Ranking.of(validation.probabilities[:, 1].astype(float), ictal).best_threshold(),
        event=_event_threshold(timeline, smoothed, ictal)
        if validation.whole_recordings
        else margin,
        margin=margin,
    )
    if not (authors_variants and validation.whole_recordings):
        return chosen
    scorer = AuthorsScorer(validation)
    return replace(
        chosen,
        authors_ovlp=scorer.best_threshold("ovlp"),
        authors_taes=scorer.best_threshold("taes"),
    )


def mean_thresholds(folds: Sequence[Thresholds]) -> Thresholds:
    """The thresholds for the mean score of several folds. Those that fitted none are ignored."""
    fitted = [asdict(fold) for fold in folds if not fold.fallback]
    if not fitted:
        return Thresholds(fallback=True)
    names = [name for name, value in fitted[0].items() if name != "fallback" and value is not None]
    means: dict[str, Any] = {name: fmean(fold[name] for fold in fitted) for name in names}
    return Thresholds(**means)


def _event_threshold(timeline: Timeline, smoothed: Ranking, ictal: np.ndarray) -> float:
    # An alarm that never stops hits every seizure and is rarely false. To rule it out, the
    # search starts from the best threshold for windows and only goes up.
    lowest = smoothed.best_threshold()
    scores = timeline.detector.scores[ictal]
    scores = np.append(scores[scores >= lowest], lowest)
    candidates = np.unique(np.quantile(scores, np.linspace(0, 1, _CANDIDATES, endpoint=False)))
    criteria = []
    for threshold in candidates:
        pair = timeline.reference, timeline.hypothesis(threshold)
        criteria.append(f1(nedc.ovlp(*pair)) + f1(nedc.taes(*pair)))
    return float(candidates[np.argmax(np.nan_to_num(criteria))])
