"""From NumPy arrays to a cross-validated detector, its report, and alarms for a new patient.

    python examples/arrays_to_report.py runs/arrays

The signals are made up here, so the scores say nothing about real EEG. Put your own in their place.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxsz
from jaxsz import scoring

CHANNELS = ["Fp1", "F7", "T3", "Fp2", "F8", "T4"]
RATE_HZ = 256
DURATION_S = 120


def make_recording(patient: int) -> dict[str, Any]:
    """Noise in µV, with a rhythm of about 3 Hz at F7 for 30 s."""
    rng = np.random.default_rng(patient)
    time_s = np.arange(DURATION_S * RATE_HZ) / RATE_HZ
    onset_s = int(rng.integers(20, 70))
    ictal = (onset_s <= time_s) & (time_s < onset_s + 30)
    signal = rng.normal(0, 20, (len(CHANNELS), len(time_s)))
    signal[CHANNELS.index("F7")] += 80 * ictal * np.sin(2 * np.pi * rng.uniform(2.5, 4) * time_s)
    return {
        "signal": signal,
        "channels": CHANNELS,
        "rate_hz": RATE_HZ,
        "patient": f"p{patient}",
        "seizures": [(onset_s, onset_s + 30)],
    }


def main(workdir: str, more: Mapping[str, Any] | None = None) -> dict[str, Any]:
    corpus = jaxsz.corpus_from_arrays([make_recording(n) for n in range(8)], synthetic=True)
    settings = {
        "task": "detection",
        "data.montage": "FP1-F7,F7-T3,FP2-F8,F8-T4",
        "cv.folds": 2,
        "train.max_steps": 60,
        "optimizer.learning_rate": 1e-3,
        "detection.min_duration_s": 3.0,
    }
    config = jaxsz.load_config("cnn", {**settings, **(more or {})})
    results = jaxsz.run_experiment(config, workdir, corpus=corpus)
    print("AUROC {value:.2f} ({low:.2f} to {high:.2f})".format_map(results["metrics"]["auroc"]))
    print(f"Report: {workdir}/report.html")

    model, new = jaxsz.load_model(workdir), make_recording(8)
    windows = model.predict(new["signal"], channels=CHANNELS, rate_hz=RATE_HZ)
    grid, rule = model.card.windowing, model.card.rule
    alarms = scoring.find_alarms(
        windows.start_s,
        windows.score,
        model.threshold,
        grid.window_s,
        grid.shift_s,
        DURATION_S,
        rule,
    )
    scores = scoring.score_events(new["seizures"], alarms, DURATION_S)
    print("A new patient: {hits} hit(s), {false_alarms} false alarm(s)".format_map(scores["ovlp"]))
    return scores


if __name__ == "__main__":
    main(sys.argv[1])
