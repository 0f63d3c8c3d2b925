"""The header of EDF, EDF+ and BDF files, read as exporters write it and checked against the file.

Faults that leave the samples certain are mended with a warning. The others are refused.
"""

import os
import re
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import BinaryIO

from jaxsz.errors import InputError
from jaxsz.signals.source import MAX_CHANNELS, check_duration, decode, moment, open_binary

_BLOCK_BYTES = 256
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefilter": 80,
    "samples per record": 8,
}
_MIN_RECORD_S = 1e-5
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_LONG_DATE = re.compile(rf"STARTDATE (\d\d?)-({'|'.join(_MONTHS)})-(\d{{4}})", re.ASCII)
_EXPORT_AGAIN = "The header is damaged: copy or export the file again."


@dataclass(frozen=True)
class Signal:
    """One signal's entry in the header.

    Its ranges stay text until the signal is used, because unused channels may hold invalid ones.
    """

    label: str
    unit: str
    physical: tuple[str, str]
    digital: tuple[str, str]
    samples: int
    """The number of samples in each record."""
    offset: int
    """Bytes from the start of a record."""

    @property
    def is_annotations(self) -> bool:
        return self.label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS")


@dataclass(frozen=True)
class Layout:
    """Where the samples are in a file, and when it began."""

    path: Path
    signals: tuple[Signal, ...]
    sample_bytes: int
    data_offset: int
    record_bytes: int
    records: int
    """The whole records in the file."""
    claimed: int
    """The records that the header states, or 0."""
    record_s: float
    discontinuous: bool
    start_date: date | None
    start_time: time | None
    warnings: tuple[str, ...]

    def position(self, record: int) -> int:
        """The byte at which a record starts."""
        return self.data_offset + record * self.record_bytes


def parse_number(text: str) -> float | None:
    """The number in a header field, which may have a decimal comma."""
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def read_layout(path: Path, file: BinaryIO) -> Layout:
    """Reads the header. Nothing is allocated for a size that the header merely claims."""
    fixed = file.read(_BLOCK_BYTES)
    sample_bytes = _sample_bytes(path, fixed)
    signals = _read_signals(path, file, _text(fixed[252:256]), sample_bytes)
    record_bytes = sample_bytes * sum(signal.samples for signal in signals)
    record_s = parse_number(_text(fixed[244:252])) or 0.0
    if record_s < _MIN_RECORD_S and not all(signal.is_annotations for signal in signals):
        raise InputError(
            f"{path}: The record length is {_text(fixed[244:252])!r}, so the sampling rates "
            f"cannot be known. {_EXPORT_AGAIN}"
        )
    claimed = parse_number(_text(fixed[236:244]))
    check_duration(path, (claimed or 0) * record_s)

    warnings: list[str] = []
    size = os.fstat(file.fileno()).st_size
    data_offset = _BLOCK_BYTES * (len(signals) + 1)
    stated_offset = parse_number(_text(fixed[184:192])) or 0
    if stated_offset != data_offset:
        if claimed and data_offset < stated_offset == size - claimed * record_bytes:
            # The file's size confirms the stated header size, so the header is padded.
            data_offset = int(stated_offset)
        warnings.append(
            f"The header's size is irregular. Samples are read from byte {data_offset}."
        )
    records = max(0, size - data_offset) // record_bytes if record_bytes else 0
    if not records:
        raise InputError(
            f"{path}: The file holds no whole record: its header describes records of "
            f"{record_bytes} bytes, and {size - data_offset} bytes follow. "
            "Copy or export it again."
        )
    check_duration(path, records * record_s)
    if records != claimed:
        warnings.append(_count_warning(claimed, records, record_s))
    start_date, start_time = _start(fixed, warnings)
    return Layout(
        path=path,
        signals=signals,
        sample_bytes=sample_bytes,
        data_offset=data_offset,
        record_bytes=record_bytes,
        records=records,
        claimed=int(max(0, claimed or 0)),
        record_s=record_s,
        discontinuous=fixed[192:197].upper() in (b"EDF+D", b"BDF+D"),
        start_date=start_date,
        start_time=start_time,
        warnings=tuple(warnings),
    )


def is_edf_plus(path: Path) -> bool:
    """Whether a file's header declares EDF+ or BDF+."""
    with open_binary(path) as file:
        return file.read(196)[192:] in (b"EDF+", b"BDF+")


def patient_code(path: Path) -> str:
    """The first word of the header's patient field. EDF+ puts a code there, or `X` if unknown."""
    with open_binary(path) as file:
        return decode(file.read(88)[8:].strip(b" \0").partition(b" ")[0])


