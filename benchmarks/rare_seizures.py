"""Compares recipes for rare seizures on a long synthetic corpus, on held-out patients.

    python benchmarks/rare_seizures.py --workdir runs/rare

It trains the causal model on the same folds with shuffled windows, with balanced batches, and with
balanced batches and mining. Events are scored by any overlap, at the thresholds that each fold
fitted to its validation patients. Finished runs in `--workdir` are read, not trained again.
"""

import argparse
import csv
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz import load_config, run_experiment
from jaxsz.allocator import keep_freed_memory
from jaxsz.corpora.synthetic import write_long_corpus

# Each key that a recipe changes is set here, so that the config's own choice plays no part.
SHUFFLED = {
    "train.balance": "",
    "train.class_weights": True,
    "train.hard_share": 0.0,
    "stages.fit.epochs": 3,
    "stages.fit.updates": 0,
    "stages.fit.min_updates": 0,
    "stages.fit.max_updates": 0,
    "stages.fit.validations": 0,
}
# Small enough for a CPU.
SHARED = {"cv.stratify": True, "train.max_validation_windows": 2000, "train.mining_windows": 4096}
# A bare threshold, so that no fitted alarm rule hides what training changes.
SHARED |= {"detection.fit_rule": False, "detection.merge_s": 0.0, "detection.min_duration_s": 0.0}


def recipes(updates: int) -> dict[str, dict[str, Any]]:
    """The settings of each recipe."""
    balanced = {"train.balance": "classes,patients,corpora", "stages.fit.updates": updates}
    return {
        "shuffled": SHUFFLED,
        "balanced": SHUFFLED | balanced,
        "mined": SHUFFLED | balanced | {"train.hard_share": 0.25},
    }


def measure(run: Path, results: dict[str, Any]) -> dict[str, str]:
    """A run's line. The delay and the AUPRC are means over folds, and the rest is pooled."""
    events, metrics = results["events"]["methods"]["ovlp"], results["metrics"]
    with (run / "predictions.csv").open(newline="") as file:
        rows = [(float(r["p_seizure"]), r["label"] == "seizure") for r in csv.DictReader(file)]
    probability, ictal = np.mean(rows, axis=0)
    delay_s = metrics["event_delay_s"]["value"]
    return {
        "Updates": f"{results['folds'][0]['stages'][-1]['steps']:,}",
        "Seizures found": f"{events['hits']:.0f} of {events['hits'] + events['misses']:.0f}",
        "False alarms a day": f"{events['false_alarms_per_24h']:.0f}",
        "Delay": "none found" if delay_s is None else f"{delay_s:.1f} s",
        "Window AUPRC": f"{metrics['auprc']['value']:.2f}",
        "Mean probability": f"{probability:.2%}",
        "Ictal windows": f"{ictal:.2%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workdir", type=Path, required=True)
    parser.add_argument("--patients", type=int, default=24)
    parser.add_argument("--hours", type=int, default=1, help="for each patient")
    parser.add_argument("--folds", type=int, default=2)
    parser.add_argument("--updates", type=int, default=600, help="of the balanced recipes")
    parser.add_argument("--seed", type=int, default=0, help="of the folds and the training")
    options = parser.parse_args()
    keep_freed_memory()

    folder = options.workdir / f"{options.patients}x{options.hours}h"
    if not (corpus := folder / "corpus").exists():
        shutil.rmtree(partial := folder / "corpus.partial", ignore_errors=True)
        write_long_corpus(partial, patients=options.patients, hours=options.hours)
        partial.rename(corpus)
    shared = SHARED | {"data.root": corpus, "cv.folds": options.folds, "seed": options.seed}
    lines = []
    for name, settings in recipes(options.updates).items():
        run = folder / f"{name}-seed-{options.seed}"
        results = run_experiment(load_config("causal", shared | settings), run)
        lines.append({"Recipe (synthetic EEG)": name} | measure(run, results))
    for cells in (lines[0], ["---"] * len(lines[0]), *(line.values() for line in lines)):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
