"""What the classical models have in common: they are fitted to plain arrays, and run from them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsz.console import Advance

Features = Float[np.ndarray, "rows features"]
Probabilities = Float[np.ndarray, "rows classes"]
Arrays = Mapping[str, np.ndarray]
Options = Mapping[str, Any]
Classifier = Callable[[Features], Probabilities]

BLOCK_VALUES = 2**24
"""The most feature values that are taken from disk at a time."""


@dataclass(frozen=True)
class TrainingSet:
    """One fold's training windows, as rows of a matrix that may lie on disk."""

    matrix: Float[np.ndarray, "windows features"]
    rows: Int[np.ndarray, "rows"]
    labels: Int[np.ndarray, "rows"]
    """Class numbers from 0. Every class occurs."""
    class_weights: Float[np.ndarray, "classes"]
    """Scaled to a mean of 1 over the rows, so that weighting does not change a penalty's
    strength."""
    seed: int

    def whole(self) -> Features:
        """All the rows, in memory."""
        return self.matrix[self.rows]

    def blocks(
        self, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[Features, Int[np.ndarray, "rows"]]]:
        """Features and labels, a block at a time. With `rng`, rows are dealt to them at random."""
        order = rng.permutation(len(self.rows)) if rng else np.arange(len(self.rows))
        count = math.ceil(len(order) * self.matrix.shape[1] / BLOCK_VALUES)
        for block in map(np.sort, np.array_split(order, count)):
            yield self.matrix[self.rows[block]], self.labels[block]


class Estimator(NamedTuple):
    """One kind of classical model."""

    fit: Callable[[TrainingSet, Options, Advance], Arrays]
    """Fits the model, and reports each finished share of the work to its last argument."""
    restore: Callable[[Arrays, Options, int, int], Classifier]
    """Builds a classifier from the arrays, the options and the numbers of features and classes.
    Raises `ValueError` if the arrays do not fit."""
    options: Mapping[str, float]
    """The least value of each option. An `int` means that the option must be a whole number."""
    steps: str | None
    """The option that `train.max_steps` caps."""
    fitting_bytes: int = 0
    """Memory for each feature of each training window, while a fold is fitted."""
    stored_bytes: int = 0
    """Disk for each feature of each window that any fold trains on, in the saved model."""
    counts_windows: str | None = None
    """The option that may not exceed the number of a fold's training windows."""


def numbers(arrays: Arrays, name: str, *shape: int | None) -> np.ndarray:
    """A stored array of finite floats. `None` stands for any length."""
    array = shaped(arrays, name, *shape)
    if array.dtype.kind != "f" or not np.isfinite([array.min(), array.max()]).all():
        raise ValueError(f"{name!r} does not hold finite numbers")
    return array


def indices(arrays: Arrays, name: str, *shape: int | None, below: int) -> np.ndarray:
    """A stored array of whole numbers from 0. `None` stands for any length."""
    array = shaped(arrays, name, *shape)
    if array.dtype.kind not in "iu" or array.min() < 0 or int(array.max()) >= below:
        raise ValueError(f"{name!r} does not hold whole numbers from 0 to {below - 1}")
    return array


def shaped(arrays: Arrays, name: str, *shape: int | None) -> np.ndarray:
    """A stored array that is not empty. `None` stands for any length."""
    if name not in arrays:
        raise ValueError(f"{name!r} is missing")
    array = arrays[name]
    fits = all(wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=False))
    if array.ndim != len(shape) or not fits or not array.size:
        raise ValueError(f"{name!r} has the wrong shape, {array.shape}")
    return array
