"""Training every stage of every fold. The folds that share one `vmap` are called a stack."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from jaxsz import console
from jaxsz.data.windows import Rows
from jaxsz.gpu_host import explaining_exhausted_memory, mention_idle_gpu
from jaxsz.inference.flops import work_of
from jaxsz.kernels.backend import Backend, memory_bytes
from jaxsz.kernels.mesh import stack_size
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.calibration import calibrated
from jaxsz.models.spec import NetworkSpec
from jaxsz.runs.transfer import Transfer
from jaxsz.training.compiling import compile_ahead
from jaxsz.training.embedding import embed
from jaxsz.training.fits import Fit, FoldOutcome
from jaxsz.training.loop import StageRun
from jaxsz.training.progress import Progress
from jaxsz.training.stages import Stage, inherited_cards, pretraining_data
from jaxsz.training.validation import Validation


def folds_at_once(config: ConfigDict, spec: NetworkSpec, memory: float = 0) -> int:
    """`train.folds_at_once`, or if that is 0 as many as fit and pay on a device.

    `memory` is that device's, in bytes, if it is not one of this process's.
    """
    if config.train.folds_at_once:
        return config.train.folds_at_once
    network, memory = Architecture(spec), memory or memory_bytes(jax.local_devices()[0])
    measure, weights = partial(work_of, network), 4 * network.parameter_count
    return Backend.current().folds_at_once(measure, config.train.batch_size, weights, memory)


def train_folds(
    stages: Sequence[Stage], runs: Sequence[Sequence[Fit]], folder: Path
) -> Iterator[list[FoldOutcome]]:
    """Trains each run's fits and yields their outcomes. Resumes from `folder`'s checkpoints."""
    count = len(runs[0])
    size = stack_size(count, runs[0][0].config.train.folds_at_once)
    mention_idle_gpu(jax.default_backend())
    console.say(
        f"Training on {jax.device_count()} {jax.default_backend()} device(s)"
        f"{stages[0].program.placement.describe(size * len(runs))}."
    )
    outcomes: list[list[FoldOutcome]] = [[] for _ in runs]
    for number, first in enumerate(range(0, count, size)):
        real = min(size, count - first)
        # A short last stack is filled with copies, because another shape would compile again.
        stack = [
            fit
            for fits in runs
            for fit in [*fits[first : first + size], *[fits[-1].filler()] * (size - real)]
        ]
        which = f"folds {first + 1}-{first + real}" if real > 1 else f"fold {first + 1}"
        title = f"{which} of {count}" + (f" in {len(runs)} runs" if len(runs) > 1 else "")
        if not (number or (folder / "stack-0").exists()):  # A resumed run may need few of them.
            compile_ahead(stages, stack)
        stacked = _train_stack(stages, stack, folder / f"stack-{number}", title)
        for run, own in enumerate(outcomes):
            own += stacked[run * size : run * size + real]
        if all(any(outcome.failure for outcome in own) for own in outcomes):
            break
    yield from outcomes


@explaining_exhausted_memory()
def _train_stack(
    stages: Sequence[Stage], fits: Sequence[Fit], folder: Path, title: str
) -> list[FoldOutcome]:
    best: dict[str, Weights] = {}
    records: list[Progress] = []
    failures: list[str | None] = [None] * len(fits)
    for number, stage in enumerate(stages, 1):
        heading = f"[{title}, stage {number} of {len(stages)}] {stage.name}"
        run = StageRun(stage, fits, best, heading)
        for fit, failure in zip(fits, failures, strict=True):
            if failure:
                run.progress.abandon(fit, failure)
        best[stage.name] = run.fit(folder / stage.name)
        records.append(run.progress)
        failures = [fold.failure for fold in run.progress.folds]
        if all(failures):
            return [FoldOutcome({}, np.empty(0), np.empty(0), [], failure=why) for why in failures]

    last, network = stages[-1], stages[-1].program.architecture
    compared = _comparisons(stages, fits, best)
    pictures = embed(last.program, fits, best[last.name]) if fits[0].task.is_labelled else {}
    pretraining = pretraining_data(stages)
    weights = last.program.placement.to_host(best[last.name], len(fits))
    for number, fit in enumerate(fits):
        # Without validation, no loss follows the last update.
        if not (
            len(fit.fold.validation) or all(np.isfinite(x[number]).all() for x in weights.values())
        ):
            why = f"The last weights of {fit.name} are not finite. Lower optimizer.learning_rate."
            failures[number] = failures[number] or why
    return [
        replace(
            outcome,
            weights={name: weights[name][number] for name in network.shapes},
            stages=[progress.record(number) for progress in records],
            comparisons={name: outcomes[number] for name, outcomes in compared.items()},
            embedding=pictures.get(number),
            failure=failures[number],
            pretraining=pretraining.seen_by(fits[number]) if pretraining else None,
            inherited=inherited_cards(stages, fits[number]),
        )
        for number, outcome in enumerate(_score(last, fits, best[last.name]))
    ]


def _comparisons(
    stages: Sequence[Stage], fits: Sequence[Fit], best: Mapping[str, Weights]
) -> dict[str, list[FoldOutcome]]:
    """Each fold's outcome for the models that the results compare the last stage with, by name."""
    *earlier, last = stages
    compared = {
        stage.settings.compare: _score(stage, fits, best[stage.name])
        for stage in earlier
        if stage.settings.compare
    }
    network, transfer = last.program.architecture, last.transfer
    has_all = transfer and len(transfer.starts[last.name].taken) == len(network.shapes)
    if transfer and has_all and fits[0].task.is_labelled:
        compared |= _before_training(last, transfer, fits)
    return compared


def _before_training(
    stage: Stage, transfer: Transfer, fits: Sequence[Fit]
) -> dict[str, list[FoldOutcome]]:
    """The outcomes of the `train.init_from` network before any training, by name in the results."""
    taken = transfer.weights(stage.name, [fit.fold for fit in fits])
    outcomes, as_saved = _score(stage, fits, stage.program.placement.stack(taken)), []
    for fit, outcome in zip(fits, outcomes, strict=True):
        number, own = transfer.fold_for(fit.fold), [outcome.validation, outcome.test]
        if (calibration := transfer.saved.calibration(number)) is not None:
            own = [calibrated(each, calibration) for each in own]
        card = transfer.saved.card.of_fold(number)
        as_saved.append(replace(outcome, validation=own[0], test=own[1], saved=card))
    refits = fits[0].task.detects and len(fits[0].fold.validation)
    refitted = {"the starting model with refitted thresholds": outcomes} if refits else {}
    return {"the starting model": as_saved, **refitted}


def _score(stage: Stage, fits: Sequence[Fit], weights: Weights) -> list[FoldOutcome]:
    """Outcomes that hold only the probabilities of the held-out windows."""
    width = len(fits[0].index.classes) + len(fits[0].index.types)

    def probabilities(part: str, rows: Sequence[Rows]) -> list[np.ndarray]:
        if not (stage.program.task.is_labelled and any(map(len, rows))):
            return [np.empty((0, width), np.float32) for _ in fits]
        with console.progress(f"Scoring {part} windows", 1) as advance:
            outputs = Validation(fits, stage.program).predict(weights, rows, advance)
        return [np.exp(output[:, :width]) for output in outputs]

    validation = probabilities("validation", [fit.fold.validation for fit in fits])
    test = probabilities("test", [fit.fold.test for fit in fits])
    return [FoldOutcome({}, *pair, stages=[]) for pair in zip(validation, test, strict=True)]
