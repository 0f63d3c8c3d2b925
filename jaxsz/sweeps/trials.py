"""From a sweep file to its trials, each with a checked config and a name."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz.configuration.extensions import as_names
from jaxsz.configuration.loading import load_config, run_file, split_source
from jaxsz.configuration.overrides import flatten
from jaxsz.console import warn
from jaxsz.errors import InputError, unknown
from jaxsz.runs.settings import FREE_KEYS
from jaxsz.sweeps.schema import base_sweep
from jaxsz.user_code import short_name

FOLDER = "configs/sweeps"


@dataclass(frozen=True)
class Trial:
    """One point of the grid."""

    name: str
    """The name depends on the config alone, so it stays the same however the grid grows."""
    config: ConfigDict
    settings: dict[str, Any]
    """Its values of the keys that vary in the sweep."""

    @property
    def label(self) -> str:
        """The name with the varied settings, for messages."""
        return f"{self.name} ({_listed(self.settings)})" if self.settings else self.name


@dataclass(frozen=True)
class Sweep:
    """An expanded sweep file. `schema.base_sweep` explains the fields."""

    name: str
    description: str
    trials: dict[str, Trial]
    varied: list[str]
    trials_at_once: int
    compare_within: tuple[str, ...]
    measure_latency: bool


def load_sweep(source: str | Path, overrides: Mapping[str, str] | None = None) -> Sweep:
    """Expands `FILE[:VARIANT]`. The overrides apply to every trial, and win over the grid."""
    path, file = run_file(source, FOLDER)
    _check(file, path)
    found: dict[str, tuple[ConfigDict, dict[str, Any]]] = {}
    for point in file.trials:
        config = _config_of(point, overrides or {}, path)
        settings = {"config": point["config"], **flatten(config)}
        found.setdefault(trial_name(config), (config, settings))
    if repeated := len(file.trials) - len(found):
        warn(f"{repeated} of {len(file.trials)} trials have the settings of another, and run once.")

    keys = list(dict.fromkeys(key for point in file.trials for key in point))
    if absent := [key for key in file.compare_within if key not in keys]:
        raise InputError(f"{path}: {unknown('key in compare_within', absent[0], keys)}")
    varied = [key for key in keys if len({flat.get(key) for _, flat in found.values()}) > 1]
    trials = {
        name: Trial(name, config, {key: flat[key] for key in varied if key in flat})
        for name, (config, flat) in found.items()
    }
    name = ":".join(filter(None, [path.stem, split_source(source)[1]]))
    most, within = file.trials_at_once, file.compare_within
    return Sweep(name, file.description, trials, varied, most, within, file.measure_latency)


def trial_name(config: ConfigDict) -> str:
    """The model's name, and a digest of every setting that changes what a run computes."""
    settings = sorted(item for item in flatten(config).items() if item[0] not in FREE_KEYS)
    model = short_name(config.model.name)
    return f"{model if model.isidentifier() else 'trial'}-{digest(settings)}"


def digest(value: object) -> str:
    """A short name for a value that has a stable `repr`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:10]


def as_text(value: object) -> str:
    """A setting as it is written on the command line."""
    if isinstance(value, tuple | list):
        return ",".join(map(as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _check(file: ConfigDict, path: Path) -> None:
    known = base_sweep()
    if any(key not in file for key in known):
        raise InputError(
            f"{path} is not a sweep. Start from jaxsz.sweeps.schema.base_sweep(), or run a single "
            "experiment with `jaxsz train`."
        )
    if extra := [key for key in file if key not in known]:
        raise InputError(f"{path}: {unknown('sweep key', extra[0], known)}")
    if file.trials_at_once < 1:
        raise InputError(f"{path}: trials_at_once must be 1 or more, not {file.trials_at_once}.")
    if not file.trials:
        raise InputError(f"{path} has no trials. Set `trials` to a `grid`.")
    for point in file.trials:
        if not isinstance(point, Mapping) or not isinstance(point.get("config"), str):
            raise InputError(
                f'{path}: the trial {point} names no config. Add one, as in "config": "hybrid".'
            )


def _config_of(point: Mapping[str, Any], overrides: Mapping[str, str], path: Path) -> ConfigDict:
    settings = {str(key): as_text(value) for key, value in as_names(point).items()}
    source = settings.pop("config")
    if (path.parent / split_source(source)[0]).is_file():
        source = str(path.parent / source)
    try:
        return load_config(source, {**settings, **overrides})
    except InputError as error:
        raise InputError(f"{path}, trial {_listed(point)}: {error}") from None


def _listed(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={as_text(value)}" for key, value in settings.items())
