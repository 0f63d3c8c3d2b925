"""SeizureTransformer (Wu et al. 2025), which reads a minute and scores each of its samples.

    python -m jaxsz.train --config configs/seizure_transformer.py --config.data.root=CORPUS

`:published_rule` holds the alarm rule at the authors' values instead of fitting it. `:small` is a
narrow and shallow network with settings of our own, for a small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown

_SMALL = {
    "model.width": 4,
    "model.blocks": 2,
    "model.layers": 1,
    "data.rate_hz": 64.0,
    "data.window_s": 30.0,
    "data.shift_s": 5.0,
    "train.batch_size": 16,
    "optimizer.learning_rate": 1e-2,
    "stages.fit.updates": 300,
    "stages.fit.validations": 6,
}


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config()
    config.task = "detection"
    config.model.name = "seizure_transformer"
    config.model.width = 32  # Of the first convolution. The transformer is 16 times as wide.
    config.model.blocks = 7  # Residual blocks.
    config.model.layers = 8  # Of the transformer.
    config.model.dropout = 0.1
    config.model.standardise = "recording"  # Or "window", which `stream` needs.
    config.model.band_hz = (0.5, 120.0)
    config.model.notches_hz = (1.0, 60.0)

    config.data.rate_hz = 256.0
    config.data.window_s = 60.0
    config.data.shift_s = 15.0  # Between training windows. Scoring lays them end to end.

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=100)
    config.train.class_weights = False
    config.train.folds_at_once = 1

    config.optimizer.name = "radam"
    config.optimizer.learning_rate = 1e-4
    config.optimizer.l2 = 2e-5

    if variant == "published_rule":
        config.detection.threshold = config.detection.end_threshold = 0.8
        config.detection.merge_s = 0.0
        config.detection.min_duration_s = 2.0
    if variant == "small":
        config.update_from_flattened_dict(_SMALL)
    elif variant in ("default", "published_rule"):
        config.demo = tuple(f"{key}={value}" for key, value in _SMALL.items())
    else:
        raise unknown("variant", variant, ["default", "published_rule", "small"])
    return config
