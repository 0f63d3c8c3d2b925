"""Fitting a classical model to each fold, from one matrix of features on disk."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxsz.console import progress, say, warn
from jaxsz.data.windows import WindowIndex
from jaxsz.disk import Need, check_space
from jaxsz.errors import InputError
from jaxsz.inference.classical import BATCH_SIZE, FORMAT, ClassicalFolds
from jaxsz.inference.points import lacks_points, without_points
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.classical.estimator import Features, TrainingSet
from jaxsz.models.classical.features import feature_count, feature_rows
from jaxsz.models.network import NetworkSpec
from jaxsz.storage import make_folder, read_arrays, write_arrays
from jaxsz.training.fits import Fit, FoldOutcome

_SCORED_AT_ONCE = 2048
_SMALLER = "Raise data.shift_s or lower features.f_max_hz"


def fit_folds(spec: NetworkSpec, fits: Sequence[Fit], folder: Path) -> Iterator[FoldOutcome]:
    """Fits every fold, except those that `folder` already holds."""
    check_fold_sizes(spec, fits)
    make_folder(folder, "Choose another run folder.")
    matrix = functools.cache(lambda: _feature_matrix(spec, fits[0].index, folder))
    for number, fit in enumerate(fits, 1):
        path, title = folder / f"{fit.name}.npz", f"[fold {number} of {len(fits)}] {spec.name}"
        if path.exists():
            say(f"{title}: already fitted.")
            yield _read(path, spec, matrix)
            continue
        width = matrix().shape[1]
        say(f"{title}: {len(fit.fold.train):,} training windows of {width:,} features.")
        outcome = _score(spec, fit, matrix(), _fit(spec, fit, matrix(), title), title)
        held_out = {"validation": outcome.validation, "test": outcome.test}
        write_arrays(path, without_points(outcome.weights) | held_out)
        yield outcome


def check_fold_sizes(spec: NetworkSpec, fits: Sequence[Fit]) -> None:
    """Raises `InputError` if a fold is too small for the model, or too large for the memory."""
    estimator, windows = CLASSICAL[spec.name], [len(fit.fold.train) for fit in fits]
    if (option := estimator.counts_windows) and spec.options[option] > min(windows):
        raise InputError(
            f"model.{option} is {spec.options[option]}, but a fold has only {min(windows)} "
            "training windows. Lower it."
        )
    width = feature_count(spec)
    needed = width * estimator.fitting_bytes * max(windows)
    if needed > (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise InputError(
            f"The model {spec.name!r} needs {needed / 1e9:.1f} GB of memory for a fold "
            f"of {max(windows):,} windows × {width:,} features, and this machine "
            f"has {memory / 1e9:.1f} GB. {_SMALLER}, or use 'sgd', which reads them in blocks."
        )


def _feature_matrix(spec: NetworkSpec, index: WindowIndex, folder: Path) -> Features:
    """Every window's features, mapped from an unnamed file, so that a killed run leaves none."""
    shape = len(index), feature_count(spec)
    remedy = f"{_SMALLER}, or put the run on a larger disk."
    check_space([Need("features", folder, 4 * shape[0] * shape[1], remedy)])
    with (
        tempfile.TemporaryFile(dir=folder) as file,
        progress("Computing features", len(index)) as advance,
    ):
        # Use the batch size of inference, because other rounding can change the branch of a tree.
        for first in range(0, len(index), BATCH_SIZE):
            rows = np.arange(first, first + BATCH_SIZE).clip(max=len(index) - 1)
            features = feature_rows(spec, index.read(rows))[: len(index) - first]
            file.write(features.tobytes())
            advance(len(features))
        file.flush()
        return np.asarray(np.memmap(file, np.float32, "r", shape=shape))


def _fit(spec: NetworkSpec, fit: Fit, matrix: Features, title: str) -> dict[str, np.ndarray]:
    estimator, options, rows = CLASSICAL[spec.name], dict(spec.options), fit.fold.train
    if estimator.steps and fit.config.train.max_steps:
        options[estimator.steps] = min(options[estimator.steps], fit.config.train.max_steps)
    classes, labels = np.unique(fit.index.label[rows], return_inverse=True)
    arrays = {"format": np.array(FORMAT), "classes": classes}
    if len(classes) == 1:
        warn(f"{fit.name} trains on {fit.index.classes[classes[0]]!r} alone, and predicts it.")
        return arrays
    weights = fit.class_weights[classes]
    seed = int(np.random.SeedSequence(fit.seed("fit")).generate_state(1)[0])
    data = TrainingSet(matrix, rows, labels, weights / weights[labels].mean(), seed)
    with progress(title, 1) as advance:
        return {**arrays, **estimator.fit(data, options, advance)}


def _score(
    spec: NetworkSpec, fit: Fit, matrix: Features, weights: dict[str, np.ndarray], title: str
) -> FoldOutcome:
    folds = ClassicalFolds(spec, [weights])
    rows = np.concatenate([fit.fold.validation, fit.fold.test])
    probabilities = np.empty((len(rows), spec.classes), np.float32)
    with progress(f"{title}, scoring held-out windows", len(rows)) as advance:
        for first in range(0, len(rows), _SCORED_AT_ONCE):
            block = slice(first, first + _SCORED_AT_ONCE)
            probabilities[block] = folds.classify(matrix[rows[block]])
            advance(len(rows[block]))
    validation, test = np.split(probabilities, [len(fit.fold.validation)])
    return FoldOutcome(weights, validation, test, stages=[])


def _read(path: Path, spec: NetworkSpec, matrix: Callable[[], Features]) -> FoldOutcome:
    remedy = "Delete it to fit that fold again."
    weights = read_arrays(path, remedy)
    if lacks_points(weights):
        weights["points"] = matrix()
    try:
        validation, test = weights.pop("validation"), weights.pop("test")
        ClassicalFolds(spec, [weights])  # Checks their version and shapes.
    except (InputError, KeyError) as error:
        raise InputError(f"Cannot resume from {path} ({error}). {remedy}") from None
    return FoldOutcome(weights, validation, test, stages=[])
