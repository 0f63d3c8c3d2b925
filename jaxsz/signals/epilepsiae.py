"""EPILEPSIAE signal blocks: a `.head` text file beside a `.data` file of bare samples."""

import math
import os
from datetime import datetime
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.signals.source import Frames, Header, check_duration, open_binary, read_frames, read_text

SUFFIXES = (".head", ".data")

_SAMPLE_BYTES = 2
_MAX_GAIN_UV = 1e6


def block_files(path: Path) -> tuple[Path, Path]:
    """The `.head` and `.data` files of the block that either one belongs to."""
    head, data = (suffix.upper() if path.suffix.isupper() else suffix for suffix in SUFFIXES)
    return path.with_suffix(head), path.with_suffix(data)


class EpilepsiaeBlock(Frames):
    """One block, named by either of its files."""

    may_hold_nan = False

    def __init__(self, path: Path) -> None:
        self._head, self._data = block_files(path)
        self._fields: dict[str, str] = {}
        for number, line in enumerate(read_text(self._head).splitlines(), 1):
            key, equals, value = (part.strip() for part in line.partition("="))
            if equals and self._fields.setdefault(key.lower(), value) != value:
                raise self._refusal(f"Line {number} gives {key!r} a second value")
        channels = [
            name.strip(" \t'\"") for name in self._field("elec_names").strip("[]").split(",")
        ]
        if (named := len(channels)) != (count := self._number("num_channels")):
            raise self._refusal(f"num_channels is {count:g}, but elec_names has {named} names")
        rate_hz = self._number("sample_freq")
        claimed = self._number("num_samples")
        self._gain_uv = self._number("conversion_factor", signed=True)
        if abs(self._gain_uv) > _MAX_GAIN_UV:
            raise self._refusal(f"conversion_factor is {self._gain_uv:g} µV, which is absurd")
        if "sample_bytes" in self._fields and self._number("sample_bytes") != _SAMPLE_BYTES:
            raise InputError(f"{self._head}: Only sample_bytes=2 can be read. Convert it to EDF.")
        check_duration(self._head, claimed / rate_hz)

        with open_binary(self._data) as file:
            size = os.fstat(file.fileno()).st_size
        length = size // (_SAMPLE_BYTES * len(channels))
        # The data have no frame markers, so surplus bytes may mean that their layout is different.
        if not 0 < length <= claimed:
            raise self._refusal(
                f"{claimed:.0f} samples of {len(channels)} channels do not match the {size} "
                f"bytes of {self._data.name}"
            )
        duration_s, warnings = length / rate_hz, []
        if length < claimed:
            warnings.append(
                f"The file is truncated: it holds {duration_s:g} s of {claimed / rate_hz:g} s."
            )
        if "duration_in_sec" in self._fields:
            stated_s = self._number("duration_in_sec", zero=True)
            if abs(stated_s - claimed / rate_hz) > 1:
                warnings.append(f"duration_in_sec is {stated_s:g}, which the samples contradict.")
        start = self._start(warnings)
        self.header = Header.at_one_rate(
            self._head, channels, rate_hz, length, start=start, warnings=tuple(warnings)
        )

    def _block(self, channels: list[int], start: int, stop: int) -> Float[np.ndarray, "rows n"]:
        frames = read_frames(self._data, 0, "<i2", len(self.header.channels), start, stop)
        return frames[channels] * self._gain_uv

    def _start(self, warnings: list[str]) -> datetime | None:
        text = self._fields.get("start_ts", "")
        try:
            # A date alone would pass for midnight.
            if ":" in text:
                return datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            pass
        warnings.append(f"start_ts {text!r} is not a date and time, and is left unknown.")
        return None

    def _field(self, key: str) -> str:
        if key not in self._fields:
            raise self._refusal(f"It has no line {key}=")
        return self._fields[key]

    def _number(self, key: str, *, signed: bool = False, zero: bool = False) -> float:
        text = self._field(key)
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (number < 0 and not signed) or (number == 0 and not zero):
            raise self._refusal(f"{key} cannot be {text[:40]!r}")
        return number

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"{self._head}: {fault}. Copy the block from the database again.")
