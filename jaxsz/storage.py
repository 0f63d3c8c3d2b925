"""Paths, locks, writes that leave the old content or the new, and versioned JSON."""

import contextlib
import csv
import io
import json
import math
import os
import re
import tempfile
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import platformdirs

from jaxsz.console import say
from jaxsz.errors import InputError

if TYPE_CHECKING:
    import numpy as np

# One slash is enough, because `Path` turns `://` into `:/`. A single letter would be a drive.
_URL = re.compile(r"\s*[a-z][a-z0-9+.-]+(::[a-z0-9+.-]+)*:/", re.IGNORECASE)
_PATIENCE_S = 60
_made: ContextVar[list[Path]] = ContextVar("made")


def refuse_url(path: str | os.PathLike[str]) -> None:
    """Raises for `gs://bucket/x` and the like, which would be taken for a local folder `gs:`."""
    if _URL.match(os.fspath(path)):
        raise InputError(
            f"{path} is a URL, and jaxsz only reads and writes files. Mount the storage (with "
            "gcsfuse, mount-s3 or NFS, for instance), and give the path of the mount."
        )


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded. Raises for a URL, and leaves an unknown `~name` as it is."""
    refuse_url(path)
    return Path(os.path.expanduser(path))  # noqa: PTH111


def cache_home() -> Path:
    """The folder for everything that can be rebuilt: `$JAXSZ_CACHE`, or the user's cache."""
    return path_in_environment("JAXSZ_CACHE") or platformdirs.user_cache_path("jaxsz")


def path_in_environment(variable: str) -> Path | None:
    """The `user_path` in an environment variable, unless that is unset or empty."""
    try:
        return user_path(os.environ[variable]) if os.environ.get(variable) else None
    except InputError as error:
        raise InputError(f"{variable}: {error}") from None


def make_folder(path: Path, remedy: str) -> None:
    """Creates `path` if needed, and checks that files can be written in it."""
    refuse_url(path)
    folders = [Path(os.path.realpath(each)) for each in (*reversed(path.parents), path)]
    _made.get([]).extend(each for each in folders if not os.path.lexists(each))
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except FileExistsError:
        raise InputError(f"{path} is a file, not a folder. {remedy}") from None
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. {remedy}") from None


@contextlib.contextmanager
def removing_empty_folders() -> Iterator[None]:
    """After the block, removes each folder that `make_folder` created in it, if still empty."""
    made: list[Path] = []
    token = _made.set(made)
    try:
        yield
    finally:
        _made.reset(token)
        for folder in reversed(made):
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def lock(
    path: Path, *, wait: bool = True, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[bool]:
    """Locks `path` against other processes and threads, and yields whether that succeeded.

    Args:
        path: A file for this purpose. It goes with the lock, and its folder must stay.
        wait: Whether to wait while another holds the lock.
        meanwhile: Called often while waiting. It can raise to give up.
    """
    from filelock import FileLock, Timeout

    file, patient_until = FileLock(path), time.monotonic() + _PATIENCE_S

    def gives_up() -> bool:
        nonlocal patient_until
        if time.monotonic() > patient_until:
            patient_until = math.inf
            say(f"Waiting for the lock {path}. If no other command is running, delete that file.")
        meanwhile()
        return False

    with contextlib.suppress(Timeout):
        file.acquire(blocking=wait, cancel_check=gives_up)
    try:
        yield file.is_locked
    finally:
        if file.is_locked:
            with contextlib.suppress(OSError):  # It may be another user's.
                path.unlink()
            file.release()


@contextlib.contextmanager
def atomic_open(path: Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Opens a file for writing that takes the place of `path` once it is complete.

    Raises:
        OSError: Naming `path`, which is then as it was, if the disk is full for instance.
    """
    refuse_url(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    # A file name that is not valid UTF-8 reaches Python with lone surrogates.
    text: dict[str, Any] = (
        {} if binary else {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    )
    try:
        with partial.open("wb" if binary else "w", **text) as f:
            yield f
            f.flush()
            os.fsync(f.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic_open(path) as file:
        file.write(text)


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = ","
) -> None:
    """Writes a table atomically. Text that a spreadsheet would run gets a leading apostrophe."""
    with atomic_open(path) as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def csv_cells(cells: Sequence[Any]) -> str:
    """Two or more cells as `write_csv` writes them, without the end of the line."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_inert, cells))
    return text.getvalue()[:-1]


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell


def write_arrays(path: Path, arrays: Mapping[str, "np.ndarray"]) -> None:
    """Writes an `.npz` file atomically, without pickle."""
    import numpy as np

    with atomic_open(path, binary=True) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_arrays(path: Path, remedy: str = "Restore it from a copy.") -> dict[str, "np.ndarray"]:
    """Reads what `write_arrays` wrote."""
    import numpy as np

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
    except (ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged. {remedy}") from None


def to_json(document: Any) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN and infinities become null."""
    return json.dumps(_plain(document), indent=1, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_document(path: Path, version: int, document: Mapping[str, Any]) -> None:
    """Writes a JSON object that states its format version."""
    write_text(path, to_json({"format": version, **document}) + "\n")


def read_document(path: Path, version: int) -> dict[str, Any]:
    """Reads what `write_document` wrote, unless its format is newer than `version`."""
    refuse_url(path)
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise InputError(f"{path} was not written by jaxsz: it has no format version.")
    if document["format"] > version:
        raise InputError(
            f"{path} has format {document['format']}, and this jaxsz reads up to {version}. "
            "Upgrade jaxsz to open it."
        )
    return document
