"""Checks that the processes of a run see one folder, one config and the same data.

Every process must call each of these at the same point. With a single process they do nothing.
"""

import contextlib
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

from jaxsz.errors import InputError
from jaxsz.storage import make_folder
from jaxsz.training import cluster

# NFS may answer from what it remembers of a folder for 60 s (`acdirmax`).
_PATIENCE_S = 65.0


def check_shared(folder: Path) -> None:
    """Raises in every process unless `folder` is one and the same for all. Leaves nothing."""
    if strangers := not_sharing(folder, "Choose another folder with --workdir."):
        places = cluster.gather(f"{folder.absolute()} on {socket.gethostname()}")
        raise InputError(
            f"The processes do not share their folder: what process 0 writes to {places[0]}, "
            f"process {strangers[0]} does not find in {places[strangers[0]]}. Give all the same "
            "--workdir, on a file system that every host mounts."
        )


def not_sharing(folder: Path, remedy: str) -> list[int]:
    """The processes that do not find in their `folder` a file that process 0 writes to its own."""
    if jax.process_count() == 1:
        return []
    folder = folder.absolute()
    hosts, paths, tokens = zip(
        *cluster.gather([socket.gethostname(), str(folder), uuid.uuid4().hex]), strict=True
    )
    probe = folder / f".{tokens[0]}.probe"
    with contextlib.ExitStack() as tidy:

        def write() -> None:
            absent = list(takewhile(lambda p: not os.path.lexists(p), [folder, *folder.parents]))
            for made in reversed(absent):
                tidy.callback(_remove_if_empty, made)
            make_folder(folder, remedy)
            probe.touch()
            tidy.callback(probe.unlink, missing_ok=True)

        cluster.on_leader(write)
        # One host has one view of a file system, so waiting would change nothing.
        beside_leader = hosts[jax.process_index()] == hosts[0]
        deadline = time.monotonic() + (0 if beside_leader else _PATIENCE_S)
        # In rounds, because a collective that one process is a minute late for may time out.
        while True:
            found, late = zip(
                *cluster.gather([_is_visible(probe), time.monotonic() >= deadline]), strict=True
            )
            if all(seen or given_up for seen, given_up in zip(found, late, strict=True)):
                break
            time.sleep(0.5)
    cluster.any_process(False)  # No process may end, or look again, before the probe is gone.
    return [number for number in range(len(paths)) if not found[number]]


def wait_for_file(path: Path) -> None:
    """Gives a file that process 0 has just written the time to appear on this host."""
    deadline = time.monotonic() + (0 if cluster.is_leader() else _PATIENCE_S)
    while not _is_visible(path) and time.monotonic() < deadline:
        time.sleep(0.5)


def check_same(values: Mapping[str, Any], what: str, remedy: str) -> None:
    """Raises in every process unless all give the same `values`, which JSON must be able to hold.

    Args:
        values: By the names that the message uses.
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


def fingerprint(parts: Sequence[bytes]) -> str:
    """A short stand-in for data that are too large to send to every process."""
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:12]


def _is_visible(path: Path) -> bool:
    # Opening a folder makes NFS ask the server, and forget which names it had found missing.
    for folder in reversed(path.parents):
        with contextlib.suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))
    return os.path.lexists(path)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
