"""Bringing stored documents up to date, so that no other code needs to know of older formats.

A key that was added after a document was written gets the value that gives the former behaviour.
"""

from collections.abc import Mapping
from typing import Any

# By model, the `model.*` keys that a stored model may lack.
_OPTIONS: dict[str, dict[str, Any]] = {
    "causal": {"smooth_logits": False, "level_weight": 0.0, "background_s": 120.0},
}
# The keys that a run may lack, if their default in `base_config` is not what that run did.
_SETTINGS = {"detection.fit_rule": False, "data.missing_events": "unlabelled"}


def model_card(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `model.json` of any format."""
    spec = stored["spec"]
    options = _OPTIONS.get(spec["name"], {}) | spec["options"]
    later: dict[str, Any] = {"thresholds": None, "adaptations": [], "notice": ""}
    return {**later, **stored, "spec": spec | {"options": options}}


def run_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a `config.json` of any format, by dotted key."""
    options = _OPTIONS.get(stored["model.name"], {})
    return {**_SETTINGS, **{f"model.{key}": value for key, value in options.items()}, **stored}


def run_record(stored: Mapping[str, Any]) -> dict[str, Any]:
    """What a `config.json` of any format holds beside its settings.

    Format 1 says neither which config the run began from nor which keys the user set.
    """
    return {
        "source": stored.get("source"),
        "chosen": set(stored.get("chosen", ())),
        "data_digest": stored["data_digest"],
        "weight_digests": stored.get("weight_digests", {}),
    }


def results(stored: dict[str, Any]) -> dict[str, Any]:
    """A `results.json` of any age. One that lacks the scored time had rates over all the time."""
    for part in (stored, *stored.get("folds", ()), *stored.get("comparisons", ())):
        metrics, events = part.get("metrics") or {}, part.get("events")
        if "ovlp_false_alarms_per_24h" in metrics:
            metrics.setdefault("false_alarms_per_day", metrics["ovlp_false_alarms_per_24h"])
        if events:
            rate = events["methods"]["ovlp"]["false_alarms_per_24h"]
            events.setdefault("false_alarms_per_day", rate)
            events.setdefault("scored_hours", events["hours"])
    return stored


def code_digests(
    provenance: Mapping[str, Any], now: Mapping[str, str], lacks_source: bool
) -> dict[str, str]:
    """The digests in a `provenance.json`, to be compared with those that the code has `now`.

    Format 1 took a digest of the bytecode of a function without source, such as a dataclass's
    `__init__`. If the code has such a function, only its modules can be compared.
    """
    stored = provenance["own_code"]["digests"]
    if provenance["format"] > 1 or not lacks_source:
        return stored
    modules = {name: digest for name, digest in stored.items() if ":" not in name}
    return modules | {name: digest for name, digest in now.items() if ":" in name}
