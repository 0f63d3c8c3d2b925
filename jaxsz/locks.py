"""Locks between processes, which the system releases when their holder dies.

They are `flock`s, and the file's existence means nothing. Where a file system has none, work goes
on without one after a warning, since a marker file in its place would outlive a killed job.

Work that fails, or writes nothing, leaves neither a new lock file nor the folders made for it. Only
the holder deletes the file, so whoever locks a file checks that it is still the one at that path.
"""

import contextlib
import enum
import errno
import fcntl
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxsz.console import warn
from jaxsz.storage import create_file, remove_empty

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_POLL_S = 0.05
_open: set[int] = set()
_warned: dict[tuple[int, str], object] = {}
_bookkeeping = threading.RLock()


class Lock(enum.Enum):
    """What came of asking for a lock."""

    HELD = enum.auto()
    BUSY = enum.auto()
    UNSUPPORTED = enum.auto()


@contextlib.contextmanager
def try_lock(path: Path, risk: str) -> Iterator[Lock]:
    """Holds the lock at `path` unless another does.

    Args:
        path: A file for this purpose, which is created if need be, with its folder.
        risk: What the user is told, once for each file system, if it has no locks.
    """
    is_new, made = not os.path.lexists(path), list[Path]()
    try:
        while True:
            with _opened(path, made) as descriptor:
                lock = _take(descriptor, path, risk)
                if lock is Lock.HELD and not _is_at(descriptor, path):
                    continue
                failed = True
                try:
                    yield lock
                    failed = False
                finally:
                    with contextlib.suppress(OSError):
                        is_mine = lock is not Lock.BUSY and descriptor in _open
                        if is_mine and ((failed and is_new) or _is_alone(path)):
                            path.unlink()
                return
    finally:
        remove_empty(made)


@contextlib.contextmanager
def wait_for_lock(
    path: Path, risk: str, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[Lock]:
    """As `try_lock`, but waits while the lock is busy. `meanwhile` can raise to give up."""
    while True:
        with try_lock(path, risk) as lock:
            if lock is not Lock.BUSY:
                yield lock
                return
        meanwhile()
        time.sleep(_POLL_S)


@contextlib.contextmanager
def _opened(path: Path, made: list[Path]) -> Iterator[int]:
    with _bookkeeping:
        descriptor = create_file(path, made)
        _open.add(descriptor)
    try:
        yield descriptor
    finally:
        with _bookkeeping:
            if descriptor in _open:
                _open.remove(descriptor)
                os.close(descriptor)


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        return False


def _is_alone(path: Path) -> bool:
    with os.scandir(path.parent) as entries:
        return all(entry.name == path.name for entry in entries)


def _take(descriptor: int, path: Path, risk: str) -> Lock:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
            return Lock.BUSY
        if error.errno not in _UNSUPPORTED:
            raise
        if _warned.setdefault((os.fstat(descriptor).st_dev, risk), error) is error:
            warn(
                f"The file system of {path.parent} has no locks ({error.strerror}). {risk} "
                "Lustre needs the mount option `flock`, and NFS its lock service."
            )
        return Lock.UNSUPPORTED
    return Lock.HELD


def _forget_in_child() -> None:
    """Closes the locks in a forked child, which would otherwise hold them after its parent dies."""
    while _open:
        os.close(_open.pop())
    _bookkeeping.release()


os.register_at_fork(
    before=_bookkeeping.acquire,
    after_in_parent=_bookkeeping.release,
    after_in_child=_forget_in_child,
)
