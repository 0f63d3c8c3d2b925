"""DCRNN of Tang et al. (2022): a recurrent network on a graph of the leads. See docs/dcrnn.md.

    python -m jaxsz.train --config configs/dcrnn.py --config.data.root=CORPUS

It tells the paper's four classes of seizure apart. The variant `:detection` has the paper's
schedule for detection, and `:correlation` its other graph. `:pretrain` first learns without labels,
and `:pretrain_only` does nothing else: see docs/pretraining.md. `:short` has half the units and
bins, clips of 4 s and a few hundred updates at higher rates, for a small corpus on a CPU. Join
variants with a plus, as in `:detection+pretrain`.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown

_VARIANTS = ("distance", "correlation", "detection", "pretrain", "pretrain_only", "short")


def get_config(variant: str = "distance") -> ConfigDict:
    chosen = variant.split("+")
    for name in chosen:
        if name not in _VARIANTS:
            raise unknown("variant", name, _VARIANTS)
    config = base_config()
    config.model.name = "dcrnn"
    # The graph joins leads by their "distance" on the scalp, or by their "correlation" in each
    # clip.
    config.model.graph = "correlation" if "correlation" in chosen else "distance"
    config.model.layers = 2  # The number of recurrent layers.
    config.model.units = 64  # The size of each lead's state in a layer.
    config.model.dropout = 0.5  # The rate of dropout on the last state.

    config.data.rate_hz = 200.0
    config.data.window_s = 12.0  # The paper also has clips of 60 s.
    config.data.shift_s = 12.0
    config.data.one_clip = True
    config.data.labels = "groups4"

    config.augment.mirror = 0.5
    config.augment.gain = 0.2

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=60, patience=5)
    config.train.batch_size = 40
    config.train.class_weights = False
    config.train.select_by = "score"

    config.optimizer.learning_rate = 3e-4
    config.optimizer.schedule = "cosine"
    config.optimizer.clip_norm = 5.0
    config.optimizer.l2 = 5e-4

    config.demo = (
        "data.rate_hz=64",
        "data.window_s=6",
        "data.shift_s=3",
        "model.units=16",
        "train.batch_size=16",
        "optimizer.learning_rate=1e-2",
        "stages.fit.updates=300",
        "stages.fit.validations=6",
        "stages.fit.patience=0",
    )

    if "detection" in chosen:
        config.task = "detection"
        config.data.one_clip = False
        config.data.ictal_rule = "any"
        config.model.dropout = 0.0
        config.train.balance = ("classes",)
        config.stages.fit.epochs = 100.0
        config.optimizer.learning_rate = 1e-4
    if "pretrain" in chosen or "pretrain_only" in chosen:
        _add_pretraining(config)
    if "pretrain_only" in chosen:
        config.train.stages = ("pretrain",)
        config.cv.split = "none"
        config.cv.validation_share = 0.1
    if "short" in chosen:
        _shorten(config)
    return config


def _shorten(config: ConfigDict) -> None:
    config.data.rate_hz = 100.0
    config.data.window_s = 4.0
    config.data.shift_s = 1.0
    config.data.ictal_rule = "code"
    config.model.units = 32
    config.train.batch_size = 32
    config.train.max_validation_windows = 300
    config.optimizer.learning_rate = 1e-3
    config.stages.fit.update(updates=300, validations=6, patience=0.0)
    if "pretrain" in config.stages:
        config.model.forecast_s = 4
        config.stages.pretrain.update(updates=400, validations=4, patience=0.0)
        config.stages.pretrain.learning_rate_scale = 3.0
    config.demo = ()


def _add_pretraining(config: ConfigDict) -> None:
    config.model.pretrain_layers = 3  # In the encoder, and again in the decoder.
    config.model.forecast_s = 12

    config.train.stages = ("pretrain", "fit")
    scale = 5e-4 / config.optimizer.learning_rate
    config.stages.pretrain = stage(
        kind="pretrain", epochs=350, patience=5, learning_rate_scale=scale
    )
    config.stages.fit.start_from = ("pretrain.encoder",)

    config.demo += (
        "model.forecast_s=3",
        "stages.pretrain.learning_rate_scale=1",
        "stages.pretrain.updates=200",
        "stages.pretrain.validations=5",
        "stages.pretrain.patience=0",
    )
