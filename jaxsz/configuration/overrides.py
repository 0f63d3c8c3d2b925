"""Setting config keys by their dotted names, as `--config.KEY=VALUE` does."""

import ast
import difflib
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz.errors import InputError
from jaxsz.storage import user_path

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


def flatten(config: Mapping[str, Any] | ConfigDict, prefix: str = "") -> dict[str, Any]:
    """Every setting by its dotted key."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, Mapping | ConfigDict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def apply_overrides(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Sets existing keys. Text is read as the type of the value that it replaces."""
    current = flatten(config)
    for key, value in overrides.items():
        if key not in current:
            raise InputError(f"Unknown config key {key!r}. {_suggestion(key, list(current))}")
        if key == "data.root":
            parsed = corpus_roots(value)
        else:
            value = os.fspath(value) if isinstance(value, os.PathLike) else value
            parsed = _parse(key, value, current[key]) if isinstance(value, str) else value
            parsed = tuple(parsed) if isinstance(parsed, list) else parsed
        try:
            config.update_from_flattened_dict({key: parsed})
        except TypeError:
            raise InputError(f"{key} must be like {current[key]!r}, not {value!r}.") from None


def corpus_roots(value: str | Path | Sequence[str | Path]) -> str | tuple[str, ...]:
    """One absolute folder, or several. Text that names no folder may list them with commas."""
    if value == "":
        return ""
    if isinstance(value, str) and not os.path.lexists(user_path(value)):
        value = _parse("data.root", value, ())
    folders = [value] if isinstance(value, str | Path) else value
    if not isinstance(folders, Sequence) or not all(
        isinstance(f, str | Path) and f for f in folders
    ):
        raise InputError(f"data.root must be a folder or a list of folders, not {value!r}.")
    roots = tuple(str(user_path(folder).resolve()) for folder in folders)
    return roots if len(roots) > 1 else "".join(roots)


def literal(value: Any) -> Any:
    """Text as the Python literal that it spells, if any. For a key whose type is not known."""
    if not isinstance(value, str):
        return value
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (ValueError, SyntaxError):
        return value


def _suggestion(key: str, keys: list[str]) -> str:
    same_name = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    if close := difflib.get_close_matches(key, keys, n=1, cutoff=0.75) or same_name:
        return f"Did you mean {close[0]!r}?"
    section = [known for known in keys if known.split(".")[0] == key.split(".")[0]]
    if section:
        return f"Choose from: {', '.join(section)}."
    return "`jaxsz train --config FILE --show-config` lists the keys."


def _parse(key: str, text: str, current: Any) -> Any:
    if isinstance(current, str):
        return text
    if current is None or (isinstance(current, tuple) and text.count("(") + text.count("[") > 1):
        return literal(text)
    if isinstance(current, tuple):
        items = [item.strip(" '\"") for item in text.strip("()[]").split(",") if item.strip()]
        return tuple(_parse(key, item, current[0]) if current else item for item in items)
    if isinstance(current, bool):
        if text.lower() not in _BOOLEANS:
            raise InputError(f"{key} must be true or false, not {text!r}.")
        return _BOOLEANS[text.lower()]
    try:
        number = type(current)(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        kind = "a whole number" if isinstance(current, int) else "a number"
        raise InputError(f"{key} must be {kind}, not {text!r}.")
    return number
