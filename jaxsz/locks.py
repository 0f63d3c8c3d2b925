"""Locks between processes, which the system releases when their holder dies.

They are `flock`s, and the file's existence means nothing. Where a file system has none, work goes
on without one after a warning, since a marker file in its place would outlive a killed job.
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
        path: A file for this purpose, which is created if need be.
        risk: What the user is told, once for each file system, if it has no locks.
    """
    with _bookkeeping:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        _open.add(descriptor)
    try:
        yield _take(descriptor, path, risk)
    finally:
        with _bookkeeping:
            if descriptor in _open:
                _open.remove(descriptor)
                os.close(descriptor)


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
    """A forked worker shares its parent's locks, and would keep them if the parent were killed."""
    while _open:
        os.close(_open.pop())
    _bookkeeping.release()


os.register_at_fork(
    before=_bookkeeping.acquire,
    after_in_parent=_bookkeeping.release,
    after_in_child=_forget_in_child,
)
