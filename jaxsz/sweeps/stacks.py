"""Stacks: trials that differ so little that they train as one compiled program under `vmap`."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from jaxsz.configuration.overrides import flatten
from jaxsz.errors import InputError
from jaxsz.kernels.mesh import stack_size
from jaxsz.sweeps.trials import Trial
from jaxsz.training.experiment import check_room, fit, holding, prepare

Stack = Sequence[Trial]
"""Trials that train under one `vmap`, and share their checkpoints."""

# The train step takes these as arguments, or they never reach the device.
_PER_RUN = {
    "demo",
    "seed",
    "optimizer.learning_rate",
    "optimizer.clip_norm",
    "optimizer.l2",
    "distill.alpha",
    "distill.beta",
    "distill.gamma",
    "distill.temperature",
    "train.calibrate",
    "train.class_weights",
    "train.select_by",
    "detection.smooth_s",
    "detection.fit_rule",
    "detection.false_alarms_per_day",
    "detection.threshold",
    "detection.end_threshold",
    "detection.merge_s",
    "detection.min_duration_s",
}


def program_key(config: ConfigDict) -> str:
    """Equal for configs that differ only in their seeds and numeric hyperparameters."""
    shared = {
        key: value
        for key, value in flatten(config).items()
        if key not in _PER_RUN and not key.endswith(".learning_rate_scale")
    }
    shared["trains its teacher"] = config.distill.alpha > 0
    if config.distill.teacher and not config.cv.load_split:
        shared["seed"] = config.seed  # It decides the folds, which a saved teacher must match.
    return repr(sorted(shared.items()))


def stacked(trials: Sequence[Trial], most: int) -> list[Stack]:
    """Groups the trials that can share a program into stacks of at most `most` trials.

    The stacks are as even as possible, because each size has to be compiled.
    """
    sharing = defaultdict(list)
    for trial in trials:
        # A classical model has no stages, and nothing to gain from a stack.
        key = program_key(trial.config) if trial.config.train.stages else trial.name
        sharing[key].append(trial)
    stacks: list[Stack] = []
    for group in sharing.values():
        size = stack_size(len(group), most)
        stacks += [group[first : first + size] for first in range(0, len(group), size)]
    return stacks


def train_together(configs: Mapping[Path, ConfigDict], checkpoints: Path) -> list[str | None]:
    """Trains the fits of several runs at once. Each run ends as it would alone.

    Args:
        configs: By run folder. They must have one `program_key`.
        checkpoints: A folder for the checkpoints of just these runs, in this order.

    Returns:
        For each run, the reason that it failed, or None.
    """
    with contextlib.ExitStack() as held:
        runs = [held.enter_context(holding(*each)) for each in configs.items()]
        first = prepare(runs[0], runs=len(runs))
        experiments = [first, *map(first.for_run, runs[1:])]
        if len({program_key(each.run.config) for each in experiments}) > 1:
            raise InputError("These runs differ in more than seeds and numbers. Train them apart.")
        check_room(experiments, checkpoints)
        unfinished = [each.begin() for each in experiments]
        if not any(unfinished):
            return [None] * len(runs)
        # The checkpoints hold all the runs, so one that has finished is restored with the rest.
        trained = zip(experiments, fit(experiments, checkpoints), unfinished, strict=True)
        return [each.finish(outcomes) if wanted else None for each, outcomes, wanted in trained]
