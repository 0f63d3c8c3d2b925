"""What every signal format provides."""

import contextlib
import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np
from jaxtyping import Float, Real

from jaxsz.errors import InputError
from jaxsz.signals.notes import JOIN, SKIP, Note

MAX_CHANNELS = 2048
MAX_DURATION_S = 31 * 86_400

BLOCK_VALUES = 1 << 19
"""The samples, of all channels together, that are handled at a time."""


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
    warnings: tuple[str, ...] = ()
    left_out: str = ""
    """Sentences on the recording's channels that are not in `channels`. Empty if all are."""
    kinds: tuple[str, ...] = ()
    """Each channel's type by MNE's names, if the file states them."""
    bad: tuple[int, ...] = ()
    """The positions of the channels that the file marks as bad."""
    may_hold_nan: bool = True
    """False if the samples are stored as integers, and so need no search for lost ones."""
    marks: Iterable[Note] = field(default=(), compare=False, repr=False)
    """Notes that may mark a gap or a join. They are read on first use, which in EDF+ takes a pass
    over the whole file."""

    @functools.cached_property
    def gaps(self) -> tuple[tuple[float, float], ...]:
        """The start and stop, in seconds, of each stretch in which nothing was recorded."""
        gaps: list[tuple[float, float]] = []
        sample_s = 1 / max((1, *self.rates_hz))
        for onset_s, span_s in sorted((n.onset_s, n.duration_s or 0) for n in self._marked(SKIP)):
            start_s = max(onset_s, gaps[-1][1] if gaps else 0)
            if start_s < (stop_s := min(round(onset_s + (span_s or sample_s), 9), self.duration_s)):
                gaps.append((start_s, stop_s))
        return tuple(gaps)

    @functools.cached_property
    def joins_s(self) -> tuple[float, ...]:
        """The time of the first sample after each interruption that takes up no time."""
        rate_hz = max((1, *self.rates_hz))
        times_s = {sample_at(note.onset_s, rate_hz) / rate_hz for note in self._marked(JOIN)}
        return tuple(sorted(time_s for time_s in times_s if 0 < time_s < self.duration_s))

    def _marked(self, kind: re.Pattern[str]) -> Iterator[Note]:
        return (note for note in self.marks if kind.fullmatch(note.text.strip()))


def nearest_sample(time_s: float, rate_hz: float) -> int:
    """The sample at a time, and so the samples in a duration. A tie goes to the later one."""
    return math.floor(time_s * rate_hz + 0.501)


def sample_at(time_s: float, rate_hz: float) -> int:
    """The sample that a mark belongs to. Tools put it on the sample, or half a sample before."""
    return math.ceil(time_s * rate_hz - 0.25)


class Source(Protocol):
    """A signal file or array. A file is open only while it is read, so threads can share it."""

    header: Header

    def check(self, channel: int) -> tuple[str, ...]:
        """Raises `InputError` if the channel cannot be scaled to µV. Returns warnings about it."""

    def read(
        self, channels: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channels samples"]:
        """Microvolts of channels that have one rate, with NaN for lost samples."""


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


def read_frames(
    path: Path, offset: int, dtype: str, width: int, start: int, stop: int
) -> Real[np.ndarray, "width samples"]:
    """Samples `start` to `stop` of `width` channels, which are interleaved from byte `offset`."""
    frame = width * np.dtype(dtype).itemsize
    with open_binary(path) as file:
        data = read_exactly(file, offset + start * frame, (stop - start) * frame)
    return np.frombuffer(data, dtype).reshape(-1, width).T


def decode(text: bytes) -> str:
    """A header's text: UTF-8 if it is valid, or else Latin-1, which older exporters write."""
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


def check_size(path: Path, size: int, stated: float, remedy: str) -> None:
    """Refuses a file whose bytes far exceed those of the samples that its header states."""
    if size > 1.4 * stated + 32_768:
        raise InputError(
            f"{path}: It has {size:,} bytes, and the samples that its header states take only "
            f"{stated:,.0f}, so its layout is not understood. {remedy}"
        )
