"""What the host knows about a stage: losses, validation history, early stopping and its logs."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from tensorboardX import SummaryWriter

from jaxsz.training.fits import Fit
from jaxsz.training.plan import Plan


@dataclass
class FoldProgress:
    """One fold's validation history and early stopping in a stage."""

    history: list[dict[str, Any]] = field(default_factory=list)
    best_step: int = 0
    best_merit: float | None = None
    """The best validation score, or minus the least loss, as `train.select_by` says."""
    stopped: bool = False
    failure: str | None = None
    loss_sum: float = 0.0
    """The sum of the training losses since the last validation."""
    hard: list[int] = field(default_factory=list)
    """The pool of hard background that the last validation mined."""

    @property
    def steps(self) -> int:
        """The number of updates up to the last validation."""
        return self.history[-1]["step"] if self.history else 0


class Progress:
    """The progress of a stack of folds. A stopped fold still computes, but is ignored."""

    def __init__(self, stage: str, fits: Sequence[Fit], plan: Plan) -> None:
        self._stage, self._fits, self._plan = stage, fits, plan
        self.step = 0
        self.seconds = self.waited_s = 0.0
        self.folds = [FoldProgress() for _ in fits]
        self.best_is_comparable = True
        """False after resuming from a checkpoint whose best was scored on other windows."""
        self._pending: tuple[jax.Array, int] | None = None

    @property
    def validates(self) -> bool:
        """Whether there are validation windows. Without them the latest weights count as best."""
        return bool(len(self._fits[0].fold.validation))

    @property
    def finished(self) -> bool:
        return all(fold.stopped for fold in self.folds)

    @property
    def validation_is_due(self) -> bool:
        """Whether a validation should follow the latest update, and has not."""
        unscored = any(not fold.stopped and fold.steps < self.step for fold in self.folds)
        return unscored and self._plan.validates_at(self.step)

    @property
    def pools(self) -> list[list[int]]:
        """Each fold's hard background."""
        return [fold.hard for fold in self.folds]

    @pools.setter
    def pools(self, pools: list[list[int]]) -> None:
        for fold, pool in zip(self.folds, pools, strict=True):
            fold.hard = pool

    def abandon(self, fit: Fit, failure: str) -> None:
        """Stops every fold of the run that `fit` belongs to."""
        for other, fold in zip(self._fits, self.folds, strict=True):
            if other.config is fit.config:
                fold.stopped, fold.failure = True, failure

    def add_update(self, losses: Float[jax.Array, "folds *updates"], count: int = 1) -> None:
        """Counts updates. Their losses are read one call later, to keep the devices busy."""
        self._read_pending()
        self._pending = losses, count
        self.step += count

    def add_validation(
        self, log_probabilities: Sequence[Float[np.ndarray, "rows classes"]]
    ) -> Bool[np.ndarray, "folds"]:
        """Scores each running fold, stops those that are done, and says which have a new best."""
        self._read_pending()
        improved = np.zeros(len(self.folds), bool)
        for number, (fit, fold) in enumerate(zip(self._fits, self.folds, strict=True)):
            if fold.stopped:
                continue
            loss, score, criterion = None, None, float(self.step)
            if self.validates:
                loss, score, criterion = _validated(fit, log_probabilities[number])
                if not self._is_finite("validation", loss, fit, self.step):
                    continue
            fold.history.append(
                {
                    "step": self.step,
                    "train_loss": fold.loss_sum / (self.step - fold.steps),
                    "validation_loss": loss,
                    "validation_score": score,
                }
            )
            fold.loss_sum = 0.0
            if fold.best_merit is None or criterion > fold.best_merit:
                fold.best_merit, fold.best_step, improved[number] = criterion, self.step, True
            out_of_patience = 0 < self._plan.patience <= self.step - fold.best_step
            fold.stopped = out_of_patience or self.step == self._plan.steps
        return improved

    def rescore_best(self, log_probabilities: Sequence[Float[np.ndarray, "rows classes"]]) -> None:
        """Recomputes each best criterion from the best weights' new validation outputs."""
        for fit, fold, output in zip(self._fits, self.folds, log_probabilities, strict=True):
            if not fold.stopped and fold.best_merit is not None:
                *_, fold.best_merit = _validated(fit, output)
        self.best_is_comparable = True

    def note(self) -> str:
        """The latest validation, for the progress display."""
        key = "validation_loss" if self.validates else "train_loss"
        loss = np.mean([f.history[-1][key] for f in self.folds if f.history] or math.nan)
        running = sum(not fold.stopped for fold in self.folds)
        kind = "validation" if self.validates else "training"
        return f"{kind} loss {loss:.3f}, {running} of {len(self.folds)} folds running"

    def summary(self) -> str:
        """How the stage ended, for the console."""
        best = [entry for f in self.folds for entry in f.history if entry["step"] == f.best_step]
        name = self._fits[0].task.score_name or "loss"
        scores = [x["validation_loss" if name == "loss" else "validation_score"] for x in best]
        listed = ", ".join("n/a" if score is None else f"{score:.3f}" for score in scores)
        if failed := sum(bool(fold.failure) for fold in self.folds):
            return f"{self.step} updates, and {failed} fold(s) failed"
        if not self.validates:
            losses = ", ".join(f"{entry['train_loss']:.3f}" for entry in best)
            return f"{self.step} updates in {self.seconds:.0f} s, training loss {losses}"
        return f"{self.step} updates in {self.seconds:.0f} s, validation {name} {listed}"

    def record(self, number: int) -> dict[str, Any]:
        """One fold's entry for this stage in the results. The stack's time is shared evenly."""
        fold = self.folds[number]
        return {
            "name": self._stage,
            "steps": fold.steps,
            "best_step": fold.best_step,
            "seconds": self.seconds / len(self.folds),
            "data_wait_s": self.waited_s / len(self.folds),
            "history": fold.history,
        }

    def to_dict(self) -> dict[str, Any]:
        """The progress as JSON values, for a checkpoint."""
        self._read_pending()
        return {
            "step": self.step,
            "seconds": self.seconds,
            "waited_s": self.waited_s,
            "folds": [asdict(fold) for fold in self.folds],
            "validation_windows": self._validation_windows() if self.best_is_comparable else None,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """The reverse of `to_dict`."""
        self.step, self.seconds, self.waited_s = saved["step"], saved["seconds"], saved["waited_s"]
        self.folds = [FoldProgress(**fold) for fold in saved["folds"]]
        # Older checkpoints lack the key, and chose other windows wherever the cap leaves some out.
        uncapped = [len(fit.fold.validation) for fit in self._fits]
        scored_on = saved.get("validation_windows", uncapped)
        self.best_is_comparable = scored_on == self._validation_windows()

    def _validation_windows(self) -> list[int]:
        return [len(fit.stopping_rows) for fit in self._fits]

    def _read_pending(self) -> None:
        if self._pending is None:
            return
        (losses, count), self._pending = self._pending, None
        by_update = np.asarray(losses).reshape(len(losses), -1)[: len(self.folds), :count].T
        for step, update in enumerate(by_update.tolist(), self.step - count + 1):
            for fit, fold, loss in zip(self._fits, self.folds, update, strict=True):
                if not fold.stopped and self._is_finite("training", loss, fit, step):
                    fold.loss_sum += loss

    def _is_finite(self, kind: str, loss: float, fit: Fit, step: int) -> bool:
        if not math.isfinite(loss):
            self.abandon(
                fit,
                f"The {kind} loss is not finite ({loss}) at update {step} of stage "
                f"{self._stage!r}, {fit.name}. Lower optimizer.learning_rate, or check the "
                "signals' amplitudes with `jaxsz describe`.",
            )
        return math.isfinite(loss)


def _validated(
    fit: Fit, output: Float[np.ndarray, "rows classes"]
) -> tuple[float, float | None, float]:
    """The validation loss and score, and the number that `train.select_by` wants highest."""
    labels = fit.index.label[fit.stopping_rows]
    loss = fit.task.validation_loss(labels, output, fit.trained_shares)
    score = fit.task.validation_score(labels, output) if math.isfinite(loss) else None
    return loss, score, -loss if score is None or fit.config.train.select_by == "loss" else score


class Logs:
    """A TensorBoard run for each fold. After a resume, TensorBoard drops what is being redone."""

    def __init__(self, stage: str, fits: Sequence[Fit], first_step: int) -> None:
        self._writers = {
            number: SummaryWriter(str(folder / fit.name / stage), purge_step=first_step + 1)
            for number, fit in enumerate(fits)
            if (folder := fit.log_folder)
        }

    def write(self, progress: Progress) -> None:
        """Logs the validation that has just been made."""
        for number, writer in self._writers.items():
            fold = progress.folds[number]
            if fold.steps != progress.step:
                continue
            for name, value in fold.history[-1].items():
                if name != "step" and value is not None:
                    writer.add_scalar(name.replace("_", "/"), value, progress.step)
            writer.flush()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
