"""Packaged defaults that have changed, so that a run resumes with those that it began with.

A run or a sweep stores the `REVISION` at which it began, and `as_of` restores the defaults of that
revision in a config. Only a key that still holds its packaged default is restored. A value that the
user assigned, in a file, on the command line or in Python, is kept. `without_demo` undoes the
settings for the synthetic corpus by the same rule.
"""

import contextlib
import copy
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase, translate
from typing import Any

from ml_collections import ConfigDict

from jaxsz.configuration.overrides import flatten
from jaxsz.errors import InputError

NOT_IN_DEMO = object()
"""The `former` of a key that a config's `demo` settings used to leave alone."""


@dataclass(frozen=True)
class Change:
    """One default that differs from an earlier version's."""

    key: str
    """Dotted, and may hold a `*`, as in `stages.*.epochs`."""
    former: Any
    """The value that it had. For a new key, the value that gives the former behaviour."""
    where: str = ""
    """Who sets the default: "" for `base_config`, or a packaged "NAME", "NAME:VARIANT" or
    "NAME demo" (its `demo` settings)."""
    added: bool = False
    """Whether the key is new. A new key of `base_config` that changes nothing needs no entry."""


# Only ever append: a stored revision is a position in this table.
CHANGES = (
    Change("train.precision", "float32"),
    Change("stages.*.updates", 0, added=True),
    Change("stages.*.min_updates", 0, added=True),
    Change("stages.*.max_updates", 0, added=True),
    Change("stages.*.validations", 0, added=True),
    Change("detection.fit_rule", False, added=True),
    Change("detection.merge_s", 0.0),
    Change("detection.min_duration_s", 0.0),
    Change("features.groups", ("bands", "shape", "rhythm"), "causal"),
    Change("model.smooth_s", 4.0, "causal"),
    Change("model.smooth_logits", False, "causal", added=True),
    Change("model.level_weight", 0.0, "causal", added=True),
    Change("model.background_s", 120.0, "causal", added=True),
    Change("augment.gain_db", 3.0, "causal"),
    Change("augment.tilt_db", 1.5, "causal"),
    Change("augment.alpha_uv", 60.0, "causal"),
    Change("augment.patterns", 0.0, "causal", added=True),
    Change("cv.stratify", False, "causal"),
    Change("train.balance", (), "causal"),
    Change("train.hard_share", 0.0, "causal"),
    Change("stages.fit.min_updates", 0, "causal"),
    Change("stages.fit.max_updates", 0, "causal"),
    Change("stages.fit.validations", 0, "causal"),
    Change("model.f_max_hz", (48.0, 24.0, 96.0), "seizurenet"),
    Change("train.max_steps", 120, "seizurenet demo"),
    Change("train.batch_size", NOT_IN_DEMO, "seizurenet demo"),
    Change("train.max_validation_windows", NOT_IN_DEMO, "seizurenet demo"),
    Change("optimizer.learning_rate", NOT_IN_DEMO, "seizurenet demo"),
    Change("train.max_steps", 120, "distill demo"),
    Change("optimizer.learning_rate", 3e-3, "distill demo"),
    Change("stages.*.epochs", NOT_IN_DEMO, "distill demo"),
    Change("stages.*.kind", "supervised", added=True),
)
REVISION = len(CHANGES)


class _Marked(ConfigDict):
    """A config section that records which values are packaged defaults, and from which file.

    Assigning to a key removes its mark.
    """

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(key, value)
        self.__dict__["_marks"] = {name: at for name, at in _marks(self).items() if name != key}
        if key in _before_demo(self):
            self.__dict__["_before_demo"] = {**_before_demo(self), key: None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["_marks"] = state.get("_marks", {})
        self.__dict__["_before_demo"] = state.get("_before_demo", {})
        self.__dict__["_origin"] = state.get("_origin")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConfigDict) and ConfigDict.__eq__(other, self)


def mark_defaults(config: ConfigDict, where: str, chosen: Collection[str] = ()) -> None:
    """Marks the keys that `CHANGES` lists for `where` as packaged defaults, except `chosen`."""
    listed = "|".join(translate(change.key) for change in CHANGES if change.where == where)
    for key, section, name in _fields(config) if listed else ():
        if key not in chosen and re.match(listed, key):
            # In place, because config files hold on to sections. A `FieldReference` for each
            # value would do too, but `ConfigDict.update` refuses those.
            object.__setattr__(section, "__class__", _Marked)
            vars(section)["_marks"] = {**_marks(section), name: where}


