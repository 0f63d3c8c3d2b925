"""DCRNN, SeizureTransformer, Lee et al.'s best detector and the causal model on the same folds.

    jaxsz sweep --config detectors_compared --config.data.root=CORPUS --workdir DIR

Each has its own windows and schedule, and all read the same leads. `:short` gives each 300 updates
with settings of our own, for a small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.errors import unknown
from jaxsz.sweeps.schema import base_sweep, grid

_SHARED = {
    "data.montage": "banana18",
    "cv.folds": 5,
    "cv.stratify": True,
    "cv.from_annotations": True,
}
_CONFIGS = {
    "default": ["dcrnn:detection", "seizure_transformer", "detector:cnn2d_lstm", "causal"],
    "short": ["dcrnn:detection+short", "seizure_transformer:small", "detector:short", "causal"],
}


def get_config(variant: str = "default") -> ConfigDict:
    if variant not in _CONFIGS:
        raise unknown("variant", variant, _CONFIGS)
    budget = {"train.max_steps": 300} if variant == "short" else {}
    sweep = base_sweep()
    sweep.description = "Four detectors on the same folds, leads, alarm fitting and scorers."
    sweep.trials = grid({"config": _CONFIGS[variant], **_SHARED, **budget})
    sweep.measure_latency = True
    return sweep
