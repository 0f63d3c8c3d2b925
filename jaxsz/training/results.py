"""What a finished run leaves behind: the model, its predictions, `results.json` and the report."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxsz.configuration.specs import reset_period
from jaxsz.console import warn
from jaxsz.corpora.recording import Corpus
from jaxsz.data import clips
from jaxsz.data.chronology import describe_courses
from jaxsz.data.splits import Fold, describe_protocol
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.inference.evaluation import describe_data, predictions_of, summarise, summarise_typing
from jaxsz.inference.model import save_model
from jaxsz.inference.points import detach_points
from jaxsz.models.calibration import CALIBRATION, calibrated
from jaxsz.models.network import NetworkSpec
from jaxsz.runs.provenance import read_provenance
from jaxsz.runs.results import finish
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.rates import outcome_of
from jaxsz.scoring.rule_fitting import RuleGoal
from jaxsz.scoring.thresholds import choose_thresholds
from jaxsz.tasks import TASKS
from jaxsz.training.alarm_rules import configured_rule, given_thresholds, goal_of, out_of_fold_mean
from jaxsz.training.extra_metrics import add_metrics
from jaxsz.training.fits import Fit
from jaxsz.training.outcome import FoldOutcome
from jaxsz.training.predictions_csv import write_predictions


def write_results(
    workdir: Path,
    corpus: Corpus,
    spec: NetworkSpec,
    parameters: int | None,
    fits: Sequence[Fit],
    outcomes: Sequence[FoldOutcome],
    init_from: Mapping[str, Any] | None = None,
    pretraining: Mapping[str, Any] | None = None,
) -> None:
    """Scores the folds and writes everything. `results.json` comes last, and marks the end.

    `init_from` is the record of what the run took from a saved one, and `pretraining` that of its
    unlabelled data.
    """
    config, index, folds = fits[0].config, fits[0].index, [fit.fold for fit in fits]
    split, validates = config.cv.split, config.cv.validation_share > 0
    rule = configured_rule(config, index.grid)
    if config.train.calibrate or fits[0].balance:
        outcomes = [_calibrated(*pair) for pair in zip(fits, outcomes, strict=True)]
    scored, cards = _held_out(fits, outcomes, rule)
    card = ModelCard(
        spec=spec,
        task=config.task,
        classes=index.classes,
        labels=config.data.labels,
        windowing=index.grid,
        reset_windows=reset_period(config),
        rule=rule,
        synthetic=corpus.synthetic,
        corpus_kind=corpus.kind,
        split=split,
        folds=tuple(cards),
        types=index.types,
        any_leads=index.signals.any_leads,
        notice=_inherited_notice(init_from["notice"] if init_from else ""),
    )
    weights = [outcome.weights for outcome in outcomes]
    weights = detach_points(workdir / "model", weights, config.train.store_points)
    # Scores come from `card`, in which each fold has only its own rule.
    saved, record = _with_rule_for_mean(card, fits, outcomes)
    save_model(workdir / "model", saved, weights)
    scored_on = "test" if split != "none" else "validation" if validates else "nothing"
    summary: dict[str, Any] = {"metrics": {}, "fold_metrics": [{} for _ in folds]}
    if scored_on != "nothing":
        write_predictions(workdir / "predictions.csv", folds, scored, cards)
        summary = _summary(card, fits, outcomes, scored)
    fold_metrics = summary.pop("fold_metrics")
    if split == "chronological" and not config.cv.load_split:
        record["chronology"] = describe_courses(index, folds[0].validation, folds[0].test)
    results = {
        "model": card.spec.name,
        "task": config.task,
        "synthetic": corpus.synthetic,
        "version": version("jaxsz"),
        "parameters": parameters,
        "classes": index.classes,
        "protocol": {
            "split": split,
            "folds": len(folds) // config.cv.repeats,
            "repeats": config.cv.repeats,
            "seed": config.seed,
            "scored_on": scored_on,
            "description": describe_protocol(split, config.cv.validation_share)
            + f" {clips.DESCRIPTION}" * index.grid.one_clip,
            **({"one_clip": True} if index.grid.one_clip else {}),
            **({} if validates else {"fixed_schedule": True}),
        },
        **summary,
        **record,
        **({"init_from": init_from} if init_from else {}),
        **({"pretraining": pretraining} if pretraining else {}),
        "data": describe_data(corpus, index),
        "notes": _notes(config, index, folds[0], cards),
        "validation_score": TASKS[config.task].score_name,
        "timing": timing(outcomes),
        "folds": [
            _fold_record(index, *parts)
            for parts in zip(folds, outcomes, cards, fold_metrics, strict=True)
        ],
        "config": config.to_dict(),
        "provenance": read_provenance(workdir),
    }
    finish(workdir, results)


def describe_fold(index: WindowIndex, fold: Fold) -> dict[str, Any]:
    """A fold's numbers, and the patients and the count of windows in each of its parts."""
    parts = {"train": fold.train, "validation": fold.validation, "test": fold.test}
    return {
        "repeat": fold.repeat,
        "fold": fold.number,
        **{f"{name}_patients": index.patients(rows) for name, rows in parts.items()},
        "windows": {name: len(rows) for name, rows in parts.items()},
    }