def note_origin(config: ConfigDict, name: str) -> None:
    """Records the values of the packaged config `name`, so that a user's changes stand out."""
    object.__setattr__(config, "__class__", _Marked)
    vars(config)["_origin"] = name, flatten(config)


def mark_demo(config: ConfigDict, entries: Collection[str], chosen: Collection[str]) -> None:
    """Marks the applied demo `entries` as packaged defaults, except `chosen` and the user's own."""
    if origin := vars(config).get("_origin"):
        name, packaged = origin
        own = {entry.partition("=")[0] for entry in {*entries} ^ {*packaged["demo"]}}
        mark_defaults(config, f"{name} demo", {*chosen, *own})


def chosen_keys(config: ConfigDict, usual: Mapping[str, Any]) -> tuple[set[str], bool]:
    """The keys that the user has changed, and whether the config builds on a packaged one.

    If it does not, the keys are only a guess: all those that differ from their `usual` value.
    """
    origin = vars(config).get("_origin")
    packaged = {**usual, **(origin[1] if origin else {})}
    in_demo = {key for key, section, name in _fields(config) if _before_demo(section).get(name)}
    chosen = {
        key
        for key, value in flatten(config).items()
        if key in packaged and value != packaged[key] and key not in in_demo
    }
    return chosen, bool(origin)


def as_of(config: ConfigDict, revision: int) -> ConfigDict:
    """A copy of `config`, as the same file and overrides gave it at `revision`."""
    config = copy.deepcopy(config)
    marked = [(key, s, name) for key, s, name in _fields(config) if name in _marks(s)]
    for change in CHANGES[revision:]:
        for key, section, name in marked:
            if fnmatchcase(key, change.key) and _marks(section).get(name) == change.where:
                if change.former is not NOT_IN_DEMO:
                    section[name] = change.former
                elif before := _before_demo(section).get(name):
                    section[name] = before[0]
                if origin := vars(config).get("_origin"):
                    origin[1][key] = section[name]
    return config


@contextlib.contextmanager
def noting_demo(config: ConfigDict) -> Iterator[None]:
    """Records the values that the block's demo settings replace, for `without_demo`."""
    held = [(s, name, s[name], _marks(s).get(name)) for _, s, name in _demo_fields(config)]
    yield
    for section, name, value, mark in held:
        object.__setattr__(section, "__class__", _Marked)
        vars(section)["_before_demo"] = {**_before_demo(section), name: (value, mark)}


def without_demo(config: ConfigDict) -> ConfigDict:
    """A copy of `config` with its demo settings undone. Later assignments are kept."""
    config = copy.deepcopy(config)
    for key, section, name in _demo_fields(config):
        if name not in _before_demo(section):
            # No former value was recorded. Either the demo settings were never applied, as after
            # `read_config`, or the config was rebuilt and lost the record.
            if f"{key}={section[name]}" in config.demo:
                raise InputError(
                    f"{key} holds its value for the synthetic corpus, and the config was rebuilt, "
                    "so the other is lost. Load it with load_config(..., demo=False)."
                )
        elif before := _before_demo(section)[name]:
            section[name], mark = before
            vars(section)["_marks"] = {**_marks(section), **({} if mark is None else {name: mark})}
    config.demo = ()
    return config


def added_since(revision: int, key: str) -> Change | None:
    """The entry of `CHANGES` that added `key` after `revision`, if there is one."""
    return next((c for c in CHANGES[revision:] if c.added and fnmatchcase(key, c.key)), None)


def _marks(section: ConfigDict) -> Mapping[str, str]:
    return vars(section).get("_marks", {})


def _before_demo(section: ConfigDict) -> Mapping[str, tuple[Any, str | None] | None]:
    """The value and the mark that each demo setting replaced. None once it has been assigned to."""
    return vars(section).get("_before_demo", {})


def _demo_fields(config: ConfigDict) -> list[tuple[str, ConfigDict, str]]:
    keys = {entry.partition("=")[0] for entry in config.get("demo", ())}
    return [field for field in _fields(config) if field[0] in keys]


def _fields(config: ConfigDict, prefix: str = "") -> Iterator[tuple[str, ConfigDict, str]]:
    for name, value in config.items():
        if isinstance(value, ConfigDict):
            yield from _fields(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", config, name
