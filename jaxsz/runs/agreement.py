"""Checks that the processes of a run see the same folders, settings and data.

Every process must call each of these at the same point. With a single process they do nothing.
"""

import contextlib
import functools
import hashlib
import os
import socket
import time
import uuid
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxsz.configuration.overrides import flatten
from jaxsz.console import say
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.runs import cluster
from jaxsz.runs.folder import Run
from jaxsz.runs.settings import PLACES
from jaxsz.storage import make_folder, user_path

# NFS may answer from what it remembers of a folder for 60 s (`acdirmax`).
_PATIENCE_S = 65.0
# This wait is short: most hosts have their own cache, and missing a shared one only costs some
# compiling.
_CACHE_PATIENCE_S = 3.0
# Each host may have its own copy of what these name, or its own value.
_PER_HOST = (
    *PLACES,
    "data.cache",
    "cv.load_split",
    "distill.teacher",
    "train.init_from",
    "train.checkpoint_every_s",
)


def check_shared(folder: Path) -> None:
    """Raises in every process unless `folder` is one and the same for all."""
    settle_compilation_cache()
    if strangers := _not_sharing(folder, _PATIENCE_S, "Choose another folder with --workdir."):
        places = cluster.gather(f"{folder.absolute()} on {socket.gethostname()}")
        raise InputError(
            f"The processes do not share their folder: what process 0 writes to {places[0]}, "
            f"process {strangers[0]} does not find in {places[strangers[0]]}. Give all the same "
            "--workdir, on a file system that every host mounts."
        )


@functools.cache
def settle_compilation_cache() -> None:
    """Turns the cache of compiled programs off, unless all processes share one folder for it.

    Only process 0 writes to it. With a folder on each host, it alone would skip compiling, and the
    others would wait for its part in autotuning. Call this before anything is compiled.
    """
    if jax.process_count() == 1:
        return
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    _keep_programs_in(None)  # The collectives below are compiled too.
    obstacle = _obstacle_to_sharing(folder or None)
    if not obstacle:
        _keep_programs_in(folder)
    if cluster.is_leader():
        kept = f"Compiled programs are kept in {folder}, which all processes share."
        say(f"Compiled programs are not kept: {obstacle}" if obstacle else kept)


def wait_for_file(path: Path) -> None:
    """Gives a file that process 0 has just written the time to appear on this host."""
    deadline = time.monotonic() + (0 if cluster.is_leader() else _PATIENCE_S)
    while not _is_visible(path) and time.monotonic() < deadline:
        time.sleep(0.5)


def check_same(values: Mapping[str, Any], what: str, remedy: str) -> None:
    """Raises in every process unless all give the same `values`, which JSON must be able to hold.

    Args:
        values: What to compare, each under the name that the message should use.
        what: Completes "The processes differ in their ...".
        remedy: Ends the message.
    """
    first, *others = cluster.gather(values)
    for number, other in enumerate(others, 1):
        for key in {**first, **other}:
            if first.get(key) != other.get(key):
                raise InputError(
                    f"The processes differ in their {what}: {key} is {first.get(key)!r} in process "
                    f"0 and {other.get(key)!r} in process {number}. {remedy}"
                )


def check_same_run(run: Run) -> None:
    """Raises in every process unless all have the same settings and the same code of the user's."""
    settings = {key: value for key, value in flatten(run.config).items() if key not in _PER_HOST}
    check_same(settings, "settings", "Give all the same command and config file.")
    if digests := run.provenance.code.digests:
        check_same(digests, "code", "Give every host the same copy of your code.")


def check_same_data(index: WindowIndex, folds: Sequence[Fold]) -> None:
    """Raises in every process unless all have these windows and folds."""
    if jax.process_count() == 1:
        return
    parts = [rows.tobytes() for fold in folds for rows in (fold.train, fold.validation, fold.test)]
    of_folds = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts))
    seen = {
        "the number of recordings": len(index.signals.recordings),
        "the number of windows": len(index),
        "the digest of the recordings and labels": index.digest()[:12],
        "the digest of the folds": of_folds.hexdigest()[:12],
    }
    remedy = "Give every host the same files in data.root, data.table and cv.load_split."
    check_same(seen, "data", remedy)


def _keep_programs_in(folder: str | None) -> None:
    jax.config.update("jax_enable_compilation_cache", bool(folder))
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def _obstacle_to_sharing(folder: str | None) -> str | None:
    remedy = "To keep them, set JAX_COMPILATION_CACHE_DIR to a folder that every host mounts."
    try:
        with cluster.together():
            path = user_path(folder or "")
        if None in (folders := cluster.gather(folder)):
            return f"process {folders.index(None)} has no cache."
        if strangers := _not_sharing(path, _CACHE_PATIENCE_S, remedy):
            return f"process {strangers[0]} does not share {folder}. {remedy}"
    except InputError as error:
        return str(error)
    return None


def _not_sharing(folder: Path, patience_s: float, remedy: str) -> list[int]:
    """The processes that do not find in their `folder` a file that process 0 writes to its own."""
    if jax.process_count() == 1:
        return []
    folder = folder.absolute()
    leaders_host, token = cluster.gather([socket.gethostname(), uuid.uuid4().hex])[0]
    probe = folder / f".{token}.probe"
    absent: list[Path] = []
    with cluster.together():
        if cluster.is_leader():
            absent += takewhile(lambda path: not os.path.lexists(path), probe.parents)
            make_folder(folder, remedy)
            probe.touch()
    # On the leader's own host the file shows at once, so there is no need to wait.
    deadline = time.monotonic() + (0 if socket.gethostname() == leaders_host else patience_s)
    # Poll in rounds, because a collective may time out if one process joins it a minute late.
    while True:
        looks = cluster.gather([_is_visible(probe), time.monotonic() >= deadline])
        if all(found or late for found, late in looks):
            break
        time.sleep(0.5)
    strangers = [number for number, (found, _) in enumerate(looks) if not found]
    if cluster.is_leader():
        probe.unlink()
        with contextlib.suppress(OSError):
            for made in absent if strangers else ():
                made.rmdir()
    return strangers


def _is_visible(path: Path) -> bool:
    # Opening a folder makes NFS ask the server, and forget which names it had found missing.
    for folder in reversed(path.parents):
        with contextlib.suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))
    return os.path.lexists(path)
