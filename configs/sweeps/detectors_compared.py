"""DCRNN, SeizureTransformer, Lee et al.'s best detector and the causal model on the same folds.

    jaxsz sweep --config detectors_compared --config.data.root=CORPUS --workdir DIR

Each has its own windows and schedule, and all read the same leads. `:short` gives each 300 updates
with settings of our own, for a small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.errors import unknown
from jaxsz.sweeps.schema import base_sweep

_SHARED = {
    "data.montage": "banana18",
    "cv.folds": 5,
    "cv.stratify": True,
    "cv.from_annotations": True,
}
_TRIALS: dict[str, list[dict[str, object]]] = {
    "default": [
        {"config": "dcrnn:detection"},
        {"config": "seizure_transformer"},
        {"config": "detector:cnn2d_lstm"},
        {"config": "causal"},
    ],
    "short": [
        {"config": "dcrnn:detection+short"},
        {"config": "seizure_transformer:small"},
        {"config": "detector:short"},
        {"config": "causal", "train.max_steps": 300},
    ],
}


def get_config(variant: str = "default") -> ConfigDict:
    if variant not in _TRIALS:
        raise unknown("variant", variant, _TRIALS)
    sweep = base_sweep()
    sweep.description = "Four detectors on the same folds, leads, alarm fitting and scorers."
    sweep.trials = [trial | _SHARED for trial in _TRIALS[variant]]
    sweep.measure_latency = True
    return sweep
