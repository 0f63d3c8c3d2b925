"""What every signal format provides."""

import codecs
import contextlib
import functools
import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from jaxtyping import Float, Real

from jaxsz.errors import InputError
from jaxsz.signals.gaps import finite_or_nan
from jaxsz.signals.notes import JOIN, RESUMED, SKIP, Note
from jaxsz.signals.resample import check_rate

MAX_CHANNELS = 2048
MAX_DURATION_S = 31 * 86_400

BLOCK_VALUES = 1 << 19
"""The samples, of all channels together, that are handled at a time."""

_MAX_TEXT_BYTES = 1 << 26
# Case-folded. Besides Greek mu, micro is æ in the DOS code pages and ?ê in Shift JIS.
_MICRO = ("u", "μ", "micro", "mc", "æ", "?ê", "âμ")
_PREFIX_UV = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3} | dict.fromkeys(_MICRO, 1.0)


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
    marks: Iterable[Note] = field(default=(), compare=False, repr=False)
    """Notes that may mark a gap or a join. They are read on first use, which in EDF+ takes a pass
    over the whole file."""

    @classmethod
    def at_one_rate(
        cls, name: object, channels: Sequence[str], rate_hz: float, samples: int, **fields: Any
    ) -> Self:
        """The header of channels in µV that share a rate, unless `fields` say otherwise.

        Raises:
            InputError: The rate, the duration or the number of channels is past its limit.
        """
        check_rate(rate_hz, f"{name}: Its rate_hz")
        check_duration(name, duration_s := samples / float(rate_hz))
        if (count := len(channels)) > MAX_CHANNELS:
            raise InputError(f"{name}: It has {count} channels. Give {MAX_CHANNELS} at most.")
        start = fields.setdefault("start", None)
        fields = {"units": ("uV",) * count, "start_time": start and start.time()} | fields
        return cls(tuple(channels), (float(rate_hz),) * count, duration_s=duration_s, **fields)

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
        # A recorder that keeps the pause as a gap notes the restart too, to the second.
        resumed = (n for n in self._marked(RESUMED) if not self._is_at_gap(n.onset_s))
        marks = (*self._marked(JOIN), *resumed)
        times_s = {sample_at(note.onset_s, rate_hz) / rate_hz for note in marks}
        return tuple(sorted(time_s for time_s in times_s if 0 < time_s < self.duration_s))

    def _is_at_gap(self, time_s: float) -> bool:
        """Whether a time is within a second of a gap, or of the start."""
        return any(start - 1 <= time_s <= stop + 1 for start, stop in ((0, 0), *self.gaps))

    def _marked(self, kind: re.Pattern[str]) -> Iterator[Note]:
        return (note for note in self.marks if kind.fullmatch(note.text.strip()))


def microvolts_per(unit: str) -> float | None:
    """The µV in a unit, however it is spelt. None if it is no unit of voltage."""
    match = re.fullmatch(r"(.*?) ?v(?:o|ol|olts?)?", unit.strip().casefold())
    return _PREFIX_UV.get(match[1]) if match else None


def nearest_sample(time_s: float, rate_hz: float) -> int:
    """The sample at a time, and so the samples in a duration. A tie goes to the later one."""
    return math.floor(time_s * rate_hz + 0.501)


def sample_at(time_s: float, rate_hz: float) -> int:
    """The sample that a mark belongs to. Tools put it on the sample, or half a sample before."""
    return math.ceil(time_s * rate_hz - 0.25)


class Source(ABC):
    """A signal file or array. A file is open only while it is read, so threads can share it."""

    header: Header
    kinds: Sequence[str] = ()
    """Each channel's type by MNE's names, if the file states them."""
    bad: Sequence[int] = ()
    """The positions of the channels that the file marks as bad."""
    may_hold_nan = True
    """False if the samples are stored as integers, and so need no search for lost ones."""

    def annotations(self) -> Sequence[Note]:
        """The notes as stored, in seconds from the first sample."""
        return tuple(self.header.marks)

    def check(self, channel: int) -> tuple[str, ...]:
        """Raises `InputError` if a voltage cannot be scaled to µV. Returns warnings about it."""
        return ()

    @abstractmethod
    def read(self, channels: Sequence[int], start: int, stop: int) -> Float[np.ndarray, "rows n"]:
        """Microvolts of channels that have one rate, with NaN for lost samples."""


class Frames(Source):
    """A source whose channels share a rate, and may all have to be loaded to get any of them."""

    @abstractmethod
    def _block(self, channels: list[int], start: int, stop: int) -> Real[np.ndarray, "rows n"]:
        """Microvolts in any dtype and memory order."""

    def read(self, channels: Sequence[int], start: int, stop: int) -> Float[np.ndarray, "rows n"]:
        # Blocks end at each join, because MNE misreads across Nihon Kohden's data blocks.
        joins = (sample_at(time_s, self.header.rates_hz[0]) for time_s in self.header.joins_s)
        cuts = {*range(start, stop, BLOCK_VALUES // len(self.header.channels)), stop}
        cuts.update(join for join in joins if start < join < stop)
        samples = np.empty((len(channels), stop - start))
        for low, high in itertools.pairwise(sorted(cuts)):
            # Adding zero turns -0.0 into 0.0, as the sum that makes a live signal's lead does.
            block = self._block(list(channels), low, high)
            np.add(block, 0.0, out=samples[:, low - start : high - start])
        return finite_or_nan(samples) if self.may_hold_nan else samples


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
        broken_link = isinstance(error, FileNotFoundError) and path.is_symlink()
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


def read_bytes(path: Path) -> bytes:
    """The whole of a header, marker or log file."""
    with open_binary(path) as file:
        if path.stat().st_size > _MAX_TEXT_BYTES:
            raise InputError(f"{path}: It is too large for a header. Name the recording's header.")
        return file.read()


def read_text(path: Path) -> str:
    """The text of a header or table, which an editor may have saved with a byte order mark."""
    data = read_bytes(path).removeprefix(codecs.BOM_UTF8)
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return (data.decode("utf-16", "replace") if is_wide else decode(data)).replace("\r\n", "\n")


def moment(text: str, *forms: str) -> datetime | None:
    """The date or time by the first of `strptime`'s forms that fits. None if none does."""
    for form in forms:
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, form)
    return None


def decode(text: bytes) -> str:
    """A header's text: UTF-8 if it is valid, or else Latin-1, which older exporters write."""
    try:
        return text.decode("utf-8")
    except UnicodeDecodeError:
        return text.decode("latin-1")


def check_duration(name: object, duration_s: float) -> None:
    """Refuses a length that only a damaged file or a wrong rate would give."""
    if duration_s > MAX_DURATION_S:
        raise InputError(
            f"{name}: The signal would last {duration_s / 86_400:.4g} days, and the limit is "
            f"{MAX_DURATION_S // 86_400}. Check its rate and header, or give it in parts."
        )


def check_size(path: Path, size: int, stated: float, remedy: str) -> None:
    """Refuses a file whose bytes far exceed those of the samples that its header states."""
    if size > 1.4 * stated + 32_768:
        raise InputError(
            f"{path}: It has {size:,} bytes, and the samples that its header states take only "
            f"{stated:,.0f}, so its layout is not understood. {remedy}"
        )
