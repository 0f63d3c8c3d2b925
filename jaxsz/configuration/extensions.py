"""Config keys that name the user's code. That code's keyword arguments become keys too."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict, FieldReference

from jaxsz.configuration.overrides import flatten, literal
from jaxsz.configuration.schema import usual_settings
from jaxsz.errors import InputError, unknown
from jaxsz.user_code import REQUIRED, is_import_path, is_plain, keyword_defaults, name_of, resolve


class Extension(NamedTuple):
    """The section that holds the keyword arguments, and how many arguments jaxsz passes first."""

    section: str
    positional: int


EXTENSIONS = {
    "model.name": Extension("model", 2),
    "loss.name": Extension("loss", 2),
    "optimizer.name": Extension("optimizer", 1),
    "optimizer.schedule": Extension("schedule", 2),
    "augment.name": Extension("augment", 2),
}
OPEN_SECTIONS = ("features.", "stages.", *(f"{each.section}." for each in EXTENSIONS.values()))
"""The sections whose keys depend on the config file and on the code that it names."""
_SHORT_NAMES = {("optimizer.name", name): f"optax:{name}" for name in ("adamw", "radam")}
_WITHOUT_KEYWORDS = ("data.reader", "report.metrics")


def named_code(config: ConfigDict) -> dict[str, tuple[str, ...]]:
    """The import paths in each setting that has any."""
    found = {}
    for key, value in flatten(config).items():
        if key in (*EXTENSIONS, *_WITHOUT_KEYWORDS) or key.endswith((".network", ".teacher")):
            names = tuple(filter(is_import_path, value if isinstance(value, tuple) else [value]))
            if names and key != "distill.teacher":
                found[key] = names
    return found


def as_names(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides, with each class or function replaced by its import path."""

    def named(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(named, value))
        return name_of(value) if callable(value) else value

    result = dict(overrides)
    for key in result.keys() & {*EXTENSIONS, *_WITHOUT_KEYWORDS}:
        result[key] = named(result[key])
        if key == "report.metrics" and callable(overrides[key]):
            result[key] = (result[key],)
    return result


def add_keywords(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Adds a config key for each keyword argument of the user's code, with its default value.

    An argument without a default takes its value from `overrides`.
    """
    settings = flatten(config) | dict(overrides)
    for key, (section, positional) in EXTENSIONS.items():
        if not is_import_path(name := _full_name(key, settings[key])):
            continue
        for keyword, default in keyword_defaults(resolve(name, key), positional).items():
            own_key = f"{section}.{keyword}"
            if own_key in _reserved():
                raise InputError(
                    f"{name} has an argument {keyword!r}, and jaxsz uses {own_key} itself. Rename "
                    "the argument, or wrap the code in a function that lacks it."
                )
            if default is REQUIRED and own_key not in settings:
                raise InputError(f"{name} has no default for {keyword!r}. Set {own_key}.")
            if keyword not in config[section]:
                value = literal(settings[own_key]) if default is REQUIRED else default
                with config.unlocked():
                    config[section][keyword] = (
                        FieldReference(None, field_type=object) if value is None else value
                    )


def bound(config: ConfigDict, key: str) -> Callable[..., Any] | None:
    """The user's code that `key` names, with its keyword arguments. None for a built-in choice."""
    if not is_import_path(name := _full_name(key, config[key])):
        return None
    return functools.partial(resolve(name, key), **keywords_of(config, key))


def keywords_of(config: ConfigDict, key: str) -> dict[str, Any]:
    """The settings that go to the code that `key` names."""
    section = EXTENSIONS[key].section
    return {k: v for k, v in config[section].items() if f"{section}.{k}" not in _reserved()}


def check_keywords(config: ConfigDict) -> None:
    """Raises for a key that nothing would read, and for a value that a run could not store."""
    settings = flatten(config)
    for key, (section, positional) in EXTENSIONS.items():
        if is_import_path(name := _full_name(key, settings[key])):
            taken = list(keyword_defaults(resolve(name, key), positional))
        elif section == "model":
            continue  # A built-in network's keys are checked with the network.
        else:
            taken = []
        for keyword, value in keywords_of(config, key).items():
            if keyword not in taken and section != "model":
                known = [k for k in _reserved() if k.startswith(f"{section}.")]
                known += [f"{section}.{each}" for each in taken]
                raise unknown("config key", f"{section}.{keyword}", known or [key])
            if not is_plain(value):
                raise InputError(
                    f"{section}.{keyword} is {value!r}, which a run cannot store. Use numbers, "
                    "text, or lists of those."
                )


def _full_name(key: str, name: str) -> str:
    return _SHORT_NAMES.get((key, name), name)


@functools.cache
def _reserved() -> tuple[str, ...]:
    return tuple(usual_settings())
