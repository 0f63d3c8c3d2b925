"""The run folder: whose it is, and that only one process writes to it."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import filelock
from ml_collections import ConfigDict

from jaxsz.configuration.overrides import flatten
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.storage import make_folder, read_document, to_json, write_document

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
    "train.mesh_folds",
    "train.updates_per_call",
)
# The data may move. `data_digest` shows whether they are the same.
_PLACES = ("data.root", "data.table")


def check_owner(workdir: Path, config: ConfigDict) -> None:
    """Raises unless `workdir` is free or holds a run of this config. Changes nothing."""
    if not _exists(workdir / "config.json"):
        if taken := [name for name in _OUTPUTS if _exists(workdir / name)]:
            raise InputError(f"{workdir} holds {taken[0]}, but no config.json. {_ELSEWHERE}")
        return
    try:
        stored = flatten(read_document(workdir / "config.json", FORMAT))
    except InputError as error:
        raise InputError(f"{error} {_ELSEWHERE}") from None
    wanted = flatten(json.loads(to_json(config.to_dict())))
    # Keys that a later release added are absent from an older run, which still resumes.
    changed = [
        f"{key} is {stored[key]!r} there and {value!r} here"
        for key, value in sorted(wanted.items(), key=lambda item: item[0] != "model.name")
        if key not in (*FREE_KEYS, *_PLACES) and stored.get(key, value) != value
    ]
    if changed:
        more = f" (and {len(changed) - 3} more)" if changed[3:] else ""
        raise InputError(
            f"{workdir} holds the run of another config: {'; '.join(changed[:3])}{more}. "
            f"{_ELSEWHERE}"
        )


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """Creates the folder and holds its lock, which the system releases if the process dies."""
    make_folder(workdir, _ELSEWHERE)
    lock = filelock.FileLock(workdir / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"{workdir} is in use by another process. Wait for it to end. {_ELSEWHERE}"
        ) from None
    try:
        yield
    finally:
        lock.release()


def claim(workdir: Path, config: ConfigDict, index: WindowIndex) -> None:
    """Marks the folder as this config's on this data. Call it under the lock."""
    check_owner(workdir, config)
    path, digest = workdir / "config.json", data_digest(index)
    if not path.exists():
        write_document(path, FORMAT, {**config.to_dict(), "data_digest": digest})
    elif read_document(path, FORMAT)["data_digest"] != digest:
        raise InputError(
            f"The recordings or annotations are others, or have changed since the run in {workdir} "
            f"began, so it cannot be resumed. {_ELSEWHERE}"
        )


def data_digest(index: WindowIndex) -> str:
    """Tells corpora apart by their windows, labels and a sample of each file, wherever they lie."""
    digest = hashlib.sha256(repr(index.classes).encode())
    for recording in index.signals.recordings:
        digest.update(repr((recording.name, recording.patient, recording.split)).encode())
        with recording.path.open("rb") as file:
            file.seek(recording.path.stat().st_size // 2)
            digest.update(file.read(4096))
    for column in (index.recording, index.position, index.label, index.seizure):
        digest.update(column.astype("<i4").tobytes())
    if index.type_label is not None:
        digest.update(repr(index.types).encode() + index.type_label.astype("<i4").tobytes())
    return digest.hexdigest()


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise InputError(
            f"Cannot look into {path.parent}: {error.strerror}. {_ELSEWHERE}"
        ) from None
