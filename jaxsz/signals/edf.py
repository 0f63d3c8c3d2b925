"""EDF, EDF+ and BDF samples in microvolts, at their true time."""

import bisect
import itertools
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float, Int, UInt8

from jaxsz.errors import InputError
from jaxsz.signals.edf_annotations import Run, Timeline
from jaxsz.signals.edf_header import Signal, parse_number, read_layout
from jaxsz.signals.notes import Note
from jaxsz.signals.source import (
    Header,
    Source,
    microvolts_per,
    nearest_sample,
    open_binary,
    read_exactly,
)

# With no unit given, a physical range of this width makes sense in microvolts only.
_RANGE_IN_MICROVOLTS = (100, 2e6)
_LARGEST_UV = 1e15
# Records up to this size are read whole, and longer ones signal by signal.
_READ_BYTES = 1 << 22


class EdfFile(Source):
    """An EDF, EDF+ or BDF file."""

    may_hold_nan = False

    def __init__(self, path: Path) -> None:
        with open_binary(path) as file:
            self._layout = layout = read_layout(path, file)
            self._timeline = timeline = Timeline(layout, file)
        self._signals = [signal for signal in layout.signals if not signal.is_annotations]
        # As a fraction, 25 samples in 0.1 s are exactly 250 Hz.
        record_s = Fraction(str(layout.record_s))
        self._scales: dict[int, tuple[float, float]] = {}
        start = self._first_sample_time()
        self.header = Header(
            channels=tuple(signal.label for signal in self._signals),
            rates_hz=tuple(float(signal.samples / record_s) for signal in self._signals),
            units=tuple(signal.unit for signal in self._signals),
            duration_s=timeline.stop_s(timeline.runs[-1]),
            start=start if layout.start_date else None,
            start_time=start.time() if start else None,
            warnings=tuple(filter(None, (*layout.warnings, timeline.warning))),
            marks=timeline,
        )

    def annotations(self) -> Sequence[Note]:
        return self._timeline.notes()

    def check(self, channel: int) -> tuple[str, ...]:
        signal = self._signals[channel]
        self._scale(signal)
        return () if signal.unit else ("Channels without a unit are taken to be in µV.",)

    def read(self, channels: Sequence[int], start: int, stop: int) -> Float[np.ndarray, "rows n"]:
        signals = [self._signals[channel] for channel in channels]
        runs = self._timeline.runs
        first = bisect.bisect(runs, start, key=lambda run: self._extent(run, channels[0])[1])
        samples = np.empty((len(signals), stop - start))
        if runs[1:]:
            samples.fill(np.nan)
        with open_binary(self._layout.path) as file:
            for run in itertools.islice(runs, first, None):
                onset, end = self._extent(run, channels[0])
                if onset >= stop:
                    break
                low, high = max(start, onset), min(stop, end)
                stored_at = run.first * signals[0].samples + low - onset
                self._fill(file, signals, stored_at, samples[:, low - start : high - start])
        return samples

    def _extent(self, run: Run, channel: int) -> tuple[int, int]:
        """The first sample of a run of records, and the sample after its last.

        After a gap, the start is rounded to the nearest sample.
        """
        onset = nearest_sample(run.onset_s, self.header.rates_hz[channel])
        return onset, onset + run.records * self._signals[channel].samples

    def _fill(
        self, file: BinaryIO, signals: list[Signal], start: int, out: Float[np.ndarray, "rows n"]
    ) -> None:
        """Fills `out` with microvolts. `start` counts stored samples, so it excludes gaps."""
        layout, per_record, width = self._layout, signals[0].samples, self._layout.sample_bytes
        most_records = _READ_BYTES // layout.record_bytes
        while wanted := out.shape[1]:
            record, skip = divmod(start, per_record)
            count = min(wanted, max(1, most_records) * per_record - skip)
            at, records = layout.position(record), -(-(skip + count) // per_record)
            if most_records:
                data = read_exactly(file, at, records * layout.record_bytes)
                table = np.frombuffer(data, np.uint8).reshape(records, -1)
            for row, signal in zip(out[:, :count], signals, strict=True):
                if most_records:
                    stored = table[:, signal.offset : signal.offset + per_record * width].ravel()
                    row[:] = _integers(stored, width)[skip : skip + count]
                else:
                    data = read_exactly(file, at + signal.offset + skip * width, count * width)
                    row[:] = _integers(np.frombuffer(data, np.uint8), width)
                gain_uv, offset_uv = self._scales.get(signal.offset) or self._scale(signal)
                row *= gain_uv
                row += offset_uv
            start, out = start + count, out[:, count:]

    def _scale(self, signal: Signal) -> tuple[float, float]:
        """The gain and the offset that give µV."""
        low, high = self._range(signal, "physical", signal.physical)
        digital_low, digital_high = self._range(signal, "digital", signal.digital)
        bits = 8 * self._layout.sample_bytes
        # One above the largest integer is a common slip, and harmless.
        if max(abs(digital_low), abs(digital_high)) > 2 ** (bits - 1):
            stated = " to ".join(signal.digital)
            raise self._refusal(signal, f"the digital range {stated}, beyond {bits} signed bits")
        unit_uv, width = microvolts_per(signal.unit) or 1.0, abs(high - low)
        if not signal.unit and not _RANGE_IN_MICROVOLTS[0] <= width <= _RANGE_IN_MICROVOLTS[1]:
            raise self._refusal(signal, f"no unit, and a range ({width:g}) unlike one in µV")
        gain_uv = unit_uv * (high - low) / (digital_high - digital_low)
        scale = gain_uv, unit_uv * low - gain_uv * digital_low
        if max(map(abs, scale)) > _LARGEST_UV:
            raise self._refusal(signal, f"the absurd physical range {' to '.join(signal.physical)}")
        return self._scales.setdefault(signal.offset, scale)

    def _range(self, signal: Signal, kind: str, ends: tuple[str, str]) -> tuple[float, float]:
        low, high = map(parse_number, ends)
        if low is None or high is None:
            raise self._refusal(
                signal, f"a {kind} range of {ends[0]!r} to {ends[1]!r}, not numbers"
            )
        if low == high:
            raise self._refusal(signal, f"a {kind} minimum equal to its maximum ({ends[0]})")
        return low, high

    def _refusal(self, signal: Signal, fault: str) -> InputError:
        return InputError(
            f"{self._layout.path}: Channel {signal.label!r} has {fault}, so its microvolts cannot "
            "be known. Export the file again, or choose a montage without this channel."
        )

    def _first_sample_time(self) -> datetime | None:
        """The time of the first sample. If the date is unknown, 1 January 2000 stands in."""
        layout = self._layout
        if layout.start_time is None:
            return None
        start = datetime.combine(layout.start_date or date(2000, 1, 1), layout.start_time)
        try:
            return start + timedelta(seconds=self._timeline.origin_s)
        except OverflowError:
            return None


def _integers(data: UInt8[np.ndarray, " bytes"], width: int) -> Int[np.ndarray, " samples"]:
    """Signed little-endian integers of 2 or 3 bytes."""
    if width == 2:
        return data.view("<i2")
    padded = np.zeros((len(data) // 3, 4), np.uint8)
    padded[:, 1:] = data.reshape(-1, 3)
    return padded.view("<i4")[:, 0] >> 8
