"""Refitting a detector's alarm rule to a site or a patient. The weights stay as they are."""

import json
import math
import os
from dataclasses import asdict, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxsz.annotations.labels import label_map
from jaxsz.console import warn
from jaxsz.corpora.recording import Corpus, as_corpus
from jaxsz.corpora.registry import open_corpus
from jaxsz.corpora.seizure_free import open_seizure_free
from jaxsz.data.cache import prepare
from jaxsz.data.windows import WindowIndex, index_windows
from jaxsz.errors import InputError
from jaxsz.inference.adapted_folder import check_destination, write_adapted
from jaxsz.inference.evaluation import describe_data, file_key, predictions_of, score_rows
from jaxsz.inference.model import Model, find_model, load_model
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.rates import RuleOutcome, hours_needed, outcome_of
from jaxsz.scoring.rule_fitting import RuleGoal, fit_rule, shift_rule
from jaxsz.scoring.thresholds import Thresholds, with_rule
from jaxsz.scoring.timeline import Timeline
from jaxsz.storage import to_json, user_path

FORMAT = 1
_SEIZURE_FREE_PER_DAY = 1.0
_FEW_SEIZURES = 10


def adapt_model(
    run: str | os.PathLike[str],
    corpus: Corpus | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    false_alarms_per_day: float | None = None,
    seizure_free: bool = False,
    strict: bool = False,
    fold: int | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Refits a detector's alarm rule, as `jaxsz adapt` does, and saves it as a new model.

    Args:
        run: The detector's folder, which is only read.
        corpus: From `corpus_from_arrays` or `open_corpus`, or a corpus's folder. With seizures the
            whole rule is fitted. Without any, only its two thresholds move.
        out: The new model's folder. It may be new, empty, or an earlier adapted model.
        false_alarms_per_day: The target. By default the best event F1, or 1 without seizures.
        seizure_free: Whether `corpus` is a folder of recordings without annotations, which you
            know to hold no seizure.
        strict: Whether a recording that would be skipped is an error.
        fold: The one fold to adapt and to keep. By default all, as their mean.
        **options: `montage`, `precision`, `batch_size` and `trust_code`, as for `load_model`.

    Returns:
        What `jaxsz adapt --json` prints.

    Raises:
        InputError: The model is no detector, the data have no background, or `out` is taken.
    """
    target = false_alarms_per_day
    if target is not None and not (isinstance(target, Real) and 0 < target < math.inf):
        raise InputError(f"The false alarms a day must be a number above 0, not {target!r}.")
    source, folder = find_model(user_path(run)), user_path(out)
    check_destination(folder, source)
    model = load_model(os.fspath(run), fold, **options)
    card, before = model.card, model.card.joint_thresholds
    if before is None:
        raise InputError(f"{run} is a type model, which raises no alarms. Name a detector.")
    corpus = _opened(corpus, seizure_free)
    index = _index(model, corpus, strict)
    rows = np.arange(len(index))
    table = predictions_of(index, rows, score_rows(model, index, rows))

    has_seizures = bool(table.label.any())
    target = target or (None if has_seizures else _SEIZURE_FREE_PER_DAY)
    after = _refitted(table, before, card.rule, target)
    adapted = card.with_thresholds(after)
    outcome, patients = outcome_of(table, after.event, adapted.rule), index.patients(rows)
    notes = _notes(model, corpus, patients, outcome, target, after.event)
    record = {
        "fitted": "rule" if has_seizures else "thresholds",
        "false_alarms_per_day": target,
        "supported": target and outcome.most_false_alarms_per_day <= target,
        "hours_needed": target and hours_needed(target),
        "before": _described(before.event, card.rule, outcome_of(table, before.event, card.rule)),
        "after": _described(after.event, adapted.rule, outcome),
        "notes": notes,
        "synthetic": corpus.synthetic,
        "declared_seizure_free": seizure_free,
        "patients": patients,
        "recordings": [file_key(recording) for recording in index.signals.recordings],
    }
    adapted = replace(adapted, adaptations=(*card.adaptations, record))
    write_adapted(folder, source, adapted, range(len(card.folds)) if fold is None else [fold])
    for note in notes:
        warn(note)
    about = {"format": FORMAT, "model": card.spec.name, "out": folder}
    return json.loads(to_json(about | record | {"data": describe_data(corpus, index)}))


def _opened(corpus: Corpus | str | os.PathLike[str], seizure_free: bool) -> Corpus:
    if not isinstance(corpus, str | os.PathLike):
        if seizure_free and any(recording.seizures for recording in as_corpus(corpus)):
            raise InputError("This corpus has seizures. Leave out seizure_free.")
        return as_corpus(corpus)
    if seizure_free:
        return open_seizure_free(os.fspath(corpus))
    try:
        return open_corpus(os.fspath(corpus))
    except InputError as error:
        if not os.path.isdir(user_path(corpus)):  # noqa: PTH112 (never raises)
            raise
        raise InputError(
            f"{error} For recordings without annotations that you know to hold no seizure, pass "
            "--seizure-free, or seizure_free=True in Python."
        ) from None


def _index(model: Model, corpus: Corpus, strict: bool) -> WindowIndex:
    card = model.card
    signals = prepare(corpus, model.leads, model.rate_hz, strict=strict, any_leads=card.any_leads)
    index = index_windows(signals, card.windowing, card.task, label_map(card.labels), card.classes)
    for warning in index.warnings:
        warn(warning)
    if index.label.all():
        raise InputError(
            f"{corpus.root} has no usable window of background, so it shows no false alarms. Add "
            f"recordings with {card.windowing.window_s:g} s or more that are free of seizures."
        )
    return index


def _refitted(
    table: Predictions, before: Thresholds, rule: AlarmRule, target: float | None
) -> Thresholds:
    def is_free(fitted_s: float | None, seconds: float) -> bool:
        """Whether a time may be fitted. In a model without a fitted rule, 0 means unset."""
        return fitted_s is not None or (before.end is None and not seconds)

    goal = RuleGoal(
        target or 0,
        merge=is_free(before.merge_s, rule.merge_s),
        min_duration=is_free(before.min_duration_s, rule.min_duration_s),
    )
    if table.label.any():
        return with_rule(before, *fit_rule(Timeline(table, rule), rule, goal), goal)
    return with_rule(
        before,
        *shift_rule(Timeline(table, rule), before.event, rule, goal.false_alarms_per_day),
        goal,
    )


def _described(threshold: float, rule: AlarmRule, outcome: RuleOutcome) -> dict[str, Any]:
    rule = replace(rule, end_threshold=rule.end_for(threshold))
    return {"threshold": threshold, **rule.as_dict(), **asdict(outcome)}


def _notes(
    model: Model,
    corpus: Corpus,
    patients: list[str],
    outcome: RuleOutcome,
    target: float | None,
    threshold: float,
) -> list[str]:
    notes, former = outcome.doubts(target) if target else [], model.threshold or 0
    if not outcome.seizures:
        moved = (
            f"rose from {former:.4g} to {threshold:.4g}, so the model may now miss seizures that "
            "it found before"
            if threshold > former
            else f"fell from {former:.4g} to {threshold:.4g}"
            if threshold < former
            else f"stays at {former:.4g}"
        )
        notes.append(
            "These recordings hold no seizure, so the share of seizures that the rule finds here "
            f"is unknown. The threshold {moved}. Check it with `jaxsz evaluate` on seizures."
        )
    elif outcome.seizures < _FEW_SEIZURES:
        notes.append(
            f"The rule was fitted on only {outcome.seizures} seizure(s), which say little of the "
            "share that it will find. Check it with `jaxsz evaluate` on others."
        )
    if threshold > 1:
        notes.append("No score reaches the threshold, so this model never raises an alarm.")
    if seen := sorted(set(model.as_one_fold.patients) & set(patients)):
        notes.append(
            f"{len(seen)} patient(s) here, such as {seen[0]}, have the names of patients that the "
            "model was trained on. If they are the same people, the rule will not suit new ones."
        )
    if model.card.synthetic:
        notes.append("This model was trained on synthetic data. On real EEG it means nothing.")
    elif corpus.synthetic:
        notes.append("The rule was fitted on synthetic data. On real EEG it means nothing.")
    return notes
