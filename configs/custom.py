"""The base for your own network, which `model.name` gives as package.module:Class.

    python -m jaxsz.train --config custom --config.model.name=mine:Mine --config.data.root=CORPUS

The class's keyword arguments become `model.*` keys. It detects seizures, and with `task=type` it
tells their types. See docs/your-model.md.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage


def get_config() -> ConfigDict:
    config = base_config()
    config.task = "detection"

    config.data.montage = "banana18"
    config.data.rate_hz = 128.0
    config.data.window_s = 4.0
    config.data.shift_s = 1.0

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=30, patience=5)
    config.train.validations_per_epoch = 2

    config.optimizer.learning_rate = 1e-3
    config.optimizer.clip_norm = 5.0

    config.demo = ("train.max_steps=100", "optimizer.learning_rate=3e-3")
    return config
