"""What a finished run leaves behind: the model, its predictions, `results.json` and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxsz.configuration.specs import reset_period
from jaxsz.console import warn
from jaxsz.corpora.recording import Corpus
from jaxsz.data.chronology import describe_courses
from jaxsz.data.copies import fingerprints, landmarks
from jaxsz.data.splits import Fold, describe_protocol
from jaxsz.data.windows import WindowIndex
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.inference.model import save_model
from jaxsz.inference.points import detach_points
from jaxsz.models.calibration import CALIBRATION, calibrated
from jaxsz.models.network import NetworkSpec
from jaxsz.runs.provenance import read_provenance
from jaxsz.runs.results import finish
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.rates import outcome_of
from jaxsz.scoring.rule_fitting import RuleGoal
from jaxsz.scoring.thresholds import Thresholds, choose_thresholds
from jaxsz.tasks.base import Scored
from jaxsz.tasks.labelled import predictions_of, with_unscored
from jaxsz.training.alarm_rules import configured_rule, given_thresholds, goal_of, out_of_fold_mean
from jaxsz.training.extra_metrics import add_metrics
from jaxsz.training.fits import Fit, FoldOutcome
from jaxsz.training.predictions_csv import write_predictions

_PRETRAINING_PROTOCOL = (
    "Pre-training alone, without labels or a test set. Any validation windows also chose the "
    "weights that were kept."
)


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

    Args:
        spec: The network that the last stage trained.
        init_from: The record of what the run took from a saved one.
        pretraining: The record of the unlabelled data that it pre-trained on for later stages.
    """
    config, index, task = fits[0].config, fits[0].index, fits[0].task
    prints = fingerprints(landmarks(index.signals))
    card = ModelCard(
        spec=spec,
        task=task.name,
        classes=index.classes,
        labels=config.data.labels,
        windowing=index.grid,
        reset_windows=0,
        rule=AlarmRule(),
        synthetic=corpus.synthetic,
        corpus_kind=corpus.kind,
        split="none",
        folds=tuple(_fold_card(*pair, prints) for pair in zip(fits, outcomes, strict=True)),
        types=index.types,
        any_leads=index.signals.any_leads,
        notice=_inherited_notice(init_from["notice"] if init_from else ""),
    )
    write = _write_scored if task.is_labelled else _write_pretrained
    own = write(workdir, card, fits, outcomes)
    results = {
        "model": spec.name,
        "task": task.name,
        "synthetic": corpus.synthetic,
        "version": version("jaxsz"),
        "parameters": parameters,
        **own,
        **({"init_from": init_from} if init_from else {}),
        **({"pretraining": pretraining} if pretraining else {}),
        "data": task.describe(corpus, index),
        "validation_score": task.score_name,
        "timing": _timing(outcomes),
        "config": config.to_dict(),
        "provenance": read_provenance(workdir),
    }
    if unknown := pretraining and pretraining["unknown_patients"]:
        own["protocol"]["description"] = (
            f"Pre-training read {unknown:,} recording(s) of unknown patients, who may be test "
            "patients, so these scores do not show how the model does on new ones. Name the "
            "patients in a patients.csv in data.unlabelled."
        )
        warn(own["protocol"]["description"])
    finish(workdir, results)


