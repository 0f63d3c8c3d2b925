"""Text files as people save them, and the times written in them."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Self

from dateutil import parser

from jaxsz.errors import InputError
from jaxsz.text import decode

MAX_BYTES = 64 * 2**20
MAX_SECONDS = 1e9

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\xad\x1a]")
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_FRACTION = re.compile(r"\d([.,])\d+$", re.ASCII)
_UNIT = re.compile(r"(?<=\d) ?(s|secs?|seconds?)$")
_HOURS = re.compile(r"(\d{1,5}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)", re.ASCII)


@dataclass(frozen=True)
class Text:
    """The lines of a file, without their ends."""

    path: Path
    lines: tuple[str, ...]

    def where(self, index: int) -> str:
        """Names `lines[index]` for a message."""
        return f"{self.path}, line {index + 1}"


def read_text(path: Path) -> Text:
    """Reads a text file of up to `MAX_BYTES`, in any encoding that `decode` recognises."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        data = path.read_bytes() if path.stat().st_size <= MAX_BYTES else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if data is None:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB, the limit for annotations.")
    text = decode(data)
    if text is None or _CONTROL.search(text := normalise(text)):
        raise InputError(f"{path} is not plain text. Save it as text, such as CSV UTF-8.")
    if not text.strip():
        raise InputError(f"{path} is empty. Restore it from a copy.")
    return Text(path, tuple(_LINE_END.split(text)))


def normalise(text: str) -> str:
    """Gives one form to text that looks the same: spaces, accents, wide digits, minus signs."""
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("−", "-")


def quote(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


@dataclass(frozen=True)
class Notation:
    """How one file writes seconds. `1,234` is read only if the file shows what its comma means."""

    decimal_marks: frozenset[str] = frozenset(".")
    groups_thousands: bool = False
    """Whether the mark that is not the decimal one separates thousands, as in `1,070`."""

    @classmethod
    def of(cls, values: Iterable[str], usual_mark: str | None = ".") -> Self:
        """Takes the decimal mark from the `values` that leave no doubt, or else `usual_mark`."""
        marks = frozenset(filter(None, map(decimal_mark, values)))
        return cls(marks or frozenset(usual_mark or ""))

    def seconds(self, value: str, where: str) -> float:
        """Reads a number of seconds, or `hh:mm:ss`."""
        text = _bare(value)
        if not text:
            raise InputError(f"{where}: a time is missing. Write seconds or hh:mm:ss.")
        doubt = _EITHER_WAY.fullmatch(text)
        if doubt and self.decimal_marks != {doubt[1]}:
            if self.groups_thousands and len(self.decimal_marks) == 1:
                return float(text.replace(doubt[1], ""))
            raise InputError(
                f"{where}: {quote(value)} could be {text.replace(doubt[1], '')} s or about "
                f"{text.partition(doubt[1])[0]} s. Write times without thousands separators, "
                "and fractions with two or four decimals."
            )
        if _PLAIN.fullmatch(text):
            seconds = _number(text)
        elif grouped := _GROUPED.fullmatch(text):
            seconds = _number(text.replace(grouped[1], ""))
        elif clock := _HOURS.fullmatch(text):
            seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + _number(clock[3])
        else:
            raise InputError(f"{where}: {quote(value)} is not a time. Write seconds or hh:mm:ss.")
        if abs(seconds) > MAX_SECONDS:
            raise InputError(f"{where}: {quote(value)} is too large for seconds in a recording.")
        # Microseconds keep 00:01:01.1 equal to 61.1.
        return round(seconds, 6)


def decimal_mark(value: str) -> str | None:
    """The decimal mark that a number shows beyond doubt: a point for `1.5` and for `1,234,567`."""
    text = _bare(value)
    if _EITHER_WAY.fullmatch(text):
        return None
    if (grouped := _GROUPED.fullmatch(text)) and not grouped[3]:
        return {",": ".", ".": ","}.get(grouped[1])
    return match[1] if (match := _FRACTION.search(text)) else None


def _bare(value: str) -> str:
    return _UNIT.sub("", value.strip().lower())


def _number(text: str) -> float:
    return float(text.replace(",", "."))


@functools.lru_cache(maxsize=4096)
def days(value: str) -> tuple[date, ...]:
    """The days that a date could mean: two for 01/02/2024, and none if it is no whole date."""
    found = []
    for day_first in (False,) if value[:4].isdigit() else (False, True):
        with contextlib.suppress(ValueError, ArithmeticError):
            # What the text leaves out comes from the default, and so differs between these two.
            one, other = (
                parser.parse(value[:60], default=default, ignoretz=True, dayfirst=day_first).date()
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
            )
            found += [one] * (one == other)
    return tuple(dict.fromkeys(found))


def timestamp(value: str, where: str) -> datetime:
    """Reads a local date and time whose year comes first."""
    with contextlib.suppress(ValueError, OverflowError):
        moment = parser.isoparse(value.replace("/", "-"))
        if value.count(":") == 2 and not moment.tzinfo:
            return moment
    raise InputError(f"{where}: {quote(value)} is not a date and time. Write YYYY-MM-DD hh:mm:ss.")
