"""Scoring a saved model on a labelled corpus, by the code that scores a run's folds."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxsz.annotations.labels import label_map
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.console import warn
from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.data.cache import Signals, prepare
from jaxsz.data.copies import landmarks, recognised
from jaxsz.data.windows import Rows, WindowIndex, with_copies, with_types
from jaxsz.errors import InputError, first_few
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.tasks import TASKS
from jaxsz.tasks.base import Scored
from jaxsz.tasks.labelled import predictions_of, with_unscored

FORMAT = 1


class SavedModel(Protocol):
    """What `evaluate` needs of a `Model`."""

    @property
    def card(self) -> ModelCard: ...
    @property
    def as_one_fold(self) -> FoldCard: ...
    def score_rows(self, index: WindowIndex, rows: Rows) -> Float[np.ndarray, "rows outputs"]: ...


def evaluate(
    model: SavedModel,
    corpus: Corpus,
    *,
    labels: str | None = None,
    strict: bool = False,
    authors_variants: bool = False,
    one_clip: bool | None = None,
) -> dict[str, Any]:
    """The model's scores on a corpus, at its stored thresholds. Nothing is fitted.

    A detector misses every seizure that it cannot score, as in a skipped recording or a gap.
    `labels` maps the corpus's types to the model's classes, if they differ from those in training.
    `one_clip` scores one clip of each seizure, or all its windows; by default as in training.
    """
    card, fold, task = model.card, model.as_one_fold, TASKS[model.card.task]
    if authors_variants and not task.detects:
        raise InputError("--authors-variants scores a detector's events. Leave it out.")
    if labels and task.detects and not card.types:
        raise InputError(
            "This detector tells no types, so it has no use for --labels. Leave it out."
        )
    if one_clip and task.detects:
        raise InputError("--one-clip scores seizure types, and this is a detector. Leave it out.")
    index = _index(card, corpus, labels or card.labels, strict, one_clip)
    seen = _seen(card, index)
    rows = np.arange(len(index))
    output = model.score_rows(index, rows)
    (table,) = with_unscored(index, [predictions_of(index, rows, output)])
    scored = [Scored(rows, output, table, fold)]
    summary = task.summarise(index, scored, card.rule, 0, authors_variants)
    del summary["fold_metrics"]
    return {
        "format": FORMAT,
        "model": card.spec.name,
        "task": task.name,
        "synthetic": corpus.synthetic,
        "trained_on_synthetic": card.synthetic,
        "notice": card.notice,
        "classes": card.classes,
        "protocol": {
            "split": "evaluate",
            "trained_with": card.split,
            "folds": len(card.folds),
            **index.grid.protocol,
        },
        **summary,
        **({"thresholds": fold.thresholds.as_dict()} if fold.thresholds else {}),
        **seen,
        "data": task.describe(corpus, index),
    }


def signals_for(card: ModelCard, corpus: Corpus, strict: bool) -> Signals:
    """The corpus as a saved model reads it, from the signal cache."""
    leads, rate_hz, setting = card.spec.leads, card.spec.rate_hz, "--montage=" * card.any_leads
    return prepare(corpus, leads, rate_hz, strict=strict, any_leads=card.any_leads, setting=setting)


def file_key(recording: Recording) -> tuple[str, int]:
    """The file's name and its seconds, which stay the same in another folder or table."""
    return recording.path.name, round(recording.duration_s)


def _index(
    card: ModelCard, corpus: Corpus, labels: str, strict: bool, one_clip: bool | None
) -> WindowIndex:
    """The corpus's windows on the model's grid, of which there is at least one."""
    grid = card.windowing if one_clip is None else card.windowing.with_clips(one_clip)
    signals = signals_for(card, corpus, strict)
    class_of = label_map(labels)
    index = TASKS[card.task].index(signals, grid, class_of, card.classes)
    index = with_copies(with_types(index, class_of, card.types))
    for warning in index.warnings:
        warn(warning)
    if len(index):
        return index
    remedy = f"Map its types to the classes {', '.join(card.classes)} with --labels."
    if card.detects:
        remedy = f"The recordings must last {grid.window_s:g} s or more without a gap or a dropout."
    elif {seizure.type for each in corpus for seizure in each.seizures} <= {UNTYPED}:
        remedy = "Its seizures have no types, so it can only score a detector."
    raise InputError(f"{corpus.root} has no window that this model can be scored on. {remedy}")


def _seen(card: ModelCard, index: WindowIndex) -> dict[str, Sequence[str]]:
    """What the model has met before, by name or by content, as keys of the results. It warns."""
    recordings, marks = index.signals.recordings, landmarks(index.signals)
    learnt = [text for fold in card.folds for text in fold.fingerprints]
    copied = [recordings[number] for number in recognised(learnt, marks)]
    names = {name for fold in card.folds for name in fold.patients}
    trained = {r.patient for r in recordings if r.patient in names} | {r.patient for r in copied}
    if copied:
        warn(
            f"{len(copied)} recording(s) here hold signal that the model was trained on: "
            f"{first_few([each.name for each in copied])}. These scores are optimistic."
        )
    if namesakes := sorted(trained - {r.patient for r in copied}):
        warn(
            f"{len(namesakes)} patient(s) here, such as {namesakes[0]}, have the names of patients "
            "that the model was trained on. If they are the same, these scores are optimistic."
        )

    names = {name for each in card.adaptations for name in each["patients"]}
    files = {tuple(file) for each in card.adaptations for file in each["recordings"]}
    fitted = [text for each in card.adaptations for text in each.get("fingerprints", ())]
    adapted = {r.patient for r in recordings if r.patient in names or file_key(r) in files}
    adapted |= {recordings[number].patient for number in recognised(fitted, marks)}
    if adapted:
        warn(
            f"The alarm rule was adapted on {len(adapted)} patient(s) here, such as "
            f"{min(adapted)}, going by their names, files or signals. The event scores do not hold "
            "for new patients, and are optimistic on the recordings that it was adapted on."
        )
    return {
        "patients_seen_in_training": sorted(trained),
        "recordings_seen_in_training": [each.name for each in copied],
        "patients_seen_in_adaptation": sorted(adapted),
        "recordings_without_patient": [r.name for r in recordings if not r.patient_known],
    }
