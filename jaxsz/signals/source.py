"""What every signal format provides."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError

MAX_CHANNELS = 2048
MAX_DURATION_S = 31 * 86_400


@dataclass(frozen=True)
class Header:
    """What a signal file holds. EDF+ annotation signals do not count as channels."""

    channels: tuple[str, ...]
    rates_hz: tuple[float, ...]
    units: tuple[str, ...]
    duration_s: float
    """From the first sample to the last, gaps included."""
    start: datetime | None
    start_time: time | None
    """The time of day, which can be known when the date is not."""
    gaps: tuple[tuple[float, float], ...] = ()
    """The start and stop, in seconds, of each stretch in which nothing was recorded."""
    warnings: tuple[str, ...] = ()
    joins_s: tuple[float, ...] = ()
    """The time of each interruption that, unlike a gap, adds nothing to the duration."""


class Source(Protocol):
    """A signal file or array. A file is open only while it is read, so threads can share it."""

    header: Header

    def check(self, channel: int) -> tuple[str, ...]:
        """Raises `InputError` if the channel cannot be scaled to µV. Returns warnings about it."""

    def length(self, channel: int) -> int:
        """The number of samples, gaps included."""

    def read(
        self, channels: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channels samples"]:
        """Microvolts of channels that have one rate, with NaN in gaps."""


@contextlib.contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Opens a file for reading, and reports any failure as an `InputError`."""
    try:
        # Opening a named pipe would wait for ever.
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: It is not a file. Name a file of EEG, such as an EDF file.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        broken_link = path.is_symlink() and isinstance(error, FileNotFoundError)
        remedy = "It is a link: fetch its target." if broken_link else "Check the path and access."
        raise InputError(f"{path}: {error.strerror}. {remedy}") from None


def read_exactly(file: BinaryIO, offset: int, size: int) -> bytes:
    """Reads bytes that the file had when its header was read."""
    file.seek(offset)
    data = file.read(size)
    if len(data) < size:
        raise InputError(f"{file.name}: The file shrank while it was read. Try again.")
    return data


def decode(text: bytes) -> str:
    """UTF-8 if it is valid, or else Latin-1, which older exporters write."""
    try:
        return text.decode("utf-8")
    except UnicodeDecodeError:
        return text.decode("latin-1")


def check_duration(path: Path, duration_s: float) -> None:
    """Refuses a length that only a damaged file would claim."""
    if duration_s > MAX_DURATION_S:
        raise InputError(
            f"{path}: The file claims to last {duration_s / 86_400:.4g} days, and the limit is "
            f"{MAX_DURATION_S // 86_400}. Export it again, in parts if it is that long."
        )
