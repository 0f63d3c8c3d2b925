"""One recording's leads on disk.

An entry is a file of little-endian float32 samples, time-major so that a window is contiguous. A
JSON description follows the samples, and then its length in 8 bytes. Being one file, an entry
appears whole or not at all.

The folder's name is a hash of the source's path, the leads and the rate. For an array, its content
replaces the path. The file's name is a hash of the format version and of the source's size and
timestamps, so a changed source gets a new entry.
"""

import contextlib
import functools
import hashlib
import json
import mmap
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float32

from jaxsz.errors import InputError
from jaxsz.signals.arrays import Samples
from jaxsz.signals.dropouts import flat_pieces, piece_samples
from jaxsz.signals.eeg import LeadReader, signal_files
from jaxsz.storage import atomic_open, lock, to_json

FORMAT = 2
"""Raise it with any change to the layout, or to the values that a file is read as."""

# Each map holds a file descriptor, and macOS allows a process 256.
MAX_OPEN = 128

_LOCK = ".lock"
_LENGTH_BYTES = 8

Ranges = tuple[tuple[int, int], ...]
"""Stretches of samples, each as its first and the one after its last."""


@dataclass(frozen=True)
class Entry:
    """A complete cache file."""

    path: Path
    leads: int
    samples: int
    gaps: Ranges
    lead_gaps: tuple[Ranges, ...]
    """The gaps of each lead. Leads that have the same gaps are listed once."""
    dropouts: Ranges
    warnings: tuple[str, ...]
    built_ns: int

    def array(self) -> Float32[np.ndarray, "leads samples"]:
        """A read-only view of the file, which stays valid for as long as it is held."""
        try:
            return _map(self.path, self.leads, self.built_ns, self.samples)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot open {self.path} in the signal cache ({error}). If the cache was cleared "
                "or the recording changed meanwhile, run the command again."
            ) from None

    def derived(self, name: str, compute: Callable[[np.ndarray], bytes]) -> bytes:
        """`compute(self.array())`, which is kept in a file beside the entry if that is writable."""
        path = self.path.with_suffix(f".{name}")
        with contextlib.suppress(OSError):
            return path.read_bytes()
        value = compute(self.array())
        with contextlib.suppress(OSError), atomic_open(path, binary=True) as file:
            file.write(value)
        return value


