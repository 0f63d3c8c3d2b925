"""Scores of confusion matrices, whose rows are true classes and columns predicted ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsz.scoring.intervals import ratio

Confusion = Float[np.ndarray, "*batch classes classes"]


def confusion_by_patient(
    patient: Int[np.ndarray, "items"],
    label: Int[np.ndarray, "items"],
    predicted: Int[np.ndarray, "items"],
    patients: int,
    classes: int,
) -> Int[np.ndarray, "patients classes classes"]:
    """One confusion matrix for each patient."""
    cell = (patient * classes + label) * classes + predicted
    return np.bincount(cell, minlength=patients * classes**2).reshape(patients, classes, classes)


def class_f1(confusion: Confusion) -> Float[np.ndarray, "*batch classes"]:
    """F1 of each class; NaN for one that is neither present nor predicted.

    Args:
        confusion: Counts, with a row for each true class and a column for each predicted one.
    """
    correct = np.diagonal(confusion, axis1=-2, axis2=-1)
    return ratio(2 * correct, confusion.sum(axis=-1) + confusion.sum(axis=-2))


def weighted_f1(confusion: Confusion) -> Float[np.ndarray, "*batch"]:
    """The classes' F1, weighted by their true counts.

    Args:
        confusion: Counts, with a row for each true class and a column for each predicted one.
    """
    support = confusion.sum(axis=-1)
    return ratio(np.nansum(support * class_f1(confusion), axis=-1), support.sum(axis=-1))


def macro_f1(confusion: Confusion) -> Float[np.ndarray, "*batch"]:
    """The mean F1 of the classes that are present or predicted, as in scikit-learn.

    Args:
        confusion: Counts, with a row for each true class and a column for each predicted one.
    """
    f1 = class_f1(confusion)
    return ratio(np.nansum(f1, axis=-1), np.sum(~np.isnan(f1), axis=-1))


def accuracy(confusion: Confusion) -> Float[np.ndarray, "*batch"]:
    """The share of items on the diagonal.

    Args:
        confusion: Counts, with a row for each true class and a column for each predicted one.
    """
    return ratio(np.trace(confusion, axis1=-2, axis2=-1), confusion.sum(axis=(-2, -1)))


def score_sizes(counts: Float[np.ndarray, "classes"]) -> dict[str, float]:
    """The sample size behind each score, given the number of items of each true class.

    For macro F1 it is the number of items that, in classes of equal size, would make a plain mean
    over the classes equally uncertain.
    """
    present = counts[counts > 0]
    total, even = float(present.sum()), float(ratio(len(present) ** 2, (1 / present).sum()))
    return {"weighted_f1": total, "accuracy": total, "macro_f1": even}


def always(answer: int, confusion: Confusion) -> Confusion:
    """The confusion matrix of a model that predicts class `answer` for every item."""
    constant = np.zeros_like(confusion)
    constant[..., answer] = confusion.sum(axis=-1)
    return constant


def class_table(
    classes: Sequence[str], confusion: Int[np.ndarray, "classes classes"]
) -> list[dict[str, Any]]:
    """Count, precision, recall and F1 of each class."""
    f1 = class_f1(confusion)
    return [
        {
            "name": name,
            "count": int(confusion[index].sum()),
            "precision": float(ratio(confusion[index, index], confusion[:, index].sum())),
            "recall": float(ratio(confusion[index, index], confusion[index].sum())),
            "f1": float(f1[index]),
        }
        for index, name in enumerate(classes)
    ]
