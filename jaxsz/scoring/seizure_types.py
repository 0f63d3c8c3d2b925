"""The summary of a seizure-type classifier, by window and by seizure."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsz.pairs import key_pairs, pair_keys
from jaxsz.scoring.confusion import (
    accuracy,
    always,
    class_table,
    confusion_by_patient,
    macro_f1,
    score_sizes,
    weighted_f1,
)
from jaxsz.scoring.intervals import Bootstrap, patients_of, times_tested
from jaxsz.scoring.predictions import Predictions


def summarise_types(
    tests: Sequence[Predictions], majority: Sequence[int], seed: int
) -> dict[str, Any]:
    """Scores each fold's predictions. `majority` is the commonest class each was trained on.

    `metrics` are means over folds. The tables and matrices pool the folds.
    """
    classes = tests[0].classes
    bootstrap = Bootstrap(tests, seed)
    folds = []
    pooled: dict[str, dict[str, Any]] = defaultdict(lambda: defaultdict(int))
    for fold, (test, answer) in enumerate(zip(tests, majority, strict=True)):
        names, patient = patients_of(test)
        scores: dict[str, np.ndarray] = {}
        for unit, prefix, (recording, label, predicted) in (
            ("window", "", (test.recording, test.label, test.probabilities.argmax(axis=1))),
            ("seizure", "seizure_", vote(test)),
        ):
            counts = confusion_by_patient(
                patient[recording], label, predicted, len(names), len(classes)
            )
            for name, matrix in zip(names, counts, strict=True):
                pooled[unit][name] += matrix
            totals = bootstrap.totals(fold, counts)
            scores |= {
                f"{prefix}weighted_f1": weighted_f1(totals),
                f"{prefix}macro_f1": macro_f1(totals),
                f"{prefix}accuracy": accuracy(totals),
                f"majority_{prefix}weighted_f1": weighted_f1(always(answer, totals)),
                f"majority_{prefix}macro_f1": macro_f1(always(answer, totals)),
            }
        folds.append(scores)
    confusion = {unit: np.sum([*matrices.values()], axis=0) for unit, matrices in pooled.items()}
    seizures = confusion["seizure"].sum(axis=1)
    sizes = score_sizes(confusion["window"].sum(axis=1) / times_tested(tests))
    by_seizure = score_sizes(seizures * _seizure_count(tests) / max(1, seizures.sum()))
    sizes |= {f"seizure_{name}": size for name, size in by_seizure.items()}
    return bootstrap.summarise(folds, sizes=sizes) | {
        "confusion": {unit: matrix.tolist() for unit, matrix in confusion.items()},
        "per_class": {unit: class_table(classes, matrix) for unit, matrix in confusion.items()},
        "per_patient": [
            {
                "patient": name,
                "types": [classes[index] for index in np.flatnonzero(windows.sum(axis=1))],
                "windows": int(windows.sum()),
                "accuracy": float(accuracy(windows)),
                "seizures": int(pooled["seizure"][name].sum()),
                "seizure_accuracy": float(accuracy(pooled["seizure"][name])),
            }
            for name, windows in sorted(pooled["window"].items())
        ],
    }


def vote(predictions: Predictions) -> tuple[Int[np.ndarray, "seizures"], ...]:
    """Each seizure's recording, class, and the class that most of its windows were given.

    A tie goes to the tied class with the highest mean probability.
    """
    ictal = predictions.seizure >= 0
    recording = predictions.recording[ictal]
    _, first, seizure = np.unique(
        pair_keys(recording, predictions.seizure[ictal]), return_index=True, return_inverse=True
    )
    probabilities = predictions.probabilities[ictal]
    winner = probabilities.argmax(axis=1)
    votes = np.zeros((len(first), len(predictions.classes)))
    mass = np.zeros_like(votes)
    for index, column in enumerate(probabilities.T):
        votes[:, index] = np.bincount(seizure[winner == index], minlength=len(first))
        mass[:, index] = np.bincount(seizure, column, minlength=len(first))
    tied = votes == votes.max(axis=1, keepdims=True)
    return recording[first], predictions.label[ictal][first], np.where(tied, mass, -1).argmax(1)


def _seizure_count(tests: Sequence[Predictions]) -> int:
    """Each counts once, although repeats, and the folds of a split by window, vote on it again."""
    return len(
        {
            (test.references[recording].name, seizure)
            for test in tests
            for recording, seizure in key_pairs(
                np.unique(pair_keys(test.recording, test.seizure)[test.seizure >= 0])
            )
        }
    )
