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
from jaxsz.scoring.rule_fitting import RuleGoal, fit_rule
from jaxsz.scoring.timeline import Timeline

_MARGIN_TNR = 0.95
_CANDIDATES = 32


@dataclass(frozen=True)
class Thresholds:
    """A window is positive if its score is at least the threshold."""

    window: float = 0.5
    """For window scores: the largest TPR + TNR."""
    event: float = 0.5
    """The score at which an alarm starts."""
    margin: float = 0.5
    """For MARGIN and latency: the largest TPR + TNR with a TNR of at least 0.95."""
    fallback: bool = False
    """The validation windows lacked a class, so nothing was fitted and all thresholds are 0.5."""
    authors_ovlp: float | None = None
    authors_taes: float | None = None
    """Chosen as in Lee et al.'s code, with `authors_variants`. If None, `event` is used."""
    end: float | None = None
    """The score below which an alarm ends. None if only `event` was fitted, not the whole rule."""
    merge_s: float | None = None
    min_duration_s: float | None = None
    """Fitted together with `event` and `end`. None if the configured value holds."""

    def as_dict(self) -> dict[str, Any]:
        """The fields to store, without the parts of the alarm rule that were not fitted."""
        parts = ("end", "merge_s", "min_duration_s")
        return {k: v for k, v in vars(self).items() if v is not None or k not in parts}

    def alarm_rule(self, rule: AlarmRule) -> AlarmRule:
        """`rule` with the fitted end threshold and times, for use with the `event` threshold."""
        return replace(rule, end_threshold=self.end, **self._fitted_times())

    def margin_rule(self, rule: AlarmRule) -> AlarmRule:
        """`rule` for use with the `margin` threshold: the parts fitted for `event` are off."""
        return replace(rule, end_threshold=None, **dict.fromkeys(self._fitted_times(), 0))

    def _fitted_times(self) -> dict[str, float]:
        times = {"merge_s": self.merge_s, "min_duration_s": self.min_duration_s}
        return {name: seconds for name, seconds in times.items() if seconds is not None}


def choose_thresholds(
    validation: Predictions,
    rule: AlarmRule,
    authors_variants: bool = False,
    goal: RuleGoal | None = None,
) -> Thresholds:
    """Fits all thresholds. Those that make events apply to scores smoothed by `rule`.

    With a `goal` the whole alarm rule is fitted, and `Thresholds.alarm_rule` gives it. Without
    one, `event` has the largest sum of OVLP F1 and TAES F1 under `rule` as it is.
    """
    ictal = validation.label == 1
    if ictal.all() or not ictal.any():
        return held(Thresholds(fallback=True), goal)
    timeline = Timeline(validation, rule)
    smoothed = Ranking.of(timeline.scores, ictal)
    margin = smoothed.best_threshold(_MARGIN_TNR)
    window = Ranking.of(validation.seizure_scores(), ictal).best_threshold()
    chosen = Thresholds(window=window, event=margin, margin=margin)
    if not validation.whole_recordings:
        chosen = held(chosen, goal)
    elif goal:
        chosen = with_rule(chosen, *fit_rule(timeline, rule, goal), goal)
    else:
        chosen = replace(chosen, event=_event_threshold(timeline, smoothed))
    if not (authors_variants and validation.whole_recordings):
        return chosen
    scorer = AuthorsScorer(validation)
    return replace(
        chosen,
        authors_ovlp=scorer.best_threshold("ovlp"),
        authors_taes=scorer.best_threshold("taes"),
    )


def with_rule(chosen: Thresholds, threshold: float, rule: AlarmRule, goal: RuleGoal) -> Thresholds:
    """`chosen` with an alarm rule that was fitted for `goal`."""
    return replace(
        chosen,
        event=threshold,
        end=rule.end_for(threshold),
        merge_s=rule.merge_s if goal.merge else None,
        min_duration_s=rule.min_duration_s if goal.min_duration else None,
    )


def held(chosen: Thresholds, goal: RuleGoal | None) -> Thresholds:
    """`chosen` with any thresholds that `goal` fixes. It is used when no rule can be fitted."""
    if goal is None:
        return chosen
    event = chosen.event if goal.threshold is None else goal.threshold
    return replace(chosen, event=event, end=goal.end_threshold)


def mean_thresholds(folds: Sequence[Thresholds]) -> Thresholds:
    """The mean of the folds' thresholds. Folds that could not fit any are left out."""
    fitted = [asdict(fold) for fold in folds if not fold.fallback]
    if not fitted:
        return folds[0] if folds else Thresholds(fallback=True)
    names = [name for name in fitted[0] if all(fold[name] is not None for fold in fitted)]
    names.remove("fallback")
    means: dict[str, Any] = {name: fmean(fold[name] for fold in fitted) for name in names}
    return Thresholds(**means)


def _event_threshold(timeline: Timeline, smoothed: Ranking) -> float:
    # An alarm that never stops hits every seizure and is rarely false. To rule it out, the
    # search starts from the best threshold for windows and only goes up.
    lowest = smoothed.best_threshold()
    scores = timeline.scores[timeline.ictal]
    scores = np.append(scores[scores >= lowest], lowest)
    candidates = np.unique(np.quantile(scores, np.linspace(0, 1, _CANDIDATES, endpoint=False)))
    criteria = []
    for threshold in candidates:
        pair = timeline.reference, timeline.hypothesis(threshold)
        criteria.append(f1(nedc.ovlp(*pair)).value + f1(nedc.taes(*pair)).value)
    return float(candidates[np.argmax(np.nan_to_num(criteria))])
