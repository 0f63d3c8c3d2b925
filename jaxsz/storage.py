"""Writing files so that a crash leaves the old content or the new, and versioned JSON."""

import contextlib
import csv
import io
import json
import math
import os
import re
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from jaxsz.errors import InputError

if TYPE_CHECKING:
    import numpy as np

# One slash is enough, because `Path` turns `://` into `:/`. A single letter would be a drive.
_URL = re.compile(r"\s*[a-z][a-z0-9+.-]+(::[a-z0-9+.-]+)*:/", re.IGNORECASE)
# Another command may remove an empty folder of its own just as this one needs it.
_ATTEMPTS = 100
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
    if chosen := path_in_environment("JAXSZ_CACHE"):
        return chosen
    return (path_in_environment("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsz"


def path_in_environment(variable: str) -> Path | None:
    """The `user_path` in an environment variable, unless that is unset or empty."""
    try:
        return user_path(os.environ[variable]) if os.environ.get(variable) else None
    except InputError as error:
        raise InputError(f"{variable}: {error}") from None


def make_folder(path: Path, remedy: str) -> None:
    """Creates `path` if needed, and checks that files can be written in it."""
    refuse_url(path)
    probe = path / f".{uuid.uuid4().hex}.partial"
    try:
        os.close(create_file(probe, _made.get([])))
        probe.unlink()
    except FileExistsError:
        raise InputError(f"{path} is a file, not a folder. {remedy}") from None
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. {remedy}") from None


def create_file(path: Path, made: list[Path]) -> int:
    """Opens a file, and creates it and its folders if need be. Adds the new folders to `made`."""

    def create(folder: Path) -> None:
        if folder.is_dir():
            return
        if not os.path.lexists(folder.parent):
            create(folder.parent)
        try:
            folder.mkdir()
            made.append(folder.absolute())
        except FileExistsError:
            if not stat.S_ISDIR(folder.lstat().st_mode):  # Another command may have made it.
                raise

    def attempt() -> int:
        create(path.parent)
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)

    for _ in range(_ATTEMPTS - 1):
        with contextlib.suppress(FileNotFoundError):
            return attempt()
    return attempt()


def remove_empty(made: Sequence[Path]) -> None:
    """Removes those of these folders that hold nothing, from the last to the first."""
    for folder in reversed(made):
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def removing_empty_folders() -> Iterator[None]:
    """After the block, removes each folder that `make_folder` created in it, if still empty."""
    made: list[Path] = []
    token = _made.set(made)
    try:
        yield
    finally:
        _made.reset(token)
        remove_empty(made)


@contextlib.contextmanager
def atomic_open(path: Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Opens a file for writing that takes the place of `path` once it is complete."""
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
