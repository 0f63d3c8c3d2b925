"""How long a stage lasts, when it validates, and its learning rate at each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ml_collections import ConfigDict

from jaxsz.console import warn
from jaxsz.data.balanced import Balanced
from jaxsz.data.samplers import BalancedSlices, Sampler
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.training.fits import Fit, make_sampler
from jaxsz.training.pretraining import PretrainingData

# A stage that `train.max_steps` cuts short still validates this often, if the steps allow.
_FEWEST_VALIDATIONS = 5
_FEWEST_VALIDATIONS_IN_BUDGET = 10
_SHORTEST_INTERVAL = 20
_WARMUP_SHARE = 0.05
_FINAL_FACTOR = 1e-7
_MANY_DRAWS = 200
# Only examples that are drawn more often than the rest count. Many epochs alone are no fault.
_TIMES_THE_MEAN = 2


@dataclass(frozen=True)
class Plan:
    """A stage's timing in updates. It is the same for every fold of a run."""

    steps: int
    validate_every: int
    patience: int
    """Updates without a new best after which a fold stops. 0: never."""
    sequence_steps: int
    """Consecutive updates that share a carry, and a learning rate."""
    schedule: str
    batch_size: int

    @classmethod
    def of(
        cls, config: ConfigDict, stage: ConfigDict, steps_per_epoch: float, sequence_steps: int
    ) -> "Plan":
        """Fits a stage to the size of the data, its budget in updates and to `train.max_steps`."""

        def whole_sequences(steps: float) -> int:
            return sequence_steps * max(1, math.ceil(steps / sequence_steps - 1e-9))

        epoch: float = whole_sequences(steps_per_epoch)
        steps = whole_sequences(stage.epochs * epoch)
        exact, floor, cap = stage.updates, stage.min_updates, stage.max_updates
        interval, fewest = epoch / config.train.validations_per_epoch, _FEWEST_VALIDATIONS
        if exact or floor or cap:
            steps = whole_sequences(exact or min(max(steps, floor), cap or math.inf))
            epoch, fewest = steps / stage.epochs, _FEWEST_VALIDATIONS_IN_BUDGET
            interval = max(_SHORTEST_INTERVAL, epoch / config.train.validations_per_epoch)
        steps = min(steps, config.train.max_steps or steps)
        interval = min(interval, max(_SHORTEST_INTERVAL, steps / fewest))
        if stage.validations:
            interval = steps / stage.validations
        return cls(
            steps=steps,
            validate_every=whole_sequences(interval),
            patience=math.ceil(stage.patience * epoch),
            sequence_steps=sequence_steps,
            schedule=config.optimizer.schedule,
            batch_size=config.train.batch_size,
        )

    def validates_at(self, done: int) -> bool:
        """Whether a validation follows update number `done`."""
        return done % self.validate_every == 0 or done == self.steps

    def next_validation(self, done: int) -> int:
        """The number of the first update after `done` that a validation follows, or the last."""
        return min(self.steps, done - done % self.validate_every + self.validate_every)

    def rate_factor(self, step: int) -> float:
        """The schedule's factor on the learning rate at `step`, which counts from 0."""
        share = (step - step % self.sequence_steps) / self.steps
        if self.schedule == "steps":  # Asif et al.
            return 0.1 ** ((share >= 0.5) + (share >= 0.75))
        if self.schedule == "cosine":  # Tang et al.
            return (1 + math.cos(math.pi * share)) / 2
        if self.schedule == "warmup_cosine":  # Lee et al.
            peak = math.sqrt(self.batch_size)
            if share < _WARMUP_SHARE:
                return 1 + (peak - 1) * share / _WARMUP_SHARE
            angle = math.pi * (share - _WARMUP_SHARE) / (1 - _WARMUP_SHARE)
            return _FINAL_FACTOR + (peak - _FINAL_FACTOR) * (1 + math.cos(angle)) / 2
        return 1.0


def epoch_of(
    config: ConfigDict,
    index: WindowIndex,
    folds: Sequence[Fold],
    pretraining: PretrainingData | None = None,
) -> tuple[float, int]:
    """The number of updates in an epoch, and the number that share a recurrent state.

    The epoch follows from the share of windows that the split is expected to train on. It is thus
    the same for all folds and seeds, which can then validate together under `vmap`.
    """
    cv, recordings = config.cv, index.signals.recordings
    share = 1 - cv.validation_share
    fold = folds[0]
    if cv.split == "chronological" or (cv.split == "official" and not cv.validation_share):
        share = 1 - (len(fold.validation) + len(fold.test)) / len(index)
    elif cv.split == "official":
        has_dev = recordings[index.recording[fold.validation[0]]].split == "dev"
        in_train = np.array([recording.split == "train" for recording in recordings])
        share = in_train[index.recording].mean() * (1 if has_dev else share)
    elif cv.split != "none":
        share *= 1 - 1 / cv.folds
    if pretraining:
        return pretraining.epoch_windows(share) / config.train.batch_size, 1
    sampler = make_sampler(index, np.arange(len(index)), config, (0,))
    return share * config.train.data_share * sampler.steps_per_epoch, sampler.sequence_steps


def warn_of_repeats(
    stage: str, plan: Plan, fits: Sequence[Fit], samplers: Sequence[Sampler]
) -> None:
    """Warns, once for a stack of folds, if a few examples will be drawn very many times."""
    unit = "slice" if fits[0].config.train.slice_s else "window"
    places = plan.batch_size / plan.sequence_steps
    favoured, mined = [], []
    for fit, sampler in zip(fits, samplers, strict=True):
        if not isinstance(sampler, Balanced | BalancedSlices):
            continue
        draws = sampler.chances() * plan.steps * places
        often = draws >= max(_MANY_DRAWS, _TIMES_THE_MEAN * draws.mean())
        if often.any():
            favoured.append((draws.max(), fit.name, draws[often], len(draws), draws.sum()))
        train = fit.config.train
        if train.hard_share and isinstance(sampler, Balanced) and plan.validate_every < plan.steps:
            pool = len(sampler.contenders([], train.mining_windows, 0))
            hard = plan.validate_every * places * sampler.background_share * train.hard_share
            mined.append((hard / pool if pool else 0, pool))
    if favoured:
        most, name, draws, count, total = max(favoured, key=lambda entry: entry[0])
        times = " to ".join(f"{x:,.0f}" for x in np.unique(np.round([draws.min(), most])))
        warn(
            f"Stage {stage!r} will draw {len(draws):,} of the {count:,} {unit}s of {name} about "
            f"{times} times each, which is {draws.sum() / total:.0%} of all draws. It may learn "
            f"them by heart. Shorten it with stages.{stage}.updates, or add data. "
            "train.balance and train.seizure_share decide what is drawn."
        )
    if mined and max(mined)[0] >= _MANY_DRAWS:
        warn(
            f"Stage {stage!r} will draw each of {max(mined)[1]:,} hard {unit}(s) about "
            f"{max(mined)[0]:,.0f} times between two validations. Raise train.mining_windows or "
            f"stages.{stage}.validations, or lower train.hard_share."
        )
