"""Scoring a model on a labelled corpus. Cross-validation reports its folds in the same way."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz import console
from jaxsz.annotations.labels import label_map
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.data import clips
from jaxsz.data.cache import prepare
from jaxsz.data.windows import Rows, WindowIndex, index_windows, with_types
from jaxsz.errors import InputError
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.inference.model import Model
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.scoring.seizure_types import summarise_types

FORMAT = 1


def evaluate(
    model: Model,
    corpus: Corpus,
    *,
    labels: str | None = None,
    strict: bool = False,
    authors_variants: bool = False,
    one_clip: bool | None = None,
) -> dict[str, Any]:
    """The model's scores on a corpus, at its stored thresholds. Nothing is fitted.

    `labels` maps the corpus's types to the model's classes, if they differ from those in training.
    `one_clip` scores one clip of each seizure, or all its windows; by default as in training.
    """
    card, fold = model.card, model.as_one_fold
    if authors_variants and card.task != "detection":
        raise InputError("--authors-variants scores a detector's events. Leave it out.")
    if labels and card.task == "detection" and not card.types:
        raise InputError(
            "This detector tells no types, so it has no use for --labels. Leave it out."
        )
    if one_clip and card.task != "type":
        raise InputError("--one-clip scores seizure types, and this is a detector. Leave it out.")
    grid = card.windowing if one_clip is None else card.windowing.with_clips(one_clip)
    signals = prepare(corpus, model.leads, model.rate_hz, strict=strict, any_leads=card.any_leads)
    class_of = label_map(labels or card.labels)
    index = index_windows(signals, grid, card.task, class_of, card.classes)
    index = with_types(index, class_of, card.types)
    for warning in index.warnings:
        console.warn(warning)
    if not len(index):
        remedy = (
            f"Map its types to the classes {', '.join(card.classes)} with --labels."
            if card.task == "type"
            else f"The recordings must last {card.windowing.window_s:g} s or more."
        )
        if card.task == "type" and {s.type for r in corpus for s in r.seizures} <= {UNTYPED}:
            remedy = "Its seizures have no types, so it can only score a detector."
        raise InputError(f"{corpus.root} has no window that this model can be scored on. {remedy}")

    rows = np.arange(len(index))
    seen = sorted(set(fold.patients) & set(index.patients(rows)))
    if seen:
        console.warn(
            f"{len(seen)} patient(s) here, such as {seen[0]}, have the names of patients that the "
            "model was trained on. If they are the same people, these scores are optimistic."
        )
    adapted_on = patients_adapted_on(card, signals.recordings)
    if adapted_on:
        console.warn(
            f"The alarm rule was adapted on {len(adapted_on)} patient(s) here, such as "
            f"{adapted_on[0]}, going by their names or their files'. The event scores do not hold "
            "for new patients, and are optimistic on the recordings that it was adapted on."
        )
    output = model.score_rows(index, rows)
    summary = summarise(card, [predictions_of(index, rows, output)], [fold], 0, authors_variants)
    summary |= summarise_typing(index, [(rows, output)], [fold], 0)
    del summary["fold_metrics"]
    return {
        "format": FORMAT,
        "model": card.spec.name,
        "task": card.task,
        "synthetic": corpus.synthetic,
        "trained_on_synthetic": card.synthetic,
        "notice": card.notice,
        "classes": card.classes,
        "protocol": {
            "split": "evaluate",
            "trained_with": card.split,
            "folds": len(card.folds),
            **({"one_clip": True, "description": clips.DESCRIPTION} if grid.one_clip else {}),
        },
        **summary,
        **({"thresholds": fold.thresholds.as_dict()} if fold.thresholds else {}),
        "patients_seen_in_training": seen,
        "patients_seen_in_adaptation": adapted_on,
        "data": describe_data(corpus, index),
    }


def patients_adapted_on(card: ModelCard, recordings: Sequence[Recording]) -> list[str]:
    """The patients here whom `adapt` has seen, matched by name or by a file's name and length."""
    patients = {name for each in card.adaptations for name in each["patients"]}
    files = {tuple(file) for each in card.adaptations for file in each["recordings"]}
    return sorted({r.patient for r in recordings if r.patient in patients or file_key(r) in files})


