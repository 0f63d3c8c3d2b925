"""The 15 real-time detectors of Lee et al. (2022), with their sampler, optimiser and schedule.

    python -m jaxsz.train --config configs/detector.py:cnn2d_lstm --config.data.root=CORPUS

The variant is the detector's name. `features.name` is its extractor: raw, sincnet, stft, bands,
lfcc or downsampled. The paper's other montage is `lee_unipolar19`. `:short` is `cnn2d_lstm` with
settings of our own, for a small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown
from jaxsz.models.detectors import DETECTORS


def get_config(name: str = "cnn2d_lstm") -> ConfigDict:
    if name == "short":
        return _short()
    if name not in DETECTORS:
        raise unknown("detector", name, [*DETECTORS, "short"])
    config = base_config()
    config.task = "detection"
    config.model.name = name
    config.features.name = "sincnet" if name == "tdnn_lstm" else "raw"  # The feature extractor.
    if name == "chrononet":
        config.model.scramble = False  # Reshape where a transpose is meant, as the authors do.

    config.data.montage = "lee_bipolar20"
    config.data.rate_hz = 200.0
    config.data.window_s = 4.0
    config.data.shift_s = 1.0

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=8)
    config.train.slice_s = 30.0
    config.train.class_weights = False
    config.train.select_by = "score"
    config.train.validations_per_epoch = 10
    config.train.folds_at_once = 0

    config.optimizer.learning_rate = 1e-3
    config.optimizer.schedule = "warmup_cosine"
    config.optimizer.clip_norm = 5.0
    config.optimizer.l2 = 1e-6

    config.demo = ("train.max_steps=104", "train.validations_per_epoch=1")
    return config


def _short() -> ConfigDict:
    config = get_config("cnn2d_lstm")
    config.features.name = "bands"
    config.data.montage = "banana18"
    config.cv.folds = 5

    config.train.slice_s = 0.0
    config.train.batch_size = 16
    config.train.max_steps = 300
    config.train.validations_per_epoch = 1
    config.train.max_validation_windows = 150
    config.optimizer.learning_rate = 2.5e-4

    config.augment.gain_db = 3.0
    config.augment.tilt_db = 4.0
    config.augment.hum_uv = 10.0
    return config
