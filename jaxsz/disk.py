"""Whether what is about to be written fits on the file systems that it goes to."""

import contextlib
import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from humanize import naturalsize

from jaxsz.errors import InputError


@dataclass(frozen=True)
class Need:
    """Bytes that are still to be written in a folder, which need not exist yet."""

    what: str
    folder: Path
    size: float
    remedy: str
    """How to need less, or to put it elsewhere."""


def check_space(needs: Iterable[Need], advice: str = "") -> list[str]:
    """Adds up the needs on each file system, and returns a sentence about each.

    Raises:
        InputError: If one has too little free, with the remedies of its needs and then `advice`.
            A file system that reports no size, as some mounts of object stores do, is trusted.
    """
    by_device = defaultdict(list)
    for need in needs:
        if need.size > 0:
            by_device[_existing(need.folder).stat().st_dev].append(need)
    return [_check(own, advice) for own in by_device.values()]


def size_of(folder: Path) -> int:
    """The bytes in the files below a folder. 0 if there is none."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):  # Another process may have removed it.
                total += Path(parent, name).lstat().st_size
    return total


def _check(needs: Sequence[Need], advice: str) -> str:
    sizes: Counter[str] = Counter()
    for need in needs:
        sizes[need.what] += round(need.size)
    parts = ", ".join(f"{what} {naturalsize(size)}" for what, size in sizes.most_common())
    largest_first = sorted(needs, key=lambda need: -sizes[need.what])
    folders = _outermost(largest_first)
    usage = shutil.disk_usage(_existing(largest_first[0].folder))
    place = f"the disk that holds {' and '.join(map(str, folders))}"
    text = f"About {naturalsize(sizes.total())} is needed on {place} ({parts})"
    if not usage.total:
        return f"{text}. Its file system does not say how much is free."
    text = f"{text}, and {naturalsize(usage.free)} is free."
    if sizes.total() <= usage.free:
        return text
    remedies = dict.fromkeys([*(need.remedy for need in largest_first), advice])
    raise InputError(" ".join([text, *filter(None, remedies)]))


def _outermost(needs: Sequence[Need]) -> list[Path]:
    """A folder for each kind of need, without those that lie inside another."""
    by_kind = defaultdict(list)
    for need in needs:
        by_kind[need.what].append(need.folder.absolute())
    folders = dict.fromkeys(Path(os.path.commonpath(own)) for own in by_kind.values())
    return [folder for folder in folders if folders.keys().isdisjoint(folder.parents)]


def _existing(folder: Path) -> Path:
    folder = folder.absolute()
    return next(filter(os.path.exists, [folder, *folder.parents]))
