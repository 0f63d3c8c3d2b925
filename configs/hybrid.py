"""The hybrid bilinear network of Liu et al. (2020): a CNN and a ConvLSTM, pooled bilinearly.

    python -m jaxsz.train --config configs/hybrid.py --config.data.root=CORPUS

The schedule is the paper's, and the folds hold out whole patients. The variant `:paper` has the
paper's folds, which share seizures between training and test and so say little about new patients.
`:short` has fewer epochs at a higher learning rate, for small corpora on a CPU. `:detection` tells
seizure from background in new patients: see docs/bilinear.md.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown


def get_config(variant: str = "patient") -> ConfigDict:
    config = base_config()
    config.model.name = "hybrid"
    # What follows the bilinear pooling: "batch_norm", or "sqrt_l2" for a signed square root and
    # scaling to unit length.
    config.model.normalisation = "batch_norm"

    config.train.stages = ("cnn", "rnn", "head", "finetune")
    config.stages.cnn = stage(network="cnn", epochs=200, patience=10)
    config.stages.rnn = stage(network="rnn", epochs=200, patience=10)
    config.stages.head = stage(
        start_from=("cnn.cnn", "rnn.convlstm"), freeze=True, epochs=50, patience=10
    )
    config.stages.finetune = stage(start_from=("head",), epochs=100, patience=10)

    config.demo = (
        "optimizer.learning_rate=1e-3",
        "stages.cnn.epochs=8",
        "stages.rnn.epochs=0.75",
        "stages.head.epochs=3",
        "stages.finetune.epochs=0.25",
        "stages.finetune.learning_rate_scale=0.1",
    )

    if variant == "paper":
        config.seed = 19
        config.cv.split = "window"
        config.cv.folds = 5
        config.train.max_validation_windows = 0
    elif variant == "short":
        config.optimizer.learning_rate = 1e-3
        config.stages.finetune.learning_rate_scale = 0.1
        for name, epochs in {"cnn": 25, "rnn": 2, "head": 12, "finetune": 1}.items():
            config.stages[name].epochs = epochs
    elif variant == "detection":
        _for_detection(config)
    elif variant != "patient":
        raise unknown("variant", variant, ["patient", "paper", "short", "detection"])
    return config


def _for_detection(config: ConfigDict) -> None:
    config.task = "detection"
    config.data.montage = "banana18"
    # The same 256 samples and so the same network, but long enough to show a rhythm.
    config.data.rate_hz = 64.0
    config.data.window_s = 4.0

    # The leads are channels, so in a fixed order they teach where each training patient seizes.
    config.augment.lead_shuffle = 1.0
    config.augment.gain_db = 3.0
    config.augment.tilt_db = 3.0

    config.train.balance = ("classes",)
    config.train.class_weights = False
    config.train.select_by = "score"
    config.train.folds_at_once = 0
    config.optimizer.learning_rate = 1e-3
    config.optimizer.schedule = "steps"

    # Fine-tuning lowered the validation score, so the extractors stay frozen.
    config.train.stages = ("cnn", "rnn", "head")
    config.stages.cnn.update(epochs=5.0, max_updates=10_000, validations=5)
    config.stages.rnn.update(epochs=1.0, max_updates=2_000, validations=2)
    config.stages.head.update(epochs=2.0, max_updates=4_000, validations=4)
    config.stages.head.learning_rate_scale = 0.1
    config.demo = (
        "stages.cnn.max_updates=300",
        "stages.rnn.max_updates=40",
        "stages.head.max_updates=80",
    )
