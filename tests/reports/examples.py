"""Made-up results for the tests of reports."""

from dataclasses import asdict

import numpy as np

from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.seizure_types import summarise_types
from jaxsz.scoring.thresholds import choose_thresholds
from tests.scoring.examples import noisy_detections, noisy_types


def results(task, folds=3, patients=12, stages=("cnn",)):
    """What `results.json` holds, with real summaries of made-up predictions."""
    names = [f"sub-{index:03}" for index in range(patients)]
    groups = [names[fold % patients :: min(folds, 5)] for fold in range(folds)]
    extra = {}
    if task == "type":
        tests = [noisy_types(group, seed) for seed, group in enumerate(groups)]
        summary = summarise_types(tests, [1] * folds, seed=0)
    else:
        tests = [noisy_detections(group, seed) for seed, group in enumerate(groups)]
        chosen = choose_thresholds(noisy_detections("xyz", 99), AlarmRule())
        summary = summarise_detection(tests, [chosen] * folds, AlarmRule(), 0, True)
        extra = {"thresholds": asdict(chosen)}
    fold_metrics = summary.pop("fold_metrics")
    timing = [{"name": "cnn", "seconds": 80.1, "data_wait_share": None}]
    rng = np.random.default_rng(0)

    def stage(name):
        history = [
            {
                "step": step,
                "train_loss": 10 / (step + 10) if step else None,
                "validation_loss": 10 / (step + 10) + rng.uniform(0.1, 0.2),
                "validation_score": 0.9 - 5 / (step + 10) - rng.uniform(0, 0.05),
            }
            for step in range(0, 100, 10)
        ]
        return {"name": name, "steps": 90, "best_step": 80, "history": history}

    return {
        "format": 1, "model": "hybrid", "task": task, "synthetic": False, "version": "0.1.0",
        "parameters": 1234567, "classes": list(tests[0].classes), "notes": [],
        "protocol": {
            "split": "patient", "folds": folds, "repeats": 1, "seed": 0, "scored_on": "test",
            "description": "Patient-wise cross-validation, which tests on unseen patients.",
        },
        "data": {
            "root": "corpus", "kind": "bids", "leads": ["FP1-F7", "F7-T3"], "rate_hz": 200,
            "window_s": 4.0, "shift_s": 1.0, "patients": patients, "recordings": 24,
            "seizures": 24, "windows": 7128, "warnings": [],
            "skipped": [{"name": "broken.edf", "reason": "It lacks O1.", "seizures": 2}],
        },
        "folds": [
            {
                "repeat": 0, "fold": fold, "test_patients": group, "validation_patients": ["x"],
                "train_patients": sorted(set(names) - set(group)), "metrics": metrics, **extra,
                "windows": {"train": 4000, "validation": 752, "test": 2376},
                "stages": [stage(name) for name in stages],
            }
            for fold, (group, metrics) in enumerate(zip(groups, fold_metrics, strict=True))
        ],
        "validation_score": "weighted_f1" if task == "type" else "auroc",
        "timing": {"total_s": 83.2, "stages": timing},
        "config": {"seed": 0},
        **summary,
    }  # fmt: skip
