"""Checking that a run folder belongs to this config and data, and locking it."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from jaxsz.configuration import defaults
from jaxsz.configuration.extensions import OPEN_SECTIONS, named_code
from jaxsz.configuration.loading import check_paths
from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.schema import base_config
from jaxsz.console import say
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError, first_few
from jaxsz.runs import agreement, provenance
from jaxsz.runs.results import is_finished
from jaxsz.storage import (
    lock,
    make_folder,
    read_document,
    removing_empty_folders,
    to_json,
    write_document,
)

FORMAT = 1
_ELSEWHERE = "Choose another folder with --workdir."
_OUTPUTS = (
    "results.json",
    "report.html",
    "predictions.csv",
    "split.json",
    "model",
    "checkpoints",
    "tensorboard",
)
# A run may resume with other values of these, as they do not change what it computes.
FREE_KEYS = (
    "data.cache",
    "demo",
    "train.checkpoint_every_s",
    "train.device_data_gb",
    "train.mesh_folds",
    "train.store_points",
    "train.updates_per_call",
)
# The data may move. `data_digest` shows whether they are the same.
_PLACES = ("data.root", "data.table", "data.unlabelled")
# Each host may have its own copy of what these name, or its own value.
_PER_HOST = (
    *_PLACES,
    "data.cache",
    "cv.load_split",
    "distill.teacher",
    "train.init_from",
    "train.checkpoint_every_s",
)


def resumed_config(workdir: Path, config: ConfigDict) -> ConfigDict:
    """`config` with the packaged defaults that the run in `workdir` began with, if there is one.

    Raises as `check_owner` does, and for a URL among the paths.
    """
    check_paths(config)
    check_owner(workdir, config)
    if not _exists(workdir / "config.json"):
        return config
    resumed = defaults.as_of(config, _read_settings(workdir)[1])
    today = flatten(config)
    if kept := [f"{k}={v}" for k, v in flatten(resumed).items() if v != today[k]]:
        say(f"The run in {workdir} keeps the defaults that it began with: {', '.join(kept)}.")
    return resumed


def check_owner(workdir: Path, config: ConfigDict) -> None:
    """Raises unless `workdir` is free or holds a run of this config. Changes nothing."""
    if not _exists(workdir / "config.json"):
        if taken := [name for name in _OUTPUTS if _exists(workdir / name)]:
            raise InputError(f"{workdir} holds {taken[0]}, but no config.json. {_ELSEWHERE}")
        return
    stored, revision = _read_settings(workdir)
    wanted = _as_stored(defaults.as_of(config, revision))
    # A key that a later release added is absent, and had the value that changes nothing.
    added = {k: c.former for k in wanted if (c := defaults.added_since(revision, k))}
    stored = _as_stored(defaults.as_of(base_config(), revision)) | _as_stored(added) | stored
    changed = [
        f"{key} is {_shown(key, stored[key])} there and {_shown(key, value)} here"
        for key, value in sorted(wanted.items(), key=lambda item: item[0] != "model.name")
        if key not in (*FREE_KEYS, *_PLACES) and stored.get(key, value) != value
    ]
    changed += [
        f"{key} is not set there and {value!r} here"
        for key, value in wanted.items()
        if key.startswith(OPEN_SECTIONS) and key not in stored
    ]
    # At an earlier revision, a packaged config may have had a key that it has lost since.
    if revision == defaults.REVISION or named_code(config):
        changed += [
            f"{key} is {value!r} there and not set here"
            for key, value in stored.items()
            if key.startswith(OPEN_SECTIONS) and key not in wanted
        ]
    if changed:
        raise InputError(
            f"{workdir} holds the run of another config: {first_few(changed)}. {_ELSEWHERE}"
        )


def _shown(key: str, value: object) -> str:
    return "not set" if value == "" or (key, value) == ("train.max_steps", 0) else repr(value)


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """Creates the folder and holds its lock, which the system releases if the process dies.

    If nothing is written meanwhile, the lock file and any folders made here are removed.
    """
    with removing_empty_folders():
        make_folder(workdir, _ELSEWHERE)
        with lock(workdir / ".lock", wait=False) as held:
            if not held:
                raise InputError(
                    f"{workdir} is in use by another process. Wait for it to end. {_ELSEWHERE}"
                )
            yield


def claim(
    workdir: Path,
    config: ConfigDict,
    index: WindowIndex,
    record: Mapping[str, Any] | None = None,
    weights: Mapping[str, str] | None = None,
    unlabelled: str = "",
) -> None:
    """Writes `config.json` for a new run, or checks a resumed run against it. Needs the lock.

    Args:
        record: The run's provenance, best taken before the user's code has run.
        weights: A digest of what the run takes from each saved run, by its config key.
        unlabelled: The digest of the windows that the run pre-trains on, if any.
    """
    record = record or provenance.provenance_of(config)
    check_owner(workdir, config)
    path, digest = workdir / "config.json", data_digest(index) + unlabelled
    if not path.exists():
        provenance.record_start(workdir, record)
        own: dict[str, Any] = {"data_digest": digest, "defaults_revision": defaults.REVISION}
        own |= {"weight_digests": weights} if weights else {}
        write_document(path, FORMAT, {**config.to_dict(), **own})
        return
    stored = read_document(path, FORMAT)
    if stored["data_digest"] != digest:
        raise InputError(
            f"The recordings or annotations are others, or have changed since the run in {workdir} "
            f"began, so it cannot be resumed. {_ELSEWHERE}"
        )
    for key, taken in (weights or {}).items():
        if stored.get("weight_digests", {}).get(key, taken) != taken:
            raise InputError(
                f"{key}={config[key]} gives other weights than when the run in {workdir} began, "
                "so it cannot be resumed. Restore them, or choose another --workdir."
            )
    provenance.record_resumption(workdir, record, is_finished(workdir))


def check_same_settings(config: ConfigDict) -> None:
    """Raises in every process of a run unless all have this config."""
    settings = {key: value for key, value in flatten(config).items() if key not in _PER_HOST}
    agreement.check_same(settings, "settings", "Give all the same command and config file.")


def check_same_data(index: WindowIndex, folds: Sequence[Fold]) -> None:
    """Raises in every process of a run unless all have these windows and folds."""
    if jax.process_count() == 1:
        return
    parts = [rows.tobytes() for fold in folds for rows in (fold.train, fold.validation, fold.test)]
    seen = {
        "the number of recordings": len(index.signals.recordings),
        "the number of windows": len(index),
        "the digest of the recordings and labels": data_digest(index)[:12],
        "the digest of the folds": agreement.fingerprint(parts),
    }
    remedy = "Give every host the same files in data.root, data.table and cv.load_split."
    agreement.check_same(seen, "data", remedy)


def data_digest(index: WindowIndex) -> str:
    """A digest of the windows, labels and signals. It does not depend on the corpus's folder."""
    digest = hashlib.sha256(repr(index.classes).encode())
    for number, recording in enumerate(index.signals.recordings):
        digest.update(repr((recording.name, recording.patient, recording.split)).encode())
        digest.update(index.signals.fingerprint(number))
    for column in (index.recording, index.position, index.label, index.seizure):
        digest.update(column.astype("<i4").tobytes())
    if index.windowing.one_clip:
        digest.update(index.clip_samples.astype("<i4").tobytes())
    if index.type_label is not None:
        digest.update(repr(index.types).encode() + index.type_label.astype("<i4").tobytes())
    return digest.hexdigest()


def _read_settings(workdir: Path) -> tuple[dict[str, Any], int]:
    """A run's settings by dotted key, and the revision of the defaults that it began with."""
    try:
        stored = flatten(read_document(workdir / "config.json", FORMAT))
    except InputError as error:
        raise InputError(f"{error} {_ELSEWHERE}") from None
    return stored, stored.get("defaults_revision", 0)


def _as_stored(settings: ConfigDict | dict[str, Any]) -> dict[str, Any]:
    return json.loads(to_json(flatten(settings)))


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise InputError(
            f"Cannot look into {path.parent}: {error.strerror}. {_ELSEWHERE}"
        ) from None
