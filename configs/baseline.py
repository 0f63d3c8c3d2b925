"""The seizure-type benchmark of Roy et al. (2020): four classical models and a ResNet50.

    python -m jaxsz.train --config configs/baseline.py:xgboost --config.data.root=CORPUS

The variant is knn, sgd, xgboost, adaboost or resnet50. Each starts at its best published
patient-wise grid point for method 1. The classifiers' settings are ours: see docs/baselines.md.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown

_OPTIONS: dict[str, dict[str, object]] = {
    "knn": {"neighbours": 5},
    "sgd": {"epochs": 20, "l2": 1e-4},
    "xgboost": {
        "rounds": 100,
        "depth": 6,
        "shrinkage": 0.3,
        "l2": 1.0,
        "min_child_weight": 1.0,
        "bins": 256,
    },
    "adaboost": {"rounds": 50, "shrinkage": 1.0},
    "resnet50": {"image_size": 224, "width": 64, "blocks": (3, 4, 6, 3)},
}
# AdaBoost has no published grid, and takes the cheapest of the others' limits.
_F_MAX_HZ = {"knn": 48.0, "sgd": 96.0, "xgboost": 96.0, "adaboost": 24.0, "resnet50": 24.0}
_DEMOS = {
    "xgboost": ("data.shift_s=1", "features.f_max_hz=24", "model.rounds=30", "model.bins=32"),
    "adaboost": ("data.shift_s=1",),
    "resnet50": (
        "model.image_size=32",
        "model.width=8",
        "model.blocks=1,1,1,1",
        "train.max_steps=300",
    ),
}


def get_config(name: str = "xgboost") -> ConfigDict:
    if name not in _OPTIONS:
        raise unknown("baseline", name, _OPTIONS)
    config = base_config()
    config.data.montage = "tcp20"
    config.data.window_s = 1.0
    config.data.shift_s = 0.25

    config.model.update({"name": name, **_OPTIONS[name]})
    config.features.f_max_hz = _F_MAX_HZ[name]  # The highest frequency in the features.
    config.train.class_weights = False
    config.demo = _DEMOS.get(name, ())

    if name == "resnet50":
        config.train.stages = ("fit",)
        config.stages.fit = stage(epochs=400)
        config.train.batch_size = 50
        config.train.folds_at_once = 0
        config.optimizer.learning_rate = 1e-3
        config.optimizer.schedule = "steps"
        config.optimizer.l2 = 5e-4
    else:
        # "fft_magnitudes" is the paper's method 1, and "fft_correlations" its method 2.
        config.features.name = "fft_magnitudes"
    return config
