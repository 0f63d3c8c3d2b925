"""The 50 windows, overlaps and frequency limits of Roy et al. (2020), by method and classifier.

    jaxsz sweep --config roy_grid --config.data.root=CORPUS --workdir DIR

The variant is `patient`, for 3 patient-wise folds, or `seizure`, for 5 seizure-wise ones. The k-NN
trials keep their scores but not their training features, which would take hundreds of GB on TUSZ.
"""

from ml_collections import ConfigDict

from jaxsz.sweeps.schema import base_sweep, benchmark_protocol, grid


def get_config(split: str = "patient") -> ConfigDict:
    windows_s = [(w, w * (1 - overlap)) for w in (1, 2, 4, 8, 16) for overlap in (0.5, 0.75)]
    points = {
        ("data.window_s", "data.shift_s"): windows_s,
        "features.f_max_hz": [12, 24, 48, 64, 96],
        "train.store_points": False,
        **benchmark_protocol(split),
    }
    classical = {
        "config": [f"baseline:{name}" for name in ("knn", "sgd", "xgboost", "adaboost")],
        "features.name": ["fft_magnitudes", "fft_correlations"],
    }
    sweep = base_sweep()
    sweep.description = "The 50-point grid by method and classifier (Roy et al. 2020)."
    sweep.trials = grid({**classical, **points}) + grid({"config": "baseline:resnet50", **points})
    return sweep