def file_key(recording: Recording) -> tuple[str, int]:
    """The file's name and its seconds, which stay the same in another folder or table."""
    return recording.path.name, round(recording.duration_s)


def predictions_of(
    index: WindowIndex,
    rows: Rows,
    probabilities: Float[np.ndarray, "rows outputs"],
    counted: Collection[str] = (),
) -> Predictions:
    """The table that scoring needs. `counted` names the recordings in a repeat's earlier folds."""
    recordings, grid = index.signals.recordings, index.windowing
    used = np.unique(index.recording[rows])
    whole = int(np.isin(index.recording, used).sum()) == len(rows)
    if index.task == "detection":
        # A recording without a usable window still has seizures to miss. It goes with its patient.
        empty = np.setdiff1d(np.arange(len(recordings)), index.recording)
        patients, everyone = set(index.patients(rows)), len(rows) == len(index)
        extra = [number for number in empty if everyone or recordings[number].patient in patients]
        extra = [number for number in extra if recordings[number].name not in counted]
        used = np.union1d(used, np.array(extra, int))
    references = tuple(
        Reference(
            recording.name,
            recording.patient,
            recording.duration_s,
            tuple((each.onset_s, each.offset_s, each.type) for each in recording.seizures),
        )
        for recording in (recordings[number] for number in used)
    )
    return Predictions(
        classes=index.classes,
        window_s=grid.window_s,
        shift_s=grid.shift_s,
        references=references,
        recording=np.searchsorted(used, index.recording[rows]),
        start_s=index.start_s(rows),
        label=index.label[rows],
        seizure=index.seizure[rows],
        probabilities=probabilities[:, : len(index.classes)],
        whole_recordings=whole,
    )


def summarise(
    card: ModelCard,
    scored: Sequence[Predictions],
    folds: Sequence[FoldCard],
    seed: int,
    authors_variants: bool,
) -> dict[str, Any]:
    """The metrics of the card's task, for one table of predictions for each fold."""
    if card.task == "type":
        return summarise_types(scored, [int(np.argmax(fold.class_counts)) for fold in folds], seed)
    thresholds = [fold.thresholds for fold in folds if fold.thresholds]
    return summarise_detection(scored, thresholds, card.rule, seed, authors_variants)


def summarise_typing(
    index: WindowIndex,
    scored: Sequence[tuple[Rows, Float[np.ndarray, "rows outputs"]]],
    folds: Sequence[FoldCard],
    seed: int,
) -> dict[str, Any]:
    """`typing`: how well a detector tells the types of annotated seizures, where it has any."""
    if index.type_label is None:
        return {}
    by_type = replace(index, task="type", classes=index.types, label=index.type_label)
    tables, majority = [], []
    for (rows, output), fold in zip(scored, folds, strict=True):
        if (known := index.type_label[rows] >= 0).any():
            tables.append(predictions_of(by_type, rows[known], output[known, len(index.classes) :]))
            majority.append(int(np.argmax(fold.type_counts)))
    return (
        {"typing": {"types": index.types, **summarise_types(tables, majority, seed)}}
        if tables
        else {}
    )


def describe_data(corpus: Corpus, index: WindowIndex) -> dict[str, Any]:
    """What was used and what was left out, for the results."""
    signals, grid = index.signals, index.windowing
    seizures = np.unique(np.stack([index.recording, index.seizure])[:, index.seizure >= 0], axis=1)
    return {
        "root": str(corpus.root),
        "kind": corpus.kind,
        "leads": signals.leads,
        "rate_hz": grid.rate_hz,
        "window_s": grid.window_s,
        "shift_s": grid.shift_s,
        **({"ictal_s": grid.ictal_samples / grid.rate_hz} if index.task == "detection" else {}),
        **({"span_s": grid.step_s, "standardised": grid.standardised} if grid.span else {}),
        "patients": len(index.patients(np.arange(len(index)))),
        "recordings": len(signals.recordings),
        "seizures": seizures.shape[1],
        "windows": len(index),
        "skipped": [asdict(skipped) for skipped in signals.skipped],
        "warnings": [*index.warnings, *signals.warnings],
    }
