"""Which of a config's values the user set, and which came with jaxsz.

Only the user's values must agree with a run that resumes, are reported if they would change
nothing, and outlast the settings for the synthetic corpus.
"""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ml_collections import ConfigDict

from jaxsz.configuration.overrides import apply_overrides, flatten
from jaxsz.errors import InputError


@dataclass
class Origin:
    """Where a config began."""

    source: str = ""
    """The packaged `NAME[:VARIANT]` that it builds on, if any."""
    values: dict[str, Any] = field(default_factory=dict)
    """Its settings before the user changed any, by dotted key."""
    before_demo: dict[str, tuple[Any, bool]] = field(default_factory=dict)
    """The value that each demo setting replaced, and whether the user had set it."""


class Config(ConfigDict):
    """A config, or a section of one, that notes which of its keys are assigned to."""

    _assigned: set[str]
    _origin: Origin

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self.__dict__.update(_assigned=set(), _origin=Origin())
        super().__init__(*arguments, **keywords)

    def __setitem__(self, key: str, value: Any) -> None:
        # A plain `ConfigDict` may take the place of a section.
        is_section = isinstance(value, ConfigDict) and isinstance(self.get(key), Config)
        with self.ignore_type() if is_section else contextlib.nullcontext():
            super().__setitem__(key, value)
        self._assigned.add(key)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.update(_assigned=set(state["_assigned"]), _origin=state["_origin"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConfigDict) and ConfigDict.__eq__(other, self)


def as_packaged(config: ConfigDict, source: str = "") -> ConfigDict:
    """A copy of `config` in which the user has set nothing."""
    return _rebuilt(config, set(), Origin(source, flatten(config)))


def tracked(config: ConfigDict) -> ConfigDict:
    """A copy of `config` in which the sections that the user made note assignments too."""
    return _rebuilt(config, chosen_keys(config), origin_of(config))


def origin_of(config: ConfigDict) -> Origin:
    """Where `config` began. A plain `ConfigDict` has an empty origin."""
    return config._origin if isinstance(config, Config) else Origin()


def chosen_keys(config: ConfigDict) -> set[str]:
    """The dotted keys that the user has assigned to. In a plain `ConfigDict`, that is all."""
    chosen = set()
    for name, value in config.items():
        if not isinstance(config, Config) or name in config._assigned:
            chosen |= set(flatten({name: value}))
        elif isinstance(value, ConfigDict):
            chosen |= {f"{name}.{key}" for key in chosen_keys(value)}
    return chosen


def set_defaults(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Sets dotted keys as `apply_overrides` does, but not as the user's choice."""
    apply_overrides(config, values)
    for key in values:
        path, _, name = key.rpartition(".")
        if isinstance(section := config[path] if path else config, Config):
            section._assigned.discard(name)


def apply_demo(config: ConfigDict, entries: tuple[str, ...]) -> None:
    """Applies these "key=value" settings for the synthetic corpus, and lists them in `demo`."""
    origin, chosen = origin_of(config), chosen_keys(config)
    settings = dict(entry.partition("=")[::2] for entry in entries)
    before = flatten(config)
    set_defaults(config, settings)
    origin.before_demo = {key: (before[key], key in chosen) for key in settings}
    config.demo = entries


def without_demo(config: ConfigDict) -> ConfigDict:
    """A copy of `config` with its demo settings undone. Later assignments are kept."""
    config = copy.deepcopy(config)
    origin, chosen, settings = origin_of(config), chosen_keys(config), flatten(config)
    for key, value in (entry.partition("=")[::2] for entry in config.demo):
        if key not in origin.before_demo and str(settings.get(key)) == value:
            raise InputError(
                f"{key} holds its value for the synthetic corpus, and the config was rebuilt, "
                "so the other is lost. Load it with load_config(..., demo=False)."
            )
    for key, (value, was_chosen) in origin.before_demo.items():
        if key not in chosen:
            (apply_overrides if was_chosen else set_defaults)(config, {key: value})
    config.demo, origin.before_demo = (), {}
    return config


def _rebuilt(config: ConfigDict, chosen: set[str], origin: Origin, prefix: str = "") -> Config:
    result = Config()
    for key, value in config.items(preserve_field_references=True):
        is_section = isinstance(value, ConfigDict)
        result[key] = _rebuilt(value, chosen, Origin(), f"{prefix}{key}.") if is_section else value
    result.__dict__.update(
        _assigned={k for k in result if f"{prefix}{k}" in chosen}, _origin=origin
    )
    return result
