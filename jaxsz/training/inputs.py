"""From a config to its corpus, windows and folds."""

import os
from pathlib import Path

import jax
from ml_collections import ConfigDict

from jaxsz.configuration.loading import read_config
from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.schema import base_config
from jaxsz.console import say, warn
from jaxsz.corpora.joined import join_corpora
from jaxsz.corpora.labels import label_map
from jaxsz.corpora.recording import Corpus
from jaxsz.corpora.registry import open_corpus
from jaxsz.corpora.synthetic import builtin_corpus
from jaxsz.data.cache import prepare
from jaxsz.data.split_files import SavedSplit
from jaxsz.data.splits import Fold, make_folds
from jaxsz.data.windows import WindowIndex, index_windows, with_types
from jaxsz.errors import InputError, unknown
from jaxsz.inference.specs import network_spec, windowing_of
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL, check_classical
from jaxsz.models.registry import NETWORKS, registered

_CLASSICAL_KEYS = ("train.calibrate", "train.class_weights", "train.data_share", "train.max_steps")


def build_index(config: ConfigDict, corpus: Corpus, network: Architecture | None) -> WindowIndex:
    """Prepares the signals and labels their windows."""
    data = config.data
    cache = Path(data.cache) if data.cache else None
    any_leads = bool(network and network.any_leads)
    signals = prepare(
        corpus, data.montage, data.rate_hz, folder=cache, strict=data.strict, any_leads=any_leads
    )
    windowing = windowing_of(config, network)
    index = index_windows(signals, windowing, config.task, label_map(data.labels))
    for warning in index.warnings:
        warn(warning)
    tells_types = network and registered(network.spec.name).tells_types
    return with_types(index, label_map(data.labels)) if tells_types else index


def check_model(config: ConfigDict) -> Architecture | None:
    """Finds mistakes in the model's settings before any data is read. Outlines a network."""
    spec = network_spec(config, classes=2)
    if spec.name in CLASSICAL:
        _check_own_keys(config, f"baseline:{spec.name}")
        check_classical(spec)
        if any(config.augment.values()):
            raise InputError(f"{spec.name!r} is fitted to fixed features. Leave `augment` at 0.")
        if jax.process_count() > 1:
            raise InputError(f"{spec.name!r} is fitted by one process. Start only one.")
        _warn_of_idle_settings(config)
        return None
    if spec.name not in NETWORKS:
        raise unknown("model", spec.name, [*NETWORKS, *CLASSICAL])
    _check_own_keys(config, registered(spec.name).config)
    if registered(spec.name).tells_types and config.task != "detection":
        raise InputError(
            f"Model {spec.name!r} detects seizures as it types them. Set task=detection."
        )
    network = Architecture(spec)
    windowing_of(config, network)
    return network


def _check_own_keys(config: ConfigDict, own: str) -> None:
    """A file can add keys under `model` and `features`, where a misspelt one would do nothing.

    Those of any other network pass, as stages and teachers can mix networks.
    """
    sections = ("model.", "features.")
    keys = [key for key in flatten(config) if key.startswith(sections)]
    for source in [own, *(entry.config for entry in NETWORKS.values())]:
        known = flatten(read_config(source))
        if not (keys := [key for key in keys if key not in known]):
            return
    choices = [key for key in flatten(read_config(own)) if key.startswith(sections)]
    raise unknown("config key", keys[0], choices)


def _warn_of_idle_settings(config: ConfigDict) -> None:
    """No error, because a sweep's overrides reach its networks and classical models alike."""
    given = flatten(config)
    idle = [
        key
        for key, default in flatten(base_config()).items()
        if key.startswith(("train.", "optimizer.", "distill.", "report."))
        and key not in _CLASSICAL_KEYS
        and given[key] != default
    ]
    if idle:
        warn(f"{config.model.name!r} is no network, and ignores {', '.join(idle)}.")


def folds_of(config: ConfigDict, index: WindowIndex) -> list[Fold]:
    """The folds that the config loads or asks for."""
    cv = config.cv
    if cv.load_split:
        return SavedSplit.read(Path(cv.load_split)).apply(index, cv.split, cv.folds, cv.repeats)
    return make_folds(index, cv.split, cv.folds, cv.repeats, cv.validation_share, config.seed)


def open_data(config: ConfigDict) -> Corpus:
    """The corpora at `data.root` as one, or the synthetic one."""
    data = config.data
    if not data.root:
        schedule = (
            f", with a short schedule and small settings ({', '.join(config.demo)})"
            if config.demo
            else ""
        )
        say(
            f"data.root is not set: using the built-in synthetic corpus{schedule}. "
            "Its scores say nothing about real EEG."
        )
    roots = [data.root] if isinstance(data.root, str) else data.root
    if len(roots) > 1 and (data.table or data.seizure_text):
        raise InputError(
            "data.table and data.seizure_text need a single data.root. To join your own data "
            "with other corpora, put its table of seizures in its folder."
        )
    if len(roots) > 1 and (absent := [root for root in roots if not os.path.lexists(root)]):
        raise InputError(
            f"data.root was read as a list of {len(roots)} folders, and {absent[0]} does not "
            "exist. Check the path."
        )
    own = {"table": data.table, "seizure_text": data.seizure_text}
    return join_corpora([open_corpus(root or builtin_corpus(), **own) for root in roots])
