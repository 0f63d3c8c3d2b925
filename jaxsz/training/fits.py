"""A fit: one fold of one run, which is one entry on the leading axis of the train state."""

import math
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt32
from ml_collections import ConfigDict

from jaxsz.configuration.specs import reset_period
from jaxsz.data.balanced import Balanced
from jaxsz.data.grids import Spans
from jaxsz.data.samplers import (
    BalancedSlices,
    Sampler,
    ShuffledWindows,
    SpansByKind,
    cap_rows,
    thin_rows,
)
from jaxsz.data.splits import Fold
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.models.calibration import fit_calibration, fit_with_prior, shifting
from jaxsz.models.classical import CLASSICAL
from jaxsz.tasks import TASKS, Task

# When validation windows are capped, a state that never restarts is validated on runs of this
# length, or of one slice if that is longer. A small cap shortens the runs, to keep at least
# `_FEWEST_RUNS`.
_RUN_S = 60.0
_FEWEST_RUNS = 8


@dataclass(frozen=True)
class Fit:
    """A fold with the config that trains it. Nothing here depends on the rest of its stack."""

    index: WindowIndex
    fold: Fold
    config: ConfigDict
    log_folder: Path | None

    @classmethod
    def of(
        cls, index: WindowIndex, fold: Fold, config: ConfigDict, log_folder: Path | None
    ) -> "Fit":
        """The fit of a fold, with `train.data_share` of its training windows."""
        fit, train = cls(index, fold, config, log_folder), config.train
        if train.data_share == 1:
            return fit
        # Thin in blocks, so that a slice stays whole, and so does the stretch over which an
        # ensemble's members shift a window.
        block_s = max((train.slice_s, *config.model.get("step_s", ())))
        grid = index.grid
        block = max(1, round(block_s / config.data.shift_s), grid.training_advance // grid.shift)
        rows = thin_rows(index, fold.train, train.data_share, block, fit.seed("share"))
        return replace(fit, fold=replace(fold, train=rows))

    @property
    def task(self) -> Task:
        return TASKS[self.index.task]

    @property
    def name(self) -> str:
        """The fold's name in messages and folders. Folds and repeats count from 0."""
        repeat = f"repeat-{self.fold.repeat}-" if self.config.cv.repeats > 1 else ""
        return f"{repeat}fold-{self.fold.number}"

    def filler(self) -> "Fit":
        """A copy that writes no logs, for padding a short stack of folds."""
        return replace(self, log_folder=None)

    def seed(self, purpose: str) -> tuple[int, ...]:
        """An independent seed for each purpose."""
        return self.config.seed, self.fold.repeat, self.fold.number, zlib.crc32(purpose.encode())

    def key(self, purpose: str) -> UInt32[np.ndarray, "2"]:
        """`seed(purpose)` as the raw data of a JAX key."""
        return np.random.SeedSequence(self.seed(purpose)).generate_state(2)

    def sampler(self, purpose: str) -> Sampler:
        """The sampler of the fold's training batches, seeded by `purpose`."""
        return make_sampler(
            self.index, self.fold.train, self.config, self.seed(f"{purpose}/batches")
        )

    @property
    def balance(self) -> tuple[str, ...]:
        """`train.balance`, or nothing for pre-training and classical models, which ignore it."""
        is_plain = self.config.model.name in CLASSICAL or not self.task.is_labelled
        return () if is_plain else self.config.train.balance

    @cached_property
    def class_counts(self) -> Int[np.ndarray, "classes"]:
        """The training windows of each class."""
        return np.bincount(self.index.label[self.fold.train], minlength=len(self.index.classes))

    @cached_property
    def class_weights(self) -> Float[np.ndarray, "classes"]:
        """The inverse of each class's share of the training windows, as in Liu et al.

        They are all 1 without `train.class_weights`, or if the batches balance the classes already.
        """
        weights = self.class_counts.sum() / (self.class_counts + 1e-6)
        weighs = self.config.train.class_weights and "classes" not in self.balance
        return weights if weighs else np.ones_like(weights)

    @cached_property
    def trained_shares(self) -> Float[np.ndarray, "classes"] | None:
        """Each class's share of the loss's weight under `train.balance`, or None without it."""
        if not self.balance:
            return None
        sampler = balanced_sampler(self.index, self.fold.train, self.config, (0,))
        weights = sampler.class_shares * self.class_weights
        return weights / weights.sum()

    @property
    def prior_shift(self) -> Float[np.ndarray, "classes"] | None:
        """What to add to the logits to undo `train.balance`, or None without it.

        It is the logarithm of each class's share of the training windows over its trained share.
        """
        if (trained := self.trained_shares) is None:
            return None
        true = self.class_counts / self.class_counts.sum()
        return np.log(np.divide(true, trained, out=np.ones(len(true)), where=trained > 0))

    def calibration(
        self, validation: Float[np.ndarray, "rows outputs"]
    ) -> Float[np.ndarray, "1+classes"]:
        """A calibration fitted to `validation`, or `prior_shift` without `train.calibrate`."""
        labels = self.index.label[self.fold.validation]
        probabilities = validation[:, : len(self.index.classes)]
        if self.prior_shift is None:
            return fit_calibration(probabilities, labels)
        if not self.config.train.calibrate:
            return shifting(self.prior_shift)
        return fit_with_prior(probabilities, labels, self.prior_shift)

    @cached_property
    def stopping_rows(self) -> Rows:
        """The validation windows that choose the best epoch."""
        most = self.config.train.max_validation_windows
        run = round(max(_RUN_S, self.config.train.slice_s) / self.index.grid.shift_s)
        block = reset_period(self.config) or max(1, min(run, most // _FEWEST_RUNS))
        if isinstance(self.index.grid, Spans):
            block = self.index.grid.frames_in_span
        return cap_rows(self.index, self.fold.validation, most, block, self.seed("validation"))


@dataclass(frozen=True)
class FoldOutcome:
    """What one fold ends with. Probabilities are of the classes, and then of any types."""

    weights: dict[str, np.ndarray]
    validation: Float[np.ndarray, "rows classes"]
    test: Float[np.ndarray, "rows classes"]
    stages: list[dict[str, Any]]
    comparisons: dict[str, "FoldOutcome"] = field(default_factory=dict)
    """The probabilities of earlier stages, by the name that they are compared under."""
    embedding: dict[str, Any] | None = None
    failure: str | None = None
    """Why the fold's run could not go on. The other fields then mean nothing."""
    inherited: tuple[FoldCard, ...] = ()
    """The cards of the saved folds that it started from or was taught by, and of pre-training."""
    pretraining: dict[str, Any] | None = None
    """The patients and the number of windows that the fold pre-trained on, for the results."""
    saved: ModelCard | None = None
    """The card of the saved model, if one gave the probabilities. Its thresholds are then kept."""


def evenly_spaced(rows: Rows, most: int) -> Rows:
    """Every n-th row, with the smallest n that leaves at most `most` of them."""
    return rows[:: math.ceil(len(rows) / most)]


def make_sampler(
    index: WindowIndex, rows: Rows, config: ConfigDict, seed: tuple[int, ...]
) -> Sampler:
    """The sampler that the config asks for."""
    train = config.train
    if not TASKS[index.task].is_labelled:
        return ShuffledWindows(rows, train.batch_size, seed)
    if isinstance(index.grid, Spans):
        return SpansByKind(index, rows, train.window_kinds, train.batch_size, seed)
    if train.balance:
        return balanced_sampler(index, rows, config, seed)
    if train.slice_s:
        return BalancedSlices(index, rows, train.slice_s, train.batch_size, seed)
    return ShuffledWindows(rows, train.batch_size, seed)


def balanced_sampler(
    index: WindowIndex, rows: Rows, config: ConfigDict, seed: tuple[int, ...]
) -> Balanced:
    """The sampler of a config that sets `train.balance`."""
    train = config.train
    return Balanced(
        index, rows, train.slice_s, train.batch_size, seed, train.balance, train.seizure_share
    )
