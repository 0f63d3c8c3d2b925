"""The checks on a config that need its networks, but no data."""

from collections.abc import Iterable, Sequence

import jax
from ml_collections import ConfigDict

from jaxsz.configuration.idle_keys import report_idle_keys
from jaxsz.configuration.loading import read_config
from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.schema import base_config, pretraining_stages
from jaxsz.configuration.specs import network_spec, windowing_of
from jaxsz.console import warn
from jaxsz.errors import InputError, unknown
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL, check_classical
from jaxsz.models.registry import NETWORKS, PRETEXTS, pretext_of, registered
from jaxsz.models.user_checks import check_shapes, check_windows_independent
from jaxsz.models.user_network import own_options
from jaxsz.runs.transfer import check_source
from jaxsz.tasks import TASKS
from jaxsz.training.extra_metrics import check_metrics
from jaxsz.training.own_parts import check_own_parts
from jaxsz.training.stages import other_network, outline_stages
from jaxsz.user_code import is_import_path, keyword_defaults, resolve


def check_model(config: ConfigDict, refuse_idle: bool = False) -> Architecture | None:
    """Finds mistakes in the model's settings before any data is read.

    A key that is set and would change nothing gets a warning, or with `refuse_idle` an error.
    Returns the last stage's network for a placeholder number of classes, or None for a classical
    model.
    """
    check_metrics(config)
    is_users = is_import_path(config.model.name)
    # More than two, so that a user's type model with a fixed pair of logits is found out here.
    spec = network_spec(config, classes=5 if is_users and not TASKS[config.task].detects else 2)
    if spec.name in CLASSICAL:
        _check_own_keys(config, [f"baseline:{spec.name}"])
        check_classical(spec)
        if any(config.augment.values()):
            raise InputError(f"{spec.name!r} is fitted to fixed features. Leave `augment` at 0.")
        if config.train.init_from:
            raise InputError(
                f"{spec.name!r} is no network, so it cannot start from saved weights. "
                "Leave out train.init_from."
            )
        if jax.process_count() > 1:
            raise InputError(f"{spec.name!r} is fitted by one process. Start only one.")
        report_idle_keys(config, {}, refuse_idle)
        return None
    if spec.name and spec.name not in NETWORKS and not is_users:
        raise unknown("model", spec.name, [*NETWORKS, *CLASSICAL])
    stages = [config.stages[name] for name in config.train.stages]
    others = [name for stage in stages for name in (stage.network, stage.teacher) if name]
    pretrained = [config.stages[name].network or spec.name for name in pretraining_stages(config)]
    named = spec.name, *others, *map(pretext_of, pretrained)
    _check_own_keys(config, {registered(name).config for name in named})
    if registered(spec.name).tells_types and not TASKS[config.task].detects:
        raise InputError(
            f"Model {spec.name!r} detects seizures as it types them. Set task=detection."
        )
    by_stage = outline_stages(config, spec)
    *_, last = outlines = by_stage.values()
    networks = {each.architecture.spec.name: each.architecture for each in outlines}
    for name in filter(is_import_path, dict.fromkeys([*networks, *others])):
        if name in networks or not config.distill.teacher:
            network = networks.get(name) or other_network(spec, name)
            check_shapes(network)
            check_windows_independent(network)
    if any(network.scores_samples for network in networks.values()):
        _check_sample_scores(config, list(networks.values()))
    if config.train.init_from:
        check_source(config, [each.architecture for each in outlines])
    report_idle_keys(config, {name: x.architecture for name, x in by_stage.items()}, refuse_idle)
    windowing_of(config, last.architecture)
    check_own_parts(config, last.architecture)
    return last.architecture


def _check_sample_scores(config: ConfigDict, networks: Sequence[Architecture]) -> None:
    """Refuses what cannot work with a label and a score for each sample."""
    subject = f"Model {config.model.name!r} scores every sample"
    stages = [config.stages[name] for name in config.train.stages]
    if len({(x.scores_samples, x.reads_standardised) for x in networks}) > 1:
        raise InputError("Only some stages' networks score every sample. Train them apart.")
    if any(stage.teacher for stage in stages):
        raise InputError(f"{subject}, and cannot be distilled. Leave out the stage's teacher.")
    if not TASKS[config.task].detects:
        raise InputError(f"{subject} as seizure or background. Set task=detection.")
    if config.cv.split == "window":
        raise InputError(f"{subject} of long windows. Set cv.split to patient or seizure.")
    causes = {
        "train.balance": "and train.window_kinds makes up its batches",
        "train.slice_s": "and keeps no state from one window to the next",
        "data.ictal_rule": "and each sample has a label of its own",
        "augment.time_shift_s": "and the labels would not move with the signal",
    }
    if networks[0].reads_standardised:
        in_uv = (f"augment.{name}" for name in ("noise_uv", "hum_uv", "alpha_uv", "patterns"))
        causes |= dict.fromkeys(in_uv, "of standardised leads, which are not in µV")
    usual = base_config()
    for key, cause in causes.items():
        if config[key] != usual[key]:
            raise InputError(f"{subject} {cause}. Leave out {key}.")


def _check_own_keys(config: ConfigDict, sources: Iterable[str]) -> None:
    """Refuses unknown keys under `model` and `features`, which would silently do nothing.

    The keys of another network get only a warning, since overriding `model.name` leaves them.
    """
    own = _model_keys(map(read_config, sources))
    if is_import_path(config.model.name):
        code = resolve(config.model.name, "model.name")
        own += [f"model.{key}" for key in keyword_defaults(code, 2)]
        own += [f"model.{key}" for key in own_options(code, config.model.to_dict())]
        own += [f"features.{key}" for key in config.features]  # It may read `spec.features`.
    if foreign := [key for key in _model_keys([config]) if key not in own]:
        anyones = _model_keys(read_config(entry.config) for entry in (NETWORKS | PRETEXTS).values())
        if wrong := [key for key in foreign if key not in anyones]:
            raise unknown("config key", wrong[0], own)
        warn(f"These are for other models, so this run ignores {', '.join(foreign)}.")


def _model_keys(configs: Iterable[ConfigDict]) -> list[str]:
    keys = {key for config in configs for key in flatten(config)}
    return sorted(key for key in keys if key.startswith(("model.", "features.")))
