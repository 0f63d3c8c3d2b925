"""The interface of a task."""

import abc
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, Int

from jaxsz.corpora.recording import Corpus
from jaxsz.data.cache import Signals
from jaxsz.data.grids import Grid
from jaxsz.data.windows import ClassOf, Rows, WindowIndex
from jaxsz.models.network import Carry, Network, NetworkSpec
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.thresholds import Thresholds
from jaxsz.tasks.losses import Targets


class Learnt(Protocol):
    """What a fold's card says that its scores depend on."""

    @property
    def class_counts(self) -> Sequence[int]: ...
    @property
    def type_counts(self) -> Sequence[int]: ...
    @property
    def thresholds(self) -> Thresholds | None: ...


class Scored(NamedTuple):
    """One fold's held-out windows, with the probabilities of the classes and then of any types."""

    rows: Rows
    probabilities: Float[np.ndarray, "rows outputs"]
    table: Predictions
    fold: Learnt


class Task(abc.ABC):
    """Owns a kind of network's windows, its loss, its validation score and its summary."""

    name: ClassVar[str]
    score_name: ClassVar[str | None]
    """The metric that `validation_score` is."""
    is_labelled: ClassVar[bool] = True
    """Whether it reads annotations, and so has classes, probabilities and scores."""
    detects: ClassVar[bool] = False
    """Whether it tells seizure from background, and so has thresholds, alarms and events."""

    @abc.abstractmethod
    def index(
        self, signals: Signals, grid: Grid, class_of: ClassOf, classes: Sequence[str] | None = None
    ) -> WindowIndex:
        """The task's windows with their labels. `classes` are those of a saved model."""

    @abc.abstractmethod
    def outputs(
        self,
        network: Network,
        features: Float[Array, "batch ..."],
        carry: Carry,
        encoder_rngs: nnx.Rngs | None,
        rngs: nnx.Rngs | None,
    ) -> tuple[Float[Array, "batch ..."], Carry]:
        """What `losses` takes, and the new carry. Layers without `rngs` run in inference mode."""

    @abc.abstractmethod
    def losses(
        self, outputs: Float[Array, "batch ..."], targets: Targets, spec: NetworkSpec
    ) -> Float[Array, "batch *samples"]:
        """The loss of each window, or of each sample if samples have labels."""

    def is_ictal(self, labels: Int[Array, "batch *samples"]) -> Bool[Array, "batch"]:
        """Which training inputs are known to hold a seizure, for augmentation."""
        return (labels > 0).reshape(len(labels), -1).any(axis=1)

    @abc.abstractmethod
    def validation_loss(
        self,
        labels: Int[np.ndarray, "rows"],
        output: Float[np.ndarray, "rows outputs"],
        shares: Float[np.ndarray, "classes"] | None,
    ) -> float:
        """The mean loss of the scorer's `output`. `shares` weighs the classes as training does."""

    def validation_score(
        self, labels: Int[np.ndarray, "rows"], output: Float[np.ndarray, "rows classes"]
    ) -> float | None:
        """`score_name` from probabilities or their logarithms, or None where it is undefined."""
        return None

    def summarise(
        self,
        index: WindowIndex,
        folds: Sequence[Scored],
        rule: AlarmRule,
        seed: int = 0,
        authors_variants: bool = False,
    ) -> dict[str, Any]:
        """The scores of held-out windows, as keys of the results."""
        return {"metrics": {}, "fold_metrics": [{} for _ in folds]}

    def describe(self, corpus: Corpus, index: WindowIndex) -> dict[str, Any]:
        """`data` in the results: what was used, and what was left out."""
        signals = index.signals
        return {
            "root": str(corpus.root),
            "kind": corpus.kind,
            "leads": signals.leads,
            **index.grid.describe(),
            "patients": len(index.patients(np.arange(len(index)))),
            "recordings": len(signals.recordings),
            "seizures": index.seizures_with_windows,
            "annotated_seizures": index.annotated_seizures,
            "windows": len(index),
            "skipped": [asdict(skipped) for skipped in signals.skipped],
            "warnings": [*index.warnings, *signals.warnings],
        }
