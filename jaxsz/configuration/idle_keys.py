"""The keys that a run would not read, and what happens when the user sets one."""

from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase

from ml_collections import ConfigDict

from jaxsz.configuration.choices import chosen_keys, origin_of
from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.schema import usual_settings
from jaxsz.console import warn
from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.registry import NETWORKS
from jaxsz.tasks import TASKS
from jaxsz.user_code import is_import_path

Networks = Mapping[str, Architecture]
"""The network of each stage that runs, by the stage's name. Empty for a classical model."""
_Rule = tuple[str, str]
"""A cause, and the keys that it leaves unread: patterns, separated by spaces."""

# These bound a run's cost, name a corpus's types, or tune what another key switches on and off. A
# script may set them for all its runs, so they get a warning and no error.
_FOR_ALL_RUNS = """
    cv.folds cv.stratify train.max_steps train.batch_size train.precision train.folds_at_once
    train.max_validation_windows train.frozen_cache_gb train.checkpoint_every_s train.mesh_folds
    train.updates_per_call train.device_data_gb train.mining_windows train.seizure_share
    train.repeatable data.labels
"""
_READ_WITH_LABELS = """
    task data.labels data.one_clip data.ictal_rule data.table data.columns data.seizure_text
    data.marks data.missing_events data.reader cv.stratify cv.from_annotations model.dropout
    model.layers loss.* detection.* report.* train.balance train.seizure_share train.hard_share
    train.mining_windows train.slice_s train.class_weights train.select_by train.calibrate
"""
_READ_BY_CLASSICAL = """
    report.metrics train.calibrate train.class_weights train.data_share train.max_steps
    train.stages train.store_points
"""


def report_idle_keys(config: ConfigDict, networks: Networks, refuse: bool) -> None:
    """Names each key that the user has set and that the run would not read.

    Args:
        refuse: Raise `InputError`, if the config builds on a packaged one. Otherwise only warn, as
            a sweep does, whose overrides reach all its trials alike.
    """
    origin, settings = origin_of(config), flatten(config)
    usual = usual_settings(config.stages) | origin.values
    chosen = {key for key in chosen_keys(config) if usual.get(key, settings[key]) != settings[key]}
    # A saved teacher is usually named beside the settings that trained it.
    tolerated = _FOR_ALL_RUNS + ("stages.* model.*" if config.distill.teacher else "")
    by_cause: dict[str, list[str]] = {}
    for key, cause in idle_keys(config, networks).items():
        if key in chosen:
            if refuse and origin.source and not _matching([key], tolerated):
                raise InputError(f"{cause}, so {key} would change nothing. Leave it out.")
            by_cause.setdefault(cause, []).append(key)
    for cause, keys in by_cause.items():
        warn(f"{cause}, so this run ignores {', '.join(keys)}.")


def idle_keys(config: ConfigDict, networks: Networks) -> dict[str, str]:
    """The keys whose values cannot matter to this run, each with the reason."""
    keys = flatten(config)
    idle: dict[str, str] = {}
    own = _of_networks(config, networks) if networks else _of_classical(config)
    for cause, patterns in [*own, *_of_any_model(config)]:
        idle |= {key: cause for key in _matching(keys, patterns) if key not in idle}
    return idle


def _matching(keys: Collection[str], patterns: str) -> list[str]:
    return [key for key in keys if any(fnmatchcase(key, each) for each in patterns.split())]


def _of_any_model(config: ConfigDict) -> Iterator[_Rule]:
    if not TASKS[config.task].detects:
        events = [f"detection.{key}" for key in config.detection if key != "reset_windows"]
        yield "Without task=detection there are no events", " ".join(events)
        yield "Without task=detection every window is ictal", "data.ictal_rule"
    else:
        yield "A detector reads whole recordings", "data.one_clip"
        if not (config.model.name in NETWORKS and NETWORKS[config.model.name].tells_types):
            yield "This detector tells no types", "data.labels"
    if config.cv.split == "window":
        yield "cv.split=window cuts up recordings, and their events", "detection.authors_variants"
    if config.cv.split != "chronological":
        yield "The split is not chronological", "cv.test_share"
    if config.cv.split in ("official", "chronological", "none"):
        yield f"cv.split={config.cv.split} has one fold", "cv.folds"
    if config.cv.load_split:
        yield "cv.load_split gives the folds", "cv.stratify cv.from_annotations cv.test_share"
    elif config.cv.split in ("window", "chronological"):
        yield f"cv.split={config.cv.split} deals no patients", "cv.stratify"


