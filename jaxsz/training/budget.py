"""The updates and the disk that runs will take, worked out before they train."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jaxsz.configuration.specs import network_spec
from jaxsz.console import say
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.disk import Need, check_space, size_of
from jaxsz.kernels.mesh import stack_size
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.classical.features import feature_count
from jaxsz.runs.results import is_finished
from jaxsz.training.classical import check_fold_sizes
from jaxsz.training.fits import Fit
from jaxsz.training.stages import Stage

_ELSEWHERE = "Free some space, or choose a folder on a larger disk with --workdir."
_FEWER_FEATURES = "A higher data.shift_s or a lower features.f_max_hz gives fewer features."
_NO_POINTS = "With train.store_points=false the run keeps its scores, but no model to load."
# A checkpoint in training holds the weights, Adam's two moments and the best weights. The last
# one stays until the next is complete.
_COPIES_IN_TRAINING = 2 * 4
# For each fold's part of the report, the results and the logs, and for a small classical model.
_SMALL_FILES_BYTES = 1e6
_PROBABILITY_BYTES = len("0.01234567,")
_NUMBERS_BYTES = len("0,0,,,100.25,101.25,,,")
_ROW_AND_LABEL_BYTES = 16


def check_budget(
    workdirs: Sequence[Path],
    runs: Sequence[Sequence[Fit]],
    stages: Sequence[Stage],
    checkpoints: Path,
) -> None:
    """Prints the updates and the disk space that the unfinished runs of a stack still need.

    Args:
        workdirs: Each run's folder.
        runs: Each run's fits.
        stages: Empty for a classical model.
        checkpoints: The folder that the runs share.

    Raises:
        InputError: If a file system has too little room, or a fold does not suit a classical model.
    """
    if all(map(is_finished, workdirs)):
        return
    config, index = runs[0][0].config, runs[0][0].index
    folds = [[fit.fold for fit in fits] for fits in runs]
    sizes = [
        weight_bytes(filter(None, [s.program.architecture, s.program.teacher])) for s in stages
    ]
    saved = weight_bytes(stage.program.architecture for stage in stages[-1:])
    needs = working_needs(config, index, folds, sizes, checkpoints)
    for workdir, fits, own in zip(workdirs, runs, folds, strict=True):
        needs += output_needs(fits[0].config, index, own, saved, workdir)
    if stages:
        each = ", ".join(f"{stage.plan.steps:,} in stage {stage.name}" for stage in stages)
        by_stage = f" ({each})" if len(stages) > 1 else ""
        say(
            f"Each of {len(folds[0])} fold(s) takes up to "
            f"{sum(stage.plan.steps for stage in stages):,} updates{by_stage}, "
            f"{stack_size(len(folds[0]), config.train.folds_at_once)} fold(s) at a time."
        )
    for line in check_space(needs):
        say(line)
    if not stages:
        check_fold_sizes(network_spec(config, len(index.classes)), runs[0])


def weight_bytes(networks: Iterable[Architecture]) -> int:
    """The size of one fold's weights and running statistics."""
    return sum(x.size * x.dtype.itemsize for network in networks for x in network.shapes.values())


def working_needs(
    config: ConfigDict,
    index: WindowIndex,
    runs: Sequence[Sequence[Fold]],
    stage_bytes: Sequence[int],
    checkpoints: Path,
) -> list[Need]:
    """The peak disk space of runs that train together, less what `checkpoints` holds already.

    `stage_bytes` is the size of the weights that each stage trains in one fold.
    """
    needs, folds = [], [fold for own in runs for fold in own]
    if estimator := CLASSICAL.get(config.model.name):
        size = sum(4 * len(index.classes) * (len(f.validation) + len(f.test)) for f in folds)
        if estimator.stored_bytes:
            size += _ROW_AND_LABEL_BYTES * sum(len(fold.train) for fold in folds)
        if estimator.stored_bytes or len(list(checkpoints.glob("*/*.npz"))) < len(folds):
            features = 4 * len(index) * _width(config, index)
            needs.append(Need("features", checkpoints, features, _FEWER_FEATURES))
    else:
        at_once = stack_size(len(runs[0]), config.train.folds_at_once)
        stacks = math.ceil(len(runs[0]) / at_once)
        each = stacks * sum(stage_bytes) + (_COPIES_IN_TRAINING - 1) * max(stage_bytes)
        size = len(runs) * at_once * each
    return [*needs, Need("checkpoints", checkpoints, size - size_of(checkpoints), _ELSEWHERE)]


def output_needs(
    config: ConfigDict, index: WindowIndex, folds: Sequence[Fold], fold_bytes: int, workdir: Path
) -> list[Need]:
    """The disk space of a finished run's files.

    `fold_bytes` is the size of one fold's network, or 0 for a classical model. A file that is there
    already counts too, as it stays until its replacement is complete.
    """
    model = Need("model", workdir, len(folds) * fold_bytes, _ELSEWHERE)
    if (estimator := CLASSICAL.get(config.model.name)) and estimator.stored_bytes:
        model = replace(model, size=_ROW_AND_LABEL_BYTES * sum(len(f.train) for f in folds))
        if config.train.store_points:
            used = np.zeros(len(index), bool)
            for fold in folds:
                used[fold.train] = True
            points = estimator.stored_bytes * _width(config, index) * int(used.sum())
            points -= size_of(workdir / "model")  # The old points are deleted first.
            model = replace(model, size=model.size + max(0, points), remedy=_NO_POINTS)

    recordings = index.signals.recordings
    names = np.array([len(f"{r.name}{r.patient}".encode(errors="replace")) for r in recordings])
    classes = np.array([len(name) for name in index.classes])
    predictions = 0
    for fold in folds:
        rows = fold.scored
        predictions += names[index.recording[rows]].sum() + 2 * classes[index.label[rows]].sum()
        predictions += len(rows) * (_NUMBERS_BYTES + _PROBABILITY_BYTES * len(classes))
    other = _SMALL_FILES_BYTES * len(folds)
    if config.cv.split == "window":  # split.json then names each window, and lists it in each fold.
        other += names[index.recording].sum() + len(index) * (20 + 12 * len(folds))
    return [
        model,
        Need("predictions", workdir, int(predictions), _ELSEWHERE),
        Need("other files", workdir, other, _ELSEWHERE),
    ]


def _width(config: ConfigDict, index: WindowIndex) -> int:
    return feature_count(network_spec(config, len(index.classes)))