def _write_scored(
    workdir: Path, card: ModelCard, fits: Sequence[Fit], outcomes: Sequence[FoldOutcome]
) -> dict[str, Any]:
    """Writes the model and the predictions of a labelled run. Returns its part of the results."""
    config, index, folds = fits[0].config, fits[0].index, [fit.fold for fit in fits]
    split, validates = config.cv.split, config.cv.validation_share > 0
    if config.train.calibrate or fits[0].balance:
        outcomes = list(map(_calibrated, fits, outcomes))
    rule = configured_rule(config, index.grid)
    card = replace(card, reset_windows=reset_period(config), rule=rule, split=split)
    card, scored = _with_thresholds(card, fits, outcomes)
    weights = [outcome.weights for outcome in outcomes]
    weights = detach_points(workdir / "model", weights, config.train.store_points)
    # Scores come from `card`, in which each fold has only its own rule.
    saved, record = _with_rule_for_mean(card, fits, outcomes)
    save_model(workdir / "model", saved, weights)
    scored_on = "test" if split != "none" else "validation" if validates else "nothing"
    summary: dict[str, Any] = {"metrics": {}, "fold_metrics": [{} for _ in folds]}
    if scored_on != "nothing":
        tables = [each.table for each in scored]
        write_predictions(workdir / "predictions.csv", folds, tables, card.folds)
        summary = _summary(card, fits, outcomes, scored)
    fold_metrics = summary.pop("fold_metrics")
    if split == "chronological" and not config.cv.load_split:
        record["chronology"] = describe_courses(index, folds[0].validation, folds[0].test)
    of_grid = index.grid.protocol
    words = describe_protocol(split, config.cv.validation_share), of_grid.get("description", "")
    return {
        "classes": index.classes,
        "protocol": {
            "split": split,
            "folds": len(folds) // config.cv.repeats,
            "repeats": config.cv.repeats,
            "seed": config.seed,
            "scored_on": scored_on,
            **of_grid,
            "description": " ".join(words).rstrip(),
            **({} if validates else {"fixed_schedule": True}),
        },
        **summary,
        **record,
        "notes": _notes(config, index, folds[0], card.folds),
        "folds": list(map(_fold_record, fits, outcomes, card.folds, fold_metrics)),
    }


def _write_pretrained(
    workdir: Path, card: ModelCard, fits: Sequence[Fit], outcomes: Sequence[FoldOutcome]
) -> dict[str, Any]:
    """Writes the weights of a run that only pre-trains, and returns its part of the results."""
    (fit,), (outcome,) = fits, outcomes
    save_model(workdir / "model", card, [outcome.weights])
    validates, last = len(fit.fold.validation) > 0, outcome.stages[-1]
    metric = "validation_loss" if validates else "train_loss"
    loss = next(x[metric] for x in last["history"] if x["step"] == last["best_step"])
    return {
        "protocol": {
            "split": "none",
            "folds": 1,
            "repeats": 1,
            "seed": fit.config.seed,
            "scored_on": "validation" if validates else "nothing",
            "description": _PRETRAINING_PROTOCOL,
        },
        "metrics": {metric: {"value": loss, "low": None, "high": None}},
        "folds": [{**_describe_fold(fit), "metrics": {metric: loss}, "stages": outcome.stages}],
    }


def _describe_fold(fit: Fit) -> dict[str, Any]:
    """A fold's numbers, and the patients and the count of windows in each of its parts."""
    index, fold = fit.index, fit.fold
    parts = {"train": fold.train, "validation": fold.validation, "test": fold.test}
    return {
        "repeat": fold.repeat,
        "fold": fold.number,
        **{f"{name}_patients": index.patients(rows) for name, rows in parts.items()},
        "windows": {name: len(rows) for name, rows in parts.items()},
    }


def _summary(
    card: ModelCard, fits: Sequence[Fit], outcomes: Sequence[FoldOutcome], scored: Sequence[Scored]
) -> dict[str, Any]:
    """All the scores of the run's model, and the main scores of the models compared with it."""
    config, index, task = fits[0].config, fits[0].index, fits[0].task
    options = config.seed, config.detection.authors_variants
    summary = task.summarise(index, scored, card.rule, *options)
    add_metrics(config, [each.table for each in scored], summary)
    for name, first in outcomes[0].comparisons.items():
        rule = card.rule
        if first.saved:
            own = first.saved.rule
            rule = replace(
                rule, smooth_s=own.smooth_s, merge_s=own.merge_s, min_duration_s=own.min_duration_s
            )
        others = [outcome.comparisons[name] for outcome in outcomes]
        _, theirs = _with_thresholds(replace(card, rule=rule), fits, others)
        scores = task.summarise(replace(index, type_label=None), theirs, rule, *options)
        kept: dict[str, Any] = {key: scores[key] for key in ("metrics", "events") if key in scores}
        summary.setdefault("comparisons", []).append({"name": name} | kept)
    if outcomes[0].embedding:
        summary["embedding"] = outcomes[0].embedding
    return summary


def _inherited_notice(notice: str) -> str:
    preface = "This model started from another, which came with this notice. "
    return notice and preface + notice.removeprefix(preface)