def _summary(
    card: ModelCard,
    fits: Sequence[Fit],
    outcomes: Sequence[FoldOutcome],
    scored: Sequence[Predictions],
) -> dict[str, Any]:
    """All the scores of the run's model, and the main scores of the models compared with it."""
    config, index = fits[0].config, fits[0].index
    options = config.seed, config.detection.authors_variants
    summary = summarise(card, scored, card.folds, *options)
    add_metrics(config, scored, summary)
    held_out = [_scored_part(fit.fold, each) for fit, each in zip(fits, outcomes, strict=True)]
    summary |= summarise_typing(index, held_out, card.folds, config.seed)
    for name, first in outcomes[0].comparisons.items():
        rule = card.rule
        if first.saved:
            own = first.saved.rule
            rule = replace(
                rule, smooth_s=own.smooth_s, merge_s=own.merge_s, min_duration_s=own.min_duration_s
            )
        others = _held_out(fits, [outcome.comparisons[name] for outcome in outcomes], rule)
        scores = summarise(replace(card, rule=rule), *others, *options)
        kept: dict[str, Any] = {key: scores[key] for key in ("metrics", "events") if key in scores}
        summary.setdefault("comparisons", []).append({"name": name} | kept)
    if outcomes[0].embedding:
        summary["embedding"] = outcomes[0].embedding
    return summary


def _inherited_notice(notice: str) -> str:
    preface = "This model started from another, which came with this notice. "
    return notice and preface + notice.removeprefix(preface)


def _held_out(
    fits: Sequence[Fit], outcomes: Sequence[FoldOutcome], rule: AlarmRule
) -> tuple[list[Predictions], list[FoldCard]]:
    """Each fold's predictions to score, and its card of class counts, patients and thresholds."""
    scored, cards = [], []
    counted: dict[int, set[str]] = defaultdict(set)
    for fit, outcome in zip(fits, outcomes, strict=True):
        index, fold, thresholds = fit.index, fit.fold, None
        scored.append(predictions_of(index, *_scored_part(fold, outcome), counted[fold.repeat]))
        counted[fold.repeat].update(each.name for each in scored[-1].references)
        if outcome.saved:
            thresholds = outcome.saved.joint_thresholds
        elif index.task == "detection" and not len(fold.validation):
            thresholds = given_thresholds(fit.config)
        elif index.task == "detection":
            validation = predictions_of(index, fold.validation, outcome.validation)
            variants = fit.config.detection.authors_variants
            thresholds = choose_thresholds(validation, rule, variants, goal_of(fit.config))
        own = index.patients(np.concatenate([fold.train, fold.validation]))
        if seen := outcome.pretraining:
            own += seen["train_patients"] + seen["validation_patients"]
        patients = sorted(outcome.inherited.union(own))
        types = np.empty(0, int) if index.type_label is None else index.type_label[fold.train] + 1
        type_counts = np.bincount(types, minlength=1 + len(index.types))[1:]
        cards.append(
            FoldCard(fit.class_counts.tolist(), patients, thresholds, type_counts.tolist())
        )
    return scored, cards


