"""`config.json`: the settings that a run began with, and whether a config asks for that run."""

import copy
import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz import migrations
from jaxsz.configuration.choices import chosen_keys, origin_of, set_defaults
from jaxsz.configuration.extensions import OPEN_SECTIONS
from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.schema import usual_settings
from jaxsz.errors import InputError
from jaxsz.storage import read_document, to_json, write_document

FORMAT = 2
FILE = "config.json"
FREE_KEYS = (
    "data.cache",
    "demo",
    "train.checkpoint_every_s",
    "train.device_data_gb",
    "train.mesh_folds",
    "train.repeatable",
    "train.store_points",
    "train.updates_per_call",
)
"""A run may resume with other values of these, as they do not change what it computes."""
PLACES = ("data.root", "data.table", "data.unlabelled")
"""The data may move. Their digest shows whether they are the same."""
FOLDS_AT_ONCE = "train.folds_at_once"
"""A run stores the number that 0 came to, because its checkpoints depend on it. 0 asks for any."""
# With another value of one of these it is another experiment, whoever set it.
_DEFINING = ("model.name", "task", "features.name", "cv.split", "train.stages", *PLACES)


@dataclass(frozen=True)
class Settings:
    """A config as JSON holds it, with how it came about and the digests of a run's inputs."""

    values: dict[str, Any]
    """By dotted key."""
    source: str | None
    """The packaged config that it builds on. Empty if there is none, and None if not known."""
    chosen: set[str]
    """The keys that the user set."""
    data_digest: str = ""
    weight_digests: Mapping[str, str] = field(default_factory=dict)
    """A digest of what the run takes from each saved run, by the key that names that run."""

    @classmethod
    def of(cls, config: ConfigDict) -> "Settings":
        origin = origin_of(config)
        own_demo = set(config.demo) - set(origin.values.get("demo", ()))
        chosen = chosen_keys(config) | {entry.partition("=")[0] for entry in own_demo}
        return cls(_plain(config), origin.source, chosen)

    @classmethod
    def read(cls, folder: Path) -> "Settings":
        """The settings of the run in `folder`. A key that its file lacks is filled in."""
        stored = read_document(folder / FILE, FORMAT)
        try:
            usual = _plain(usual_settings(stored["stages"]))
            values = migrations.run_settings(flatten(stored))
            values = {k: v for k, v in values.items() if k in usual or k.startswith(OPEN_SECTIONS)}
            return cls(usual | values, **migrations.run_record(stored))
        except (KeyError, TypeError) as error:
            raise InputError(f"{folder / FILE} is damaged ({error!r}). Restore it.") from None

    def is_asked_by(self, wanted: "Settings", also: Collection[str] = ()) -> bool:
        """Whether `differences` would find none, comparing the keys in `also` too."""
        return not any(self._differing(wanted, also))

    def differences(self, wanted: "Settings") -> dict[str, str]:
        """By key, why `wanted` does not ask for the run that has these settings.

        A key counts if the user set it, then or now. All keys count if the two build on different
        packaged configs.
        """
        return {
            key: f"{key} is {self._shown(key)} there and {wanted._shown(key)} here"
            for key in self._differing(wanted)
        }

    def kept(self, wanted: "Settings") -> dict[str, Any]:
        """The values here that `wanted` has otherwise, and that the user has not set in it."""
        return {
            key: value
            for key, value in self.values.items()
            if wanted.values.get(key, value) != value
            and key not in (*wanted.chosen, *wanted._free, *PLACES)
        }

    @property
    def _free(self) -> tuple[str, ...]:
        return FREE_KEYS if self.values[FOLDS_AT_ONCE] else (*FREE_KEYS, FOLDS_AT_ONCE)

    def _differing(self, wanted: "Settings", also: Collection[str] = ()) -> Iterator[str]:
        keys = {*self.chosen, *wanted.chosen, *also}
        if self.source not in (None, wanted.source):
            keys |= {*self.values, *wanted.values}
        for key in (*_DEFINING, *sorted(keys)):
            if key not in wanted._free and self.values.get(key, ...) != wanted.values.get(key, ...):
                yield key

    def _shown(self, key: str) -> str:
        value = self.values.get(key, "")
        return "not set" if value == "" or (key, value) == ("train.max_steps", 0) else repr(value)


def write_settings(
    folder: Path, config: ConfigDict, data_digest: str, weight_digests: Mapping[str, str]
) -> None:
    """Stores the settings of a run that begins."""
    own = Settings.of(config)
    record = {"source": own.source, "chosen": sorted(own.chosen), "data_digest": data_digest}
    write_document(
        folder / FILE, FORMAT, {**config.to_dict(), **record, "weight_digests": weight_digests}
    )


def with_defaults(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """A copy of `config` with `values` in the place of the packaged ones."""
    config = copy.deepcopy(config)
    set_defaults(config, {key: _frozen(value) for key, value in values.items()})
    return config


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _plain(settings: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    return json.loads(to_json(flatten(settings)))
