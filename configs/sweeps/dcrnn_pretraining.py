"""DCRNN as a detector, with and without pre-training, over three seeds.

    jaxsz sweep --config dcrnn_pretraining --config.data.root=CORPUS --workdir DIR

Each seed gives both the same folds. `:short` has half the units and bins, clips of 4 s and a few
hundred updates at higher rates, for a small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.errors import unknown
from jaxsz.sweeps.schema import base_sweep, grid

_SHORT = {
    "data.montage": "banana18",
    "data.rate_hz": 100.0,
    "data.window_s": 4.0,
    "data.shift_s": 1.0,
    "data.ictal_rule": "code",
    "model.units": 32,
    "train.max_validation_windows": 300,
    "train.batch_size": 32,
    "optimizer.learning_rate": 1e-3,
    "stages.fit.updates": 300,
    "stages.fit.validations": 6,
    "stages.fit.patience": 0.0,
}
_SHORT_PRETRAINING = {
    "model.forecast_s": 4,
    "stages.pretrain.learning_rate_scale": 3.0,
    "stages.pretrain.updates": 400,
    "stages.pretrain.validations": 4,
    "stages.pretrain.patience": 0.0,
}


def get_config(variant: str = "default") -> ConfigDict:
    if variant not in ("default", "short"):
        raise unknown("variant", variant, ["default", "short"])
    shared, own = (_SHORT, _SHORT_PRETRAINING) if variant == "short" else ({}, {})
    sweep = base_sweep()
    sweep.description = "DCRNN's detection with and without pre-training (Tang et al. 2022)."
    sweep.trials = grid({"config": "dcrnn:detection", "seed": range(3), **shared})
    sweep.trials += grid({"config": "dcrnn:detection+pretrain", "seed": range(3), **shared, **own})
    sweep.trials_at_once = 3
    return sweep
