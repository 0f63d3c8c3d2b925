"""Finding files in a folder tree."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxsz.errors import InputError
from jaxsz.storage import user_path

# BIDS keeps other forms of the same recordings in these.
_BIDS_COPIES = frozenset({"sourcedata", "derivatives"})


def walk(root: Path, *, recursive: bool = True) -> list[Path]:
    """The files below `root`, sorted. Follows links, and passes over hidden files and folders."""
    return sorted(_files(root, set(), recursive))


def _files(folder: Path, seen: set[Path], recursive: bool) -> Iterator[Path]:
    if (real := folder.resolve()) in seen:
        return
    seen.add(real)
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: (entry.is_symlink(), entry.name))
    except OSError as error:
        raise InputError(
            f"Cannot list {folder}: {error.strerror}. Make it readable, or name another folder."
        ) from None
    is_bids = any(entry.name == "dataset_description.json" for entry in entries)
    for entry in entries:
        path = folder / entry.name
        if entry.name.startswith(".") or entry.name in ("__MACOSX", "lost+found"):
            continue
        if not (path.is_dir() if entry.is_symlink() else entry.is_dir()):
            yield path
        elif recursive and not (is_bids and entry.name in _BIDS_COPIES):
            yield from _files(path, seen, recursive)


def find_files(paths: Iterable[str | Path], suffixes: Iterable[str], what: str) -> list[Path]:
    """Each of `paths` that is a file, and the files with one of `suffixes` below the others."""
    suffixes = tuple(suffixes)
    found: dict[Path, Path] = {}
    for path in (user_path(path) for path in paths):
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Check the path.")
        files = [path]
        if path.is_dir():
            files = [file for file in walk(path) if file.name.lower().endswith(suffixes)]
        if not files:
            raise InputError(f"{path} holds no {what}: no file ends in {', '.join(suffixes)}.")
        for file in files:
            found.setdefault(file.parent.resolve() / file.name, file)
    return list(found.values())
