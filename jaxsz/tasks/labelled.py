"""The tasks that learn from annotated seizures: detecting them, and telling their types."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, Int
from sklearn.metrics import f1_score, roc_auc_score

from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.data.cache import Signals
from jaxsz.data.grids import Grid
from jaxsz.data.windows import ClassOf, Rows, WindowIndex, detection_windows, type_windows
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.scoring.seizure_types import summarise_types
from jaxsz.tasks.base import Scored, Task
from jaxsz.tasks.losses import Targets, type_losses, window_losses


class Labelled(Task):
    """Classifying windows by cross-entropy."""

    def outputs(
        self,
        network: Network,
        features: Float[Array, "batch ..."],
        carry: Carry,
        encoder_rngs: nnx.Rngs | None,
        rngs: nnx.Rngs | None,
    ) -> tuple[Logits, Carry]:
        return network.classify(network.encode(features, encoder_rngs), carry, rngs)

    def losses(
        self, outputs: Logits, targets: Targets, spec: NetworkSpec
    ) -> Float[Array, "batch *samples"]:
        logits, extra = jnp.split(outputs, [spec.classes], axis=-1)
        taught = None if targets.teacher is None else targets.teacher[:, : spec.classes]
        losses = window_losses(logits, targets.labels, taught, targets.mix, targets.loss)
        if targets.types is None:
            return losses
        return losses + type_losses(extra[:, : spec.types], targets.types)

    def validation_loss(
        self,
        labels: Int[np.ndarray, "rows"],
        output: Float[np.ndarray, "rows outputs"],
        shares: Float[np.ndarray, "classes"] | None,
    ) -> float:
        losses = -output[np.arange(len(labels)), labels]
        if shares is None:
            return float(losses.mean())
        # Unweighted, the best epoch would be the one that predicts background most confidently.
        weights = shares[labels] / np.bincount(labels)[labels]
        return float(np.average(losses, weights=weights if weights.any() else None))


class SeizureTypes(Labelled):
    """Telling the type of a window that lies inside a seizure."""

    name, score_name = "type", "weighted_f1"

    def index(
        self, signals: Signals, grid: Grid, class_of: ClassOf, classes: Sequence[str] | None = None
    ) -> WindowIndex:
        return type_windows(signals, grid, class_of, classes)

    def is_ictal(self, labels: Int[Array, "batch"]) -> Bool[Array, "batch"]:
        return jnp.ones(len(labels), bool)

    def validation_score(
        self, labels: Int[np.ndarray, "rows"], output: Float[np.ndarray, "rows classes"]
    ) -> float | None:
        if not len(labels):
            return None
        return float(f1_score(labels, output.argmax(1), average="weighted", zero_division=0))

    def summarise(
        self,
        index: WindowIndex,
        folds: Sequence[Scored],
        rule: AlarmRule,
        seed: int = 0,
        authors_variants: bool = False,
    ) -> dict[str, Any]:
        majority = [int(np.argmax(each.fold.class_counts)) for each in folds]
        return summarise_types([each.table for each in folds], majority, seed)


class Detection(Labelled):
    """Telling seizure from background over whole recordings. A detector may tell types too."""

    name, score_name, detects = "detection", "auroc", True

    def index(
        self, signals: Signals, grid: Grid, class_of: ClassOf, classes: Sequence[str] | None = None
    ) -> WindowIndex:
        return detection_windows(signals, grid)

    def validation_score(
        self, labels: Int[np.ndarray, "rows"], output: Float[np.ndarray, "rows classes"]
    ) -> float | None:
        if not len(labels) or labels.min() == labels.max():
            return None
        return float(roc_auc_score(labels, output[:, 1] - output[:, 0]))

    def summarise(
        self,
        index: WindowIndex,
        folds: Sequence[Scored],
        rule: AlarmRule,
        seed: int = 0,
        authors_variants: bool = False,
    ) -> dict[str, Any]:
        tables = [each.table for each in folds]
        thresholds = [each.fold.thresholds for each in folds if each.fold.thresholds]
        summary = summarise_detection(tables, thresholds, rule, seed, authors_variants)
        return summary | _typing(index, folds, seed)

    def describe(self, corpus: Corpus, index: WindowIndex) -> dict[str, Any]:
        ictal_s = index.grid.ictal_samples / index.grid.rate_hz
        return super().describe(corpus, index) | {"ictal_s": ictal_s}


def predictions_of(
    index: WindowIndex, rows: Rows, probabilities: Float[np.ndarray, "rows outputs"]
) -> Predictions:
    """The table that scoring needs, of the recordings that have these windows."""
    recordings, used = index.signals.recordings, np.unique(index.recording[rows])
    whole = int(np.isin(index.recording, used).sum()) == len(rows)
    return Predictions(
        classes=index.classes,
        window_s=index.grid.window_s,
        shift_s=index.grid.shift_s,
        references=tuple(_reference(recordings[number]) for number in used),
        recording=np.searchsorted(used, index.recording[rows]),
        start_s=index.start_s(rows),
        label=index.label[rows],
        seizure=index.seizure[rows],
        probabilities=probabilities[:, : len(index.classes)],
        whole_recordings=whole,
    )


def with_unscored(
    index: WindowIndex, tables: Sequence[Predictions], part: str | None = None
) -> list[Predictions]:
    """A detector's tables for the folds of one repeat, with the seizures that it cannot score.

    A recording without a window joins the first table that has its patient. If there is none, it
    joins one anyway when the tables hold all windows, or when it is in the corpus's `part`. So
    does a recording that could not be read, when the tables hold all windows.
    """
    if index.only_seizures or not all(table.whole_recordings for table in tables):
        return list(tables)
    signals, is_whole = index.signals, sum(len(table.label) for table in tables) == len(index)
    placed = {signals.recordings[number].name for number in np.unique(index.recording)}
    table_of = {x.patient: n for n, own in [*enumerate(tables)][::-1] for x in own.references}
    missed = [
        _reference(each)
        for each in signals.corpus
        if each.name not in placed
        and (is_whole or each.patient in table_of or (part and each.split == part))
    ]
    read = {each.name for each in signals.corpus}
    missed += [
        Reference(each.name, "(skipped)", 0, (), untimed_seizures=each.seizures)
        for each in signals.skipped
        if is_whole and each.seizures and each.name not in read
    ]
    references = [list(table.references) for table in tables]
    for each in missed:
        references[table_of.setdefault(each.patient, len(table_of) % len(tables))].append(each)
    return [replace(t, references=tuple(own)) for t, own in zip(tables, references, strict=True)]


def _reference(recording: Recording) -> Reference:
    seizures = tuple((each.onset_s, each.offset_s, each.type) for each in recording.seizures)
    return Reference(recording.name, recording.patient, recording.duration_s, seizures)


def _typing(index: WindowIndex, folds: Sequence[Scored], seed: int) -> dict[str, Any]:
    """`typing`: how well a detector tells the types of annotated seizures, where it has any."""
    if index.type_label is None:
        return {}
    by_type = replace(index, task=SeizureTypes.name, classes=index.types, label=index.type_label)
    tables, majority = [], []
    for rows, output, _, fold in folds:
        if (known := index.type_label[rows] >= 0).any():
            tables.append(predictions_of(by_type, rows[known], output[known, len(index.classes) :]))
            majority.append(int(np.argmax(fold.type_counts)))
    if not tables:
        return {}
    return {"typing": {"types": index.types, **summarise_types(tables, majority, seed)}}