def _with_rule_for_mean(
    card: ModelCard, fits: Sequence[Fit], outcomes: Sequence[FoldOutcome]
) -> tuple[ModelCard, dict[str, Any]]:
    """The card with an alarm rule for the mean of its folds, and `alarm_rule` for the results."""
    config, thresholds = fits[0].config, card.folds[0].thresholds
    if not (thresholds and (goal := goal_of(config))):
        return card, {}
    if not config.cv.validation_share:
        card = card.with_thresholds(thresholds)
        return card, {"alarm_rule": _rule_record(card, thresholds.event, goal, None, [])}
    table, fitted_on = out_of_fold_mean(fits[0].index, [fit.fold for fit in fits], outcomes)
    if len(fits) > 1:
        thresholds = choose_thresholds(table, card.rule, config.detection.authors_variants, goal)
    card, notes = card.with_thresholds(thresholds), []
    if goal.false_alarms_per_day and not table.whole_recordings:
        notes = ["detection.false_alarms_per_day is ignored, as this split cuts up recordings."]
    elif goal.false_alarms_per_day and not thresholds.fallback:
        outcome = outcome_of(table, thresholds.event, card.rule)
        notes = outcome.doubts(goal.false_alarms_per_day)
    for note in notes:
        warn(note)
    fitted = fitted_on if table.whole_recordings and not thresholds.fallback else None
    return card, {"alarm_rule": _rule_record(card, thresholds.event, goal, fitted, notes)}


def _rule_record(
    card: ModelCard,
    threshold: float,
    goal: RuleGoal,
    fitted_on: dict[str, Any] | None,
    notes: list[str],
) -> dict[str, Any]:
    return {
        "threshold": threshold,
        **card.rule.as_dict(),
        "false_alarms_per_day": goal.false_alarms_per_day or None,
        "fitted_on": fitted_on,
        "notes": notes,
    }


def _scored_part(fold: Fold, outcome: FoldOutcome) -> tuple[Rows, np.ndarray]:
    return (fold.test, outcome.test) if len(fold.test) else (fold.validation, outcome.validation)


def _calibrated(fit: Fit, outcome: FoldOutcome) -> FoldOutcome:
    """The outcome with its probabilities calibrated."""
    if outcome.saved:
        return outcome
    calibration = fit.calibration(outcome.validation)
    return replace(
        outcome,
        weights=outcome.weights | {CALIBRATION: calibration},
        validation=calibrated(outcome.validation, calibration),
        test=calibrated(outcome.test, calibration),
        comparisons={name: _calibrated(fit, each) for name, each in outcome.comparisons.items()},
    )


def _notes(
    config: ConfigDict, index: WindowIndex, fold: Fold, cards: Sequence[FoldCard]
) -> list[str]:
    notes = [f"Demo settings: {', '.join(config.demo)}."] if config.demo else []
    placed = np.concatenate([fold.train, fold.validation, fold.test])
    if config.train.data_share == 1 and len(placed) < len(index):
        patients = index.patients(np.setdiff1d(np.arange(len(index)), placed))
        cause = (
            "cv.load_split lacks them" if config.cv.load_split else "they are in a later part too"
        )
        notes.append(
            f"{len(index) - len(placed):,} windows of patients {', '.join(patients)} are in no "
            f"part of the split, as {cause}."
        )
        warn(notes[-1])
    if unfitted := sum(bool(card.thresholds and card.thresholds.fallback) for card in cards):
        notes.append(
            f"The validation data of {unfitted} fold(s) lack seizures or background, so their "
            "thresholds are 0.5. Raise cv.validation_share to fit them."
        )
        warn(notes[-1])
    return notes


def _fold_record(
    index: WindowIndex, fold: Fold, outcome: FoldOutcome, card: FoldCard, metrics: dict[str, float]
) -> dict[str, Any]:
    return {
        **describe_fold(index, fold),
        "metrics": metrics,
        "validation_score": TASKS[index.task].validation_score(
            index.label[fold.validation], outcome.validation
        ),
        **({"thresholds": card.thresholds.as_dict()} if card.thresholds else {}),
        **({"pretraining": outcome.pretraining} if outcome.pretraining else {}),
        "stages": outcome.stages,
    }


def timing(outcomes: Sequence[FoldOutcome]) -> dict[str, Any]:
    """The seconds that each stage took in all folds together."""
    stages = []
    for records in zip(*(outcome.stages for outcome in outcomes), strict=True):
        seconds = sum(record["seconds"] for record in records)
        share = sum(record["data_wait_s"] for record in records) / seconds
        stages.append({"name": records[0]["name"], "seconds": seconds, "data_wait_share": share})
    return {"total_s": sum(stage["seconds"] for stage in stages), "stages": stages}
