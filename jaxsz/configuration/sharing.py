"""Which configs can train together, as one compiled program under `vmap`."""

from ml_collections import ConfigDict

from jaxsz.configuration.overrides import flatten

# The train step takes these as arguments, or they never reach the device.
_PER_RUN = {
    "demo",
    "seed",
    "optimizer.learning_rate",
    "optimizer.clip_norm",
    "optimizer.l2",
    "distill.alpha",
    "distill.beta",
    "distill.gamma",
    "distill.temperature",
    "train.calibrate",
    "train.class_weights",
    "train.select_by",
    "detection.smooth_s",
    "detection.fit_rule",
    "detection.false_alarms_per_day",
    "detection.threshold",
    "detection.end_threshold",
    "detection.merge_s",
    "detection.min_duration_s",
}


def program_key(config: ConfigDict) -> str:
    """Equal for configs that differ only in their seeds and numeric hyperparameters."""
    shared = {
        key: value
        for key, value in flatten(config).items()
        if key not in _PER_RUN and not key.endswith(".learning_rate_scale")
    }
    shared["trains its teacher"] = config.distill.alpha > 0
    if config.distill.teacher and not config.cv.load_split:
        shared["seed"] = config.seed  # It decides the folds, which a saved teacher must match.
    return repr(sorted(shared.items()))