def _fold_card(fit: Fit, outcome: FoldOutcome, prints: Sequence[str]) -> FoldCard:
    """What a fold learnt from, without thresholds. `prints` has each recording's fingerprint."""
    index, fold = fit.index, fit.fold
    rows = np.concatenate([fold.train, fold.validation])
    patients, signals = index.patients(rows), [prints[n] for n in np.unique(index.recording[rows])]
    for card in outcome.inherited:
        patients += card.patients
        signals += card.fingerprints
    types = np.empty(0, int) if index.type_label is None else index.type_label[fold.train] + 1
    return FoldCard(
        class_counts=fit.class_counts.tolist(),
        patients=sorted(set(patients)),
        thresholds=None,
        type_counts=np.bincount(types, minlength=1 + len(index.types))[1:].tolist(),
        fingerprints=list(dict.fromkeys(signals)),
    )


def _with_thresholds(
    card: ModelCard, fits: Sequence[Fit], outcomes: Sequence[FoldOutcome]
) -> tuple[ModelCard, list[Scored]]:
    """The card with each fold's own thresholds, and each fold's held-out windows to score."""
    index, cv, tables = fits[0].index, fits[0].config.cv, []
    outputs = [
        x.test if len(fit.fold.test) else x.validation
        for fit, x in zip(fits, outcomes, strict=True)
    ]
    part = None
    if cv.split == "official":
        part = index.signals.recordings[index.recording[fits[0].fold.test[0]]].split
    for _, repeat in groupby(zip(fits, outputs, strict=True), lambda pair: pair[0].fold.repeat):
        own = [predictions_of(index, fit.fold.scored, output) for fit, output in repeat]
        tables += with_unscored(index, own, part)
    cards = tuple(
        replace(fold, thresholds=_thresholds(fit, outcome, card.rule))
        for fold, fit, outcome in zip(card.folds, fits, outcomes, strict=True)
    )
    scored = map(Scored, (fit.fold.scored for fit in fits), outputs, tables, cards)
    return replace(card, folds=cards), list(scored)


def _thresholds(fit: Fit, outcome: FoldOutcome, rule: AlarmRule) -> Thresholds | None:
    if not fit.task.detects:
        return None
    if outcome.saved:
        return outcome.saved.joint_thresholds
    if not len(fit.fold.validation):
        return given_thresholds(fit.config)
    validation = predictions_of(fit.index, fit.fold.validation, outcome.validation)
    variants = fit.config.detection.authors_variants
    return choose_thresholds(validation, rule, variants, goal_of(fit.config))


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
        cause += ", or their signal is held out in a copy" if index.copies else ""
        notes.append(
            f"{len(index) - len(placed):,} windows of patients {', '.join(patients)} are in no "
            f"part of the split, as {cause}."
        )
        warn(notes[-1])
    annotated, with_windows = index.annotated_seizures, index.seizures_with_windows
    if lacking := annotated - with_windows:
        notes.append(
            f"{lacking:,} of the {annotated:,} annotated seizures have no window. "
            "The skipped recordings and the warnings about the data give the causes."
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
    fit: Fit, outcome: FoldOutcome, card: FoldCard, metrics: dict[str, float]
) -> dict[str, Any]:
    labels = fit.index.label[fit.fold.validation]
    return {
        **_describe_fold(fit),
        "metrics": metrics,
        "validation_score": fit.task.validation_score(labels, outcome.validation),
        **({"thresholds": card.thresholds.as_dict()} if card.thresholds else {}),
        **({"pretraining": outcome.pretraining} if outcome.pretraining else {}),
        "stages": outcome.stages,
    }


def _timing(outcomes: Sequence[FoldOutcome]) -> dict[str, Any]:
    """The seconds that each stage took in all folds together."""
    stages = []
    for records in zip(*(outcome.stages for outcome in outcomes), strict=True):
        seconds = sum(record["seconds"] for record in records)
        share = sum(record["data_wait_s"] for record in records) / seconds
        stages.append({"name": records[0]["name"], "seconds": seconds, "data_wait_share": share})
    return {"total_s": sum(stage["seconds"] for stage in stages), "stages": stages}