def _text(field: bytes) -> str:
    """A field without its padding of spaces or NULs, and safe to print."""
    text = decode(field.strip(b"\0").partition(b"\0")[0]).strip()
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _sample_bytes(path: Path, fixed: bytes) -> int:
    """Tells BDF from EDF by content, because exporters give both the suffix `.edf`."""
    if len(fixed) == _BLOCK_BYTES and fixed.startswith(b"\xffBIOSEMI"):
        return 3
    if len(fixed) == _BLOCK_BYTES and parse_number(_text(fixed[:8])) == 0:
        return 2
    if fixed.startswith((b"version https://git-lfs", b"/annex/", b"../")):
        raise InputError(f"{path}: It is a Git LFS or git-annex pointer. Fetch the file itself.")
    if fixed.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise InputError(f"{path}: It is compressed. Unpack it first.")
    cause = f"has only {len(fixed)} bytes" if len(fixed) < _BLOCK_BYTES else "starts otherwise"
    raise InputError(f"{path}: It is not an EDF or BDF file: it {cause}. Copy or export it again.")


def _read_signals(path: Path, file: BinaryIO, stated: str, sample_bytes: int) -> tuple[Signal, ...]:
    count = _whole(stated)
    if count is None or not 1 <= count <= MAX_CHANNELS:
        raise InputError(
            f"{path}: The number of signals is {stated!r}, and must be 1 to {MAX_CHANNELS}. "
            f"{_EXPORT_AGAIN}"
        )
    block = file.read(_BLOCK_BYTES * count)
    if len(block) < _BLOCK_BYTES * count:
        raise InputError(
            f"{path}: The file ends inside the header of its {count} signals. Copy it again."
        )
    columns, at = {}, 0
    for name, width in _SIGNAL_FIELDS.items():
        columns[name] = [_text(block[i : i + width]) for i in range(at, at + count * width, width)]
        at += count * width
    signals, offset = [], 0
    for index in range(count):
        field = {name: column[index] for name, column in columns.items()}
        samples = _whole(field["samples per record"])
        if samples is None:
            raise InputError(
                f"{path}: Signal {field['label']!r} has {field['samples per record']!r} samples "
                f"per record. {_EXPORT_AGAIN}"
            )
        physical = field["physical minimum"], field["physical maximum"]
        digital = field["digital minimum"], field["digital maximum"]
        signals.append(Signal(field["label"], field["unit"], physical, digital, samples, offset))
        offset += samples * sample_bytes
    return tuple(signals)


def _whole(text: str) -> int | None:
    number = parse_number(text)
    return int(number) if number is not None and number >= 0 and number.is_integer() else None


def _count_warning(claimed: float | None, records: int, record_s: float) -> str:
    held = f"{records * record_s:g} s"
    if claimed is None or claimed <= 0:
        return f"The header gives no record count. The file holds {held}."
    if records < claimed:
        return f"The file is truncated: it holds {held} of {claimed * record_s:g} s."
    return f"The file holds {held}, more than its header's {claimed * record_s:g} s. All is read."


def _start(fixed: bytes, warnings: list[str]) -> tuple[date | None, time | None]:
    """The start's date and time. The EDF+ recording field has the century, and so comes first."""
    recording, short, clock = (
        _text(fixed[88:168]).upper(),
        _text(fixed[168:176]),
        _text(fixed[176:184]),
    )
    long = _LONG_DATE.match(recording)
    first = long and moment(f"{long[1]} {_MONTHS.index(long[2]) + 1} {long[3]}", "%d %m %Y")
    second = moment(re.sub(r"\D+", " ", short), "%d %m %y")
    if second and second.year < 1985:
        second = second.replace(year=second.year + 100)
    day, hour = first or second, moment(re.sub(r"\D+", " ", clock), "%H %M %S")
    if not day:
        warnings.append(f"The start date {short!r} is not a date, and is left unknown.")
    if first and second and f"{first:%y%m%d}" != f"{second:%y%m%d}":
        warnings.append(f"The header has two start dates, and {first:%F} is used, not {second:%F}.")
    if not hour:
        warnings.append(f"The start time {clock!r} is not a time of day, and is left unknown.")
    # An anonymiser writes `Startdate X`, and placeholders in the fields that must be filled.
    if recording.split()[:2] == ["STARTDATE", "X"]:
        if hour and hour.time() == time(0):
            return None, None
        day = None if day and day.date() == date(1985, 1, 1) else day
    return day.date() if day else None, hour.time() if hour else None
