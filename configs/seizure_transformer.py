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
    # The channels of the first convolution. The transformer is 16 times as wide.
    config.model.width = 32
    config.model.blocks = 7  # The number of residual blocks, up to 7.
    config.model.layers = 8  # The number of transformer layers.
    config.model.dropout = 0.1  # The rate of dropout in the residual blocks and the transformer.
    # Each lead is standardised over its whole "recording", or over each "window". Only the latter
    # can stream.
    config.model.standardise = "recording"
    config.model.band_hz = (0.5, 120.0)  # The edges of the band-pass filter.
    # The frequencies of the notch filters. Use 50 for mains of 50 Hz.
    config.model.notches_hz = (1.0, 60.0)

    config.data.rate_hz = 256.0
    config.data.window_s = 60.0
    config.data.shift_s = 15.0  # Between training windows. Scoring lays them end to end.

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=100)
    config.train.class_weights = False
    config.train.folds_at_once = 0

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
