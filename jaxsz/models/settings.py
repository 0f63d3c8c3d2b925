"""Checked access to the settings of a network."""

from collections.abc import Iterable
from typing import Any

from jaxsz.errors import InputError, unknown
from jaxsz.features.fft import bin_count
from jaxsz.models.network import NetworkSpec


def setting(spec: NetworkSpec, key: str) -> Any:
    """The value of `model.NAME` or `features.NAME`."""
    section, name = key.split(".")
    values = spec.options if section == "model" else spec.features
    if name not in values:
        raise InputError(
            f"Model {spec.name!r} needs the setting {key}. Start from its own config file."
        )
    return values[name]


def choice(spec: NetworkSpec, key: str, choices: Iterable[str]) -> str:
    """A setting that must be one of `choices`."""
    if (value := setting(spec, key)) not in choices:
        raise unknown(key, value, choices)
    return value


def at_least_one(spec: NetworkSpec, key: str) -> int:
    """A setting that must be 1 or more."""
    if (value := setting(spec, key)) < 1:
        raise InputError(f"{key} must be 1 or more, not {value}.")
    return value


def dropout_rate(spec: NetworkSpec) -> float:
    """`model.dropout`, which must leave some values."""
    if not 0 <= (rate := setting(spec, "model.dropout")) < 1:
        raise InputError(f"model.dropout must be below 1 and at least 0, not {rate}.")
    return rate


def several(spec: NetworkSpec, key: str, count: int, each: str) -> tuple[Any, ...]:
    """A setting that must be a positive number for each of `count` things."""
    values = tuple(setting(spec, key))
    if len(values) != count or min(values) <= 0:
        raise InputError(f"{key} must be {count} numbers above 0, one per {each}, not {values}.")
    return values


def frequency_limit(spec: NetworkSpec) -> float:
    """`features.f_max_hz`, which the window's spectrum must reach."""
    f_max_hz = setting(spec, "features.f_max_hz")
    bin_count(spec.window_samples, spec.rate_hz, f_max_hz)
    return f_max_hz


def image_size(spec: NetworkSpec) -> int:
    """`model.image_size`, for a network that halves it five times."""
    size = setting(spec, "model.image_size")
    if size < 32 or size % 32:
        raise InputError(f"model.image_size must be 32, 64, 96 or a later multiple, not {size}.")
    return size
