"""Text files as people save them, and the times written in them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Self

from jaxsz.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_SECONDS = 1e9

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\xad\x1a]")
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_FRACTION = re.compile(r"\d([.,])\d+$", re.ASCII)
_UNIT = re.compile(r"(?<=\d) ?(s|secs?|seconds?)$")
_HOURS = re.compile(r"(\d{1,5}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)", re.ASCII)
_STAMP = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d[ T]\d\d:\d\d:\d\d(?:[.,]\d+)?", re.ASCII | re.IGNORECASE
)


@dataclass(frozen=True)
class Text:
    """The lines of a file, without their ends."""

    path: Path
    lines: tuple[str, ...]
    encoding_guessed: bool

    def where(self, index: int) -> str:
        """Names `lines[index]` for a message."""
        return f"{self.path}, line {index + 1}"

    def encoding_doubts(self) -> list[str]:
        """A warning for files whose free text is used, if their encoding was guessed."""
        doubt = "is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8."
        return [f"{self.path} {doubt}"] * self.encoding_guessed

    def entries(self) -> Iterator[tuple[str, str, str]]:
        """Each line as `key: value`: its place, its key in lower case, and its value."""
        for index, line in enumerate(self.lines):
            key, _, value = " ".join(line.split()).partition(":")
            yield self.where(index), key.strip().lower(), value.strip()


def read_text(path: Path) -> Text:
    """Decodes UTF-8, UTF-16 or UTF-32, and anything else as Windows-1252."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        with path.open("rb") as file:
            data = file.read(min(path.stat().st_size, MAX_BYTES) + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB, the limit for annotations.")
    try:
        text = data.decode(_encoding(data), errors="surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged ({error.reason}). Restore it from a copy.") from None
    # Byte by byte, so that a name is the same in rows that two programs have saved.
    text, guessed = _NOT_UTF8.subn(_as_windows_1252, text)
    text = normalise(text)
    if control := _CONTROL.search(text):
        raise InputError(
            f"{path}, line {len(_LINE_END.split(text[: control.start()]))} is not plain text: it "
            f"holds the control character {control[0]!r}. Save the file as text, such as CSV UTF-8."
        )
    if not text.strip():
        raise InputError(f"{path} is empty. Restore it from a copy.")
    return Text(path, tuple(_LINE_END.split(text)), bool(guessed))


def _as_windows_1252(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="backslashreplace")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every ASCII character.
    if data.count(0) > len(data) / 4:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return "utf-8"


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


def is_timestamp(value: str) -> bool:
    """Whether `value` has the form that `timestamp` reads."""
    return bool(_STAMP.fullmatch(value))


def timestamp(value: str, where: str) -> datetime:
    """Reads a local date and time. Only year-first dates, since 01/02/2024 has two readings."""
    try:
        if is_timestamp(value):
            return datetime.fromisoformat(value.replace("/", "-"))
    except ValueError:
        pass
    raise InputError(f"{where}: {quote(value)} is not a date and time. Write YYYY-MM-DD hh:mm:ss.")
