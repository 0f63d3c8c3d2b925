"""Choosing among finished trials on validation scores, and testing the others against the best."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.runs.results import read_results
from jaxsz.scoring.intervals import mean_of_defined
from jaxsz.scoring.significance import corrected_t_test, holm, mann_whitney
from jaxsz.sweeps.detectors import event_summary
from jaxsz.sweeps.timing import read_latency
from jaxsz.tasks import PRETRAINING


@dataclass(frozen=True)
class Scores:
    """What a table needs of a finished run."""

    problem: dict[str, Any]
    """What was scored, and how. Runs that differ in it are not compared."""
    metrics: dict[str, Any]
    validation: Float[np.ndarray, "folds"]
    test: Float[np.ndarray, "folds"]
    test_windows: int
    other_windows: int
    folds_digest: str | None
    """Equal if every fold has the same patients, seizures or windows in the same parts."""
    facts: dict[str, Any]

    @classmethod
    def read(cls, run: Path) -> "Scores":
        results, split = read_results(run), run / "split.json"
        if results.get("metrics") == {}:
            raise InputError("It has no scores to compare. Raise cv.validation_share.")
        if results.get("task") == PRETRAINING.name:
            raise InputError(
                "It only pre-trains, so it has no scores to compare. To train a model from it, "
                "name its folder in train.init_from."
            )
        try:
            data = results["config"]["data"]
            folds, metric = results["folds"], results["validation_score"]
            protocol, windows = results["protocol"], [fold["windows"] for fold in folds]
            optional = {"events": event_summary(results), "latency": read_latency(run)}
            return cls(
                problem={
                    **{key: results[key] for key in ("task", "synthetic", "classes")},
                    "metric": metric,
                    "root": results["data"]["root"],
                    # A label map does not change what a detector must find.
                    "labels": data["labels"] if results["task"] == "type" else "corpus",
                    **{key: data[key] for key in ("patients", "without_patients") if data.get(key)},
                    "protocol": {key: protocol[key] for key in protocol if key != "seed"},
                },
                metrics=results["metrics"],
                validation=np.array([fold["validation_score"] for fold in folds], float),
                test=np.array([fold["metrics"][metric] for fold in folds], float),
                test_windows=sum(each["test"] for each in windows),
                other_windows=sum(each["train"] + each["validation"] for each in windows),
                folds_digest=_file_digest(split) if split.exists() else None,
                facts={
                    "parameters": results["parameters"],
                    "windows": results["data"]["windows"],
                    "skipped_recordings": len(results["data"]["skipped"]),
                    "notes": results["notes"],
                    **{name: found for name, found in optional.items() if found},
                },
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{run / 'results.json'} is damaged ({error!r}). Delete it to train again."
            ) from None

    @property
    def validation_score(self) -> float:
        return float(mean_of_defined(self.validation))

    def has_folds_of(self, other: "Scores") -> bool:
        return self.folds_digest is not None and self.folds_digest == other.folds_digest


def best_of(trials: dict[str, Scores]) -> str | None:
    """The first trial with the highest mean validation score. Test scores play no part."""
    scored = [name for name, scores in trials.items() if not np.isnan(scores.validation_score)]
    return max(scored, key=lambda name: trials[name].validation_score, default=None)


def nested_score(trials: Sequence[Scores]) -> float | None:
    """The mean test score if each fold chooses a trial by its own validation score.

    The test score of `best_of` is optimistic, because one fold's validation data are another's test
    data. This score is not. It is None unless several trials all have the same folds.
    """
    validation = np.array([t.validation for t in trials if t.has_folds_of(trials[0])])
    if len(validation) < max(2, len(trials)) or np.isnan(validation).all(axis=0).any():
        return None
    chosen = np.nanargmax(validation, axis=0)
    return float(mean_of_defined([trials[n].test[fold] for fold, n in enumerate(chosen)]))


def against(trial: Scores, best: Scores) -> dict[str, Any]:
    """The Mann-Whitney and paired tests of `trial` against `best`.

    The paired test is None unless both trials have the same folds.
    """
    paired = None
    if trial.has_folds_of(best):
        ratio = (trial.test_windows + best.test_windows) / (
            trial.other_windows + best.other_windows
        )
        paired = corrected_t_test(trial.test, best.test, ratio)._asdict()
    return {"mann_whitney": mann_whitney(trial.test, best.test)._asdict(), "paired": paired}


def adjust(comparisons: Sequence[dict[str, Any]]) -> None:
    """Adds `p_holm` to each test, taking all the comparisons of its kind as one family."""
    for kind in ("mann_whitney", "paired"):
        tests = [each[kind] for each in comparisons if each[kind]]
        for test, p in zip(tests, holm(np.array([t["p"] for t in tests], float)), strict=True):
            test["p_holm"] = p


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
