"""The checks on a config that need neither data nor a network."""

from ml_collections import ConfigDict

from jaxsz.annotations.labels import label_map
from jaxsz.configuration.extensions import EXTENSIONS, check_keywords, keywords_of
from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.schema import only_pretrains, pretraining_stages, stage, usual_settings
from jaxsz.data.balanced import BALANCES
from jaxsz.data.splits import SINGLE_FITS
from jaxsz.errors import InputError, unknown
from jaxsz.kernels.precision import PRECISIONS
from jaxsz.signals.montage import mirror_matrix, montage_leads
from jaxsz.tasks import TASKS
from jaxsz.user_code import is_import_path

_CHOICES = {
    "task": ("type", "detection"),
    "data.missing_events": ("", "seizure-free", "unlabelled"),
    "data.ictal_rule": ("code", "paper", "any"),
    "cv.split": ("patient", "seizure", "window", "official", "chronological", "none"),
    "loss.name": ("cross_entropy",),
    "augment.name": ("",),
    "optimizer.name": ("adam", "adamw", "radam"),
    "train.precision": PRECISIONS,
    "train.select_by": ("loss", "score"),
    "optimizer.schedule": ("constant", "warmup_cosine", "steps", "cosine"),
}
# Last parts of the keys that must be above 0. No other number may be below 0.
_POSITIVE = {
    "batch_size",
    "data_share",
    "epochs",
    "temperature",
    "test_share",
    "folds",
    "frame_s",
    "learning_rate",
    "learning_rate_scale",
    "mining_windows",
    "rate_hz",
    "repeats",
    "sharpness",
    "shift_s",
    "validations_per_epoch",
    "width",
    "window_s",
}
# For these keys, -1 means that the value is fitted or derived.
_AUTOMATIC = {
    f"detection.{name}"
    for name in ("reset_windows", "threshold", "end_threshold", "merge_s", "min_duration_s")
}


def check_config(config: ConfigDict) -> None:
    """Raises `InputError` for the first setting that cannot work."""
    check_complete(config)
    flat = flatten(config)
    check_keywords(config)
    for key, (section, _) in EXTENSIONS.items():
        if is_import_path(flat.get(key)):  # The user's code checks its own arguments.
            for keyword in keywords_of(config, key):
                flat.pop(f"{section}.{keyword}", None)
    for key, choices in _CHOICES.items():
        if flat[key] not in choices and not (key in EXTENSIONS and is_import_path(flat[key])):
            own = ["package.module:function"] if key in EXTENSIONS else []
            raise unknown(key, flat[key], [*filter(None, choices), *own])
    for key, value in flat.items():
        if isinstance(value, int | float):
            if key.split(".")[-1] in _POSITIVE and value <= 0:
                raise InputError(f"{key} must be above 0, not {value}.")
            if value < 0 and not (key in _AUTOMATIC and value == -1):
                automatic = ", or -1" if key in _AUTOMATIC else ""
                raise InputError(f"{key} must be 0 or more{automatic}, not {value}.")
    if config.seed >= 2**31:
        raise InputError(f"seed must be below {2**31}, not {config.seed}.")
    if config.cv.folds < 2 and config.cv.split not in SINGLE_FITS:
        raise InputError("cv.folds must be 2 or more. For a single fit, set cv.split=none.")
    for key in ("cv.validation_share", "cv.test_share"):
        if flat[key] >= 1:
            raise InputError(f"{key} must be below 1, not {flat[key]}.")
    for key in (
        "train.data_share",
        "train.hard_share",
        "augment.gain",
        "augment.mirror",
        "augment.lead_shuffle",
        "augment.lead_dropout",
        "detection.threshold",
        "detection.end_threshold",
    ):
        if flat[key] > 1:
            raise InputError(f"{key} must be 1 at most, not {flat[key]}.")
    if min(config.data.window_s, config.data.shift_s) * config.data.rate_hz < 1:
        raise InputError("data.window_s and data.shift_s must each be at least one sample long.")
    if 0 < config.train.slice_s < config.data.window_s:
        raise InputError("train.slice_s is shorter than data.window_s. Lengthen the slices.")
    if config.train.slice_s and config.data.one_clip and not TASKS[config.task].detects:
        raise InputError("A clip has no windows that follow it. Set train.slice_s=0.")
    if config.augment.time_shift_s >= config.data.window_s:
        raise InputError("augment.time_shift_s must be shorter than data.window_s. Lower it.")
    leads = montage_leads(config.data.montage)
    if config.augment.mirror:
        mirror_matrix(leads)
    label_map(config.data.labels)
    _check_balance(config)
    _check_alarm_rule(config.detection)
    _check_stages(config)
    _check_pretraining(config)
    if not config.cv.validation_share:
        _check_without_validation(config)


