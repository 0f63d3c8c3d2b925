"""How long a stage lasts, when it validates, and its learning rate at each step."""

import math
from dataclasses import dataclass

from ml_collections import ConfigDict

# A stage that `train.max_steps` cuts short still validates this often, if the steps allow.
_FEWEST_VALIDATIONS = 5
_FEWEST_VALIDATIONS_IN_BUDGET = 10
_SHORTEST_INTERVAL = 20
_WARMUP_SHARE = 0.05
_FINAL_FACTOR = 1e-7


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
        # A stage that a config spells out as a dictionary may lack these keys.
        exact, floor, cap = (stage.get(key, 0) for key in ("updates", "min_updates", "max_updates"))
        interval, fewest = epoch / config.train.validations_per_epoch, _FEWEST_VALIDATIONS
        if exact or floor or cap:
            steps = whole_sequences(exact or min(max(steps, floor), cap or math.inf))
            epoch, fewest = steps / stage.epochs, _FEWEST_VALIDATIONS_IN_BUDGET
            interval = max(_SHORTEST_INTERVAL, epoch / config.train.validations_per_epoch)
        steps = min(steps, config.train.max_steps or steps)
        interval = min(interval, max(_SHORTEST_INTERVAL, steps / fewest))
        if validations := stage.get("validations", 0):
            interval = steps / validations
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
