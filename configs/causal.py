"""The recommended model: a small causal detector that reads any set of leads.

    python -m jaxsz.train --config configs/causal.py --config.data.root=CORPUS,OTHER_CORPUS

It gives the seizure probability, a score for each lead and, where the training data have types,
the type. Each recording contributes the leads of `data.montage` that it can supply. The
variant `:starter` is the recipe of the detector that comes with the package.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config()
    config.task = "detection"
    config.model.name = "causal"
    config.model.width = 32  # The hidden units of the network that scores each lead.
    # Near 0, the leads' scores are pooled as their mean. Large values approach their maximum.
    config.model.sharpness = 3.0
    # The time constant of the running mean of the outputs. 0 turns it off.
    config.model.smooth_s = 6.0
    # If true, that mean is of logits, and otherwise of probabilities.
    config.model.smooth_logits = True
    # How much a lead's size, compared with its own past, adds to its logit. 0 turns that off.
    config.model.level_weight = 1.25
    config.model.background_s = 120.0  # The length of the past that a lead's size is compared with.
    # The groups of features to compute. "bands", "shape" and "rhythm" also exist, and the bands
    # depend on the amplifier.
    config.features.groups = ("shared", "sharp", "repeats", "waveform", "focus")
    # Add to each lead's features how they differ from the mean of all leads.
    config.features.relative = True

    config.data.montage = "banana18"
    config.data.rate_hz = 128.0
    config.data.window_s = 4.0
    config.data.shift_s = 1.0
    config.detection.reset_windows = 0
    config.cv.folds = 5
    config.cv.stratify = True

    config.augment.lead_dropout = 0.2
    config.augment.patterns = 0.1

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=3, min_updates=300, max_updates=10_000, validations=8)
    config.train.balance = ("classes", "patients", "corpora")
    config.train.hard_share = 0.25
    config.train.select_by = "score"
    config.train.calibrate = True

    config.optimizer.learning_rate = 1e-3
    config.optimizer.schedule = "warmup_cosine"
    config.optimizer.l2 = 1e-2

    if variant == "starter":
        config.data.labels = "seizure=*"  # Too few of its patients have types to learn them.
        config.train.calibrate = False  # A fold has too few validation patients for it.
    elif variant != "default":
        raise unknown("variant", variant, ["default", "starter"])
    return config