def _of_classical(config: ConfigDict) -> Iterator[_Rule]:
    name = config.model.name
    neural = _matching(flatten(config), "train.* loss.* optimizer.* schedule.* distill.* report.*")
    unread = [key for key in neural if key not in _READ_BY_CLASSICAL.split()]
    yield f"{name!r} is no network", " ".join(unread)
    yield f"{name!r} is no network", "detection.reset_windows detection.frame_s data.unlabelled"
    if not CLASSICAL[name].steps:
        yield f"{name!r} is fitted in one step", "train.max_steps"


def _of_networks(config: ConfigDict, networks: Networks) -> Iterator[_Rule]:
    train = config.train
    if not any(each.carry_size or each.hop_samples for each in networks.values()):
        yield "The network keeps no state between windows", "detection.reset_windows"
    if not any(each.scores_samples for each in networks.values()):
        yield "The network scores whole windows", "train.window_kinds detection.frame_s"
    if "classes" in train.balance:
        yield "train.balance evens out the classes already", "train.class_weights"
    if "classes" not in train.balance or not TASKS[config.task].detects:
        yield "No batch balances seizures and background", "train.seizure_share"
    if not config.cv.validation_share:
        yield (
            "No windows are held out for validation",
            "train.select_by train.max_validation_windows",
        )
    if not train.hard_share:
        yield "With train.hard_share=0 no background is mined", "train.mining_windows"
    if not any(each.is_pretext for each in networks.values()):
        yield "No stage pre-trains", "data.unlabelled"
    if all(each.is_pretext for each in networks.values()):
        yield "The run only pre-trains", _READ_WITH_LABELS
    yield from _of_stages(config, networks)
    yield from _of_options(config, networks)


def _of_stages(config: ConfigDict, networks: Networks) -> Iterator[_Rule]:
    running = {name: config.stages[name] for name in networks}
    for name in config.train.stages:
        if name not in running:
            yield "distill.teacher gives the teacher", f"stages.{name}.*"
    yield "The last stage is the saved model", f"stages.{config.train.stages[-1]}.compare"
    for name, settings in running.items():
        if settings.updates:
            cause = f"stages.{name}.updates fixes the stage's length"
            yield cause, f"stages.{name}.min_updates stages.{name}.max_updates"
            if settings.validations and not settings.patience:
                yield cause, f"stages.{name}.epochs"
    if all(settings.validations for settings in running.values()):
        yield "Each stage has its number of validations", "train.validations_per_epoch"
    if not any(settings.teacher for settings in running.values()):
        yield "No stage has a teacher", "distill.*"
    elif not config.distill.gamma:
        yield "With distill.gamma=0 the teacher's logits do not count", "distill.temperature"


def _of_options(config: ConfigDict, networks: Networks) -> Iterator[_Rule]:
    trained = built = {each.spec.name for each in networks.values()}
    if not config.distill.teacher:
        built = trained | {config.stages[name].teacher for name in networks} - {""}
    if any(map(is_import_path, built)):
        return  # The user's class may read any of them.
    options = config.model
    if built <= {"cnn", "rnn"}:
        yield "The network has no bilinear pooling", "model.normalisation"
    if built == {"resnet8"}:
        own = " ".join(f"model.{key}" for key in options if key != "name")
        yield "The model's keys describe a teacher that this run does not build", own
    if "seizurenet" in built:
        if options.get("maps") == "ft":
            yield "With model.maps=ft there is no spectral residual", "model.residual_2d"
        if not options.get("sampling"):
            yield "model.sampling is off", "model.f_max_hz model.step_s"
        elif built == {"seizurenet"} and any(options.get("f_max_hz", ())):
            yield "model.f_max_hz gives each member's limit", "features.f_max_hz"
        if "seizurenet" not in trained:
            yield "Beside a student, all members see the same window", "model.step_s"
    if "causal" in built:
        if not options.get("level_weight"):
            yield "With model.level_weight=0 no level is followed", "model.background_s"
        if not options.get("smooth_s"):
            yield "With model.smooth_s=0 nothing is smoothed", "model.smooth_logits"