def check_complete(config: ConfigDict) -> None:
    """Raises unless the config has every key of `base_config`, and each stage those of `stage`."""
    given, needed = flatten(config), usual_settings(config.get("stages", ()))
    if missing := [key for key in needed if key not in given]:
        raise InputError(
            f"The config lacks {missing[0]}. Start from jaxsz.configuration.schema.base_config(), "
            "and make each stage with that module's stage()."
        )


def _check_alarm_rule(given: ConfigDict) -> None:
    if 0 <= given.threshold < given.end_threshold:
        raise InputError("detection.end_threshold is above detection.threshold. Lower it.")
    is_set = given.false_alarms_per_day or max(given.threshold, given.end_threshold) >= 0
    if is_set and not given.fit_rule:
        raise InputError(
            "detection.false_alarms_per_day, threshold and end_threshold need "
            "detection.fit_rule=True."
        )


def _check_without_validation(config: ConfigDict) -> None:
    """Names at once every setting that needs validation data."""
    needs = {}
    if patient := [name for name in config.train.stages if config.stages[name].patience]:
        needs["stopping early"] = " and ".join(f"stages.{name}.patience=0" for name in patient)
    if config.train.calibrate:
        needs["calibration"] = "train.calibrate=false"
    if TASKS[config.task].detects and config.detection.threshold < 0:
        needs["fitting the alarm rule"] = "detection.threshold, for example to 0.5"
    if TASKS[config.task].detects and config.detection.false_alarms_per_day:
        needs["a target for false alarms"] = "detection.false_alarms_per_day=0"
    if needs:
        raise InputError(
            f"cv.validation_share=0 leaves no validation data for {' or for '.join(needs)}. "
            f"Raise it, or set {' and '.join(needs.values())}."
        )


def _check_balance(config: ConfigDict) -> None:
    train = config.train
    for name in train.balance:
        if name not in BALANCES:
            raise unknown("entry of train.balance", name, BALANCES)
    if not 0 < train.seizure_share < 1:
        raise InputError(f"train.seizure_share must be between 0 and 1, not {train.seizure_share}.")
    if len(train.window_kinds) != 3 or min(train.window_kinds) <= 0:
        raise InputError(f"train.window_kinds must be 3 numbers above 0, not {train.window_kinds}.")
    if train.hard_share and not TASKS[config.task].detects:
        raise InputError("train.hard_share mines background, so it needs task=detection.")
    if train.hard_share and not train.balance:
        raise InputError(
            "train.hard_share needs balanced batches. Set train.balance=classes,patients,corpora."
        )


def _check_stages(config: ConfigDict) -> None:
    names = config.train.stages
    if len(set(names)) < len(names):
        raise InputError(f"train.stages must name each stage once, not {names}.")
    for position, name in enumerate(names):
        if name not in config.stages:
            raise unknown("stage", name, config.stages)
        for key in config.stages[name]:
            if key not in stage():
                raise unknown(f"setting in stages.{name}", key, stage())
        floor, cap = config.stages[name].min_updates, config.stages[name].max_updates
        if floor > cap > 0:
            raise InputError(
                f"stages.{name}.min_updates, {floor}, is above its max_updates, {cap}. Change one, "
                f"or set the length itself with stages.{name}.updates."
            )
        for source in config.stages[name].start_from:
            if source.partition(".")[0] not in names[:position]:
                raise InputError(
                    f"stages.{name}.start_from has {source!r}, which does not run before it. "
                    "Remove it there, or add its stage to train.stages."
                )
    if config.train.freeze_encoder and not config.train.init_from:
        raise InputError(
            "train.freeze_encoder needs train.init_from, or it would keep random weights. To "
            "freeze what an earlier stage trained, set a stage's `freeze`."
        )
    if not (config.distill.beta or config.distill.gamma):
        raise InputError("With distill.beta and distill.gamma both 0, nothing trains. Raise one.")
    if config.distill.teacher and not any(config.stages[name].teacher for name in names):
        raise InputError(
            "distill.teacher is set, but no stage has a teacher. Use configs/distill.py."
        )


def _check_pretraining(config: ConfigDict) -> None:
    names, kinds = pretraining_stages(config), ("supervised", "pretrain")
    for name in config.train.stages:
        if (kind := config.stages[name].kind) not in kinds:
            raise unknown(f"stages.{name}.kind", kind, kinds)
        for key in ("freeze", "teacher", "compare") if name in names else ():
            if config.stages[name][key]:
                raise InputError(f"Stage {name!r} pre-trains, so it takes no stages.{name}.{key}.")
    if not only_pretrains(config):
        return
    if len(names) < len(config.train.stages):
        raise InputError("The last of train.stages pre-trains. Put it before those with labels.")
    if config.data.unlabelled:
        raise InputError(
            "A run that only pre-trains reads all of data.root as unlabelled. Name the folder "
            "there, or several with commas, and leave out data.unlabelled."
        )
    if config.cv.split != "none" or config.cv.repeats > 1 or config.cv.load_split:
        raise InputError(
            "A run that only pre-trains is one fit, with nothing to test. Set cv.split=none, and "
            "leave out cv.repeats and cv.load_split."
        )