def entry_path(folder: Path, source: Path | Samples, leads: Sequence[str], rate_hz: float) -> Path:
    """Where the entry belongs for the source as it is now."""
    if isinstance(source, Samples):
        slot = _digest(source.digest(), list(leads), float(rate_hz))
        return folder / slot / f"{_digest(FORMAT)}.f32"
    try:
        states = [file.stat() for file in signal_files(source)]
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Check the path.") from None
    # The change time also catches a copy or an edit that keeps the modification time.
    stamp = [(state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in states]
    slot = _digest(str(source.resolve()), list(leads), float(rate_hz))
    return folder / slot / f"{_digest(FORMAT, stamp)}.f32"


def load(path: Path) -> Entry | None:
    """The entry at `path`, unless it is missing, damaged or was written to since it was built."""
    try:
        with path.open("rb") as file:
            state = os.fstat(file.fileno())
            end = file.seek(-_LENGTH_BYTES, os.SEEK_END)
            data_bytes = file.seek(end - int.from_bytes(file.read(), "little"))
            about = json.loads(file.read(end - data_bytes))
        entry = _entry(path, about)
        intact = data_bytes == 4 * entry.leads * entry.samples
        intact &= about["format"] == FORMAT and state.st_mtime == _seal_s(entry.built_ns)
    except (OSError, ValueError, OverflowError, KeyError, TypeError):
        return None
    return entry if intact else None


def build(path: Path, reader: LeadReader, report: Callable[[float], None]) -> Entry:
    """Writes an entry, unless another process does so first.

    `report` is called often, with the share of the recording done since the last call. It can
    raise to abandon the work.
    """
    with lock(path.parent.with_suffix(_LOCK), meanwhile=lambda: report(0)):
        if entry := load(path):
            report(1)
            return entry
        path.parent.mkdir(exist_ok=True)
        for other in path.parent.iterdir():
            other.unlink(missing_ok=True)
        try:
            return _write(path, reader, report)
        finally:
            with contextlib.suppress(OSError):  # It stays if it holds the entry.
                path.parent.rmdir()


def remove_partial_files(folder: Path) -> None:
    """Deletes what killed processes left. A live writer holds the lock, and is left alone."""
    for partial in folder.glob("*/.*.partial"):
        # In a shared cache the file may be another user's.
        with (
            contextlib.suppress(OSError),
            lock(partial.parent.with_suffix(_LOCK), wait=False) as held,
        ):
            if held:
                partial.unlink(missing_ok=True)


def _write(path: Path, reader: LeadReader, report: Callable[[float], None]) -> Entry:
    gaps: list[tuple[int, int]] = []
    lead_gaps: list[list[tuple[int, int]]] = [[] for _ in reader.leads]
    dropouts: list[tuple[int, int]] = []
    piece, unjudged = piece_samples(reader.rate_hz), np.empty((len(reader.leads), 0), np.float32)
    built_ns, at = time.time_ns(), 0
    with atomic_open(path, binary=True) as file:
        for block in reader.blocks():
            file.write(np.ascontiguousarray(block.T, "<f4"))
            if not (is_finite := np.isfinite(block)).all():
                _extend_gaps(gaps, ~is_finite.all(axis=0), at)
                for own, finite in zip(lead_gaps, is_finite, strict=True):
                    _extend_gaps(own, ~finite, at)
            unjudged = np.concatenate([unjudged, block], axis=1)
            flat = np.repeat(flat_pieces(unjudged, reader.rate_hz), piece)
            _extend_gaps(dropouts, flat, at - at % piece)
            unjudged = unjudged[:, len(flat) :]
            at += block.shape[1]
            report(block.shape[1] / reader.samples)
        about = {
            "format": FORMAT,
            "source": reader.path,
            "leads": len(reader.leads),
            "samples": reader.samples,
            "gaps": gaps,
            "lead_gaps": sorted(set(map(tuple, lead_gaps))),
            "dropouts": dropouts,
            "warnings": reader.warnings,
            "built_ns": built_ns,
        }
        description = to_json(about).encode()
        file.write(description + len(description).to_bytes(_LENGTH_BYTES, "little"))
        # Set the seal before the rename, so that no process finds the entry without it.
        file.flush()
        os.fsync(file.fileno())
        os.utime(file.fileno(), (time.time(), _seal_s(built_ns)))
    return _entry(path, about)


def _entry(path: Path, about: dict[str, Any]) -> Entry:
    def ranges(pairs: Sequence[Sequence[int]]) -> Ranges:
        return tuple((start, stop) for start, stop in pairs)

    return Entry(
        path,
        about["leads"],
        about["samples"],
        ranges(about["gaps"]),
        tuple(map(ranges, about["lead_gaps"])),
        ranges(about["dropouts"]),
        tuple(about["warnings"]),
        about["built_ns"],
    )


def _seal_s(built_ns: int) -> int:
    """The modification time that is set on a finished entry, as a seal.

    Any later write changes it, which reveals damage without reading the samples. It lies in the
    past, and on an even second, which every file system can store.
    """
    return built_ns // 2_000_000_000 * 2 - 2


def _extend_gaps(gaps: list[tuple[int, int]], missing: Bool[np.ndarray, " n"], at: int) -> None:
    """Appends the runs of True in a block that starts at sample `at`, joining those that touch."""
    edges = at + np.flatnonzero(np.diff(missing, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        if gaps and gaps[-1][1] == start:
            start = gaps.pop()[0]
        gaps.append((start, stop))


@functools.lru_cache(maxsize=MAX_OPEN)
def _map(path: Path, leads: int, built_ns: int, samples: int) -> Float32[np.ndarray, "leads n"]:
    """Maps an entry. `built_ns` is only a cache key, so that a rebuilt entry gets a new map."""
    with path.open("rb", buffering=0) as file:
        mapped = mmap.mmap(file.fileno(), 4 * leads * samples, access=mmap.ACCESS_READ)
    return np.frombuffer(mapped, "<f4").reshape(samples, leads).T


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]
