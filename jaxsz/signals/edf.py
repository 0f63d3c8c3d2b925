"""EDF, EDF+ and BDF samples in microvolts, at their true time."""

import bisect
import itertools
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from jaxsz.errors import InputError
from jaxsz.signals.edf_annotations import Annotations, Run, read_timeline
from jaxsz.signals.edf_header import Signal, parse_number, read_layout
from jaxsz.signals.notes import Note
from jaxsz.signals.source import Header, nearest_sample, open_binary, read_exactly

# Case-folded. Besides Greek mu, micro is æ in the DOS code pages and ?ê in Shift JIS.
_MICRO = ("u", "μ", "micro", "mc", "æ", "?ê", "âμ")
_PREFIX_UV = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3} | dict.fromkeys(_MICRO, 1.0)
_VOLTS = re.compile(r"(.*?) ?v(?:o|ol|olts?)?")
# With no unit given, a physical range of this width makes sense in microvolts only.
_RANGE_IN_MICROVOLTS = (100, 2e6)
_LARGEST_UV = 1e15
# Records up to this size are read whole, and longer ones signal by signal.
_READ_BYTES = 1 << 22


class _Scale(NamedTuple):
    gain_uv: float
    offset_uv: float


class EdfFile:
    """An EDF, EDF+ or BDF file, as a `Source`."""

    def __init__(self, path: Path) -> None:
        with open_binary(path) as file:
            self._layout = layout = read_layout(path, file)
            self._timeline = timeline = read_timeline(layout, file)
        self._signals = [signal for signal in layout.signals if not signal.is_annotations]
        # As a fraction, 25 samples in 0.1 s are exactly 250 Hz.
        record_s = Fraction(str(layout.record_s))
        self._annotations, last = Annotations(layout, timeline), timeline.runs[-1]
        start = self._first_sample_time()
        self.header = Header(
            channels=tuple(signal.label for signal in self._signals),
            rates_hz=tuple(float(signal.samples / record_s) for signal in self._signals),
            units=tuple(signal.unit for signal in self._signals),
            duration_s=last.onset_s + float(last.records * record_s),
            start=start if layout.start_date else None,
            start_time=start.time() if start else None,
            warnings=layout.warnings + timeline.warnings,
            may_hold_nan=False,
            marks=self._annotations,
        )

    def notes(self) -> Sequence[Note]:
        """The annotations as stored."""
        return self._annotations.all()

    def check(self, channel: int) -> tuple[str, ...]:
        signal = self._signals[channel]
        self._scale(signal)
        return () if signal.unit else ("Channels without a unit are taken to be in µV.",)

    def read(
        self, channels: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channels samples"]:
        signals = [self._signals[channel] for channel in channels]
        runs = self._timeline.runs
        first = bisect.bisect(runs, start, key=lambda run: self._extent(run, channels[0])[1])
        samples = np.full((len(signals), stop - start), np.nan)
        with open_binary(self._layout.path) as file:
            for run in itertools.islice(runs, first, None):
                onset, end = self._extent(run, channels[0])
                if onset >= stop:
                    break
                low, high = max(start, onset), min(stop, end)
                stored_at = run.first * signals[0].samples + low - onset
                self._fill(file, signals, stored_at, samples[:, low - start : high - start])
        gain_uv, offset_uv = np.array([self._scale(signal) for signal in signals]).T
        samples *= gain_uv[:, None]
        samples += offset_uv[:, None]
        return samples

    def _extent(self, run: Run, channel: int) -> tuple[int, int]:
        """The first sample of a run of records, and the sample after its last.

        After a gap, the start is rounded to the nearest sample.
        """
        onset = nearest_sample(run.onset_s, self.header.rates_hz[channel])
        return onset, onset + run.records * self._signals[channel].samples

    def _fill(
        self,
        file: BinaryIO,
        signals: Sequence[Signal],
        start: int,
        out: Float[np.ndarray, "signals samples"],
    ) -> None:
        """Fills `out` with digital values. `start` counts stored samples, so it excludes gaps."""
        layout, per_record, width = self._layout, signals[0].samples, self._layout.sample_bytes
        most_records = _READ_BYTES // layout.record_bytes
        while wanted := out.shape[1]:
            record, skip = divmod(start, per_record)
            count = min(wanted, max(1, most_records) * per_record - skip)
            if most_records:
                records = -(-(skip + count) // per_record)
                data = read_exactly(file, layout.position(record), records * layout.record_bytes)
                table = np.frombuffer(data, np.uint8).reshape(records, -1)
                for row, signal in zip(out, signals, strict=True):
                    stored = table[:, signal.offset : signal.offset + per_record * width]
                    row[:count] = _integers(stored.ravel(), width)[skip : skip + count]
            else:
                for row, signal in zip(out, signals, strict=True):
                    at = layout.position(record) + signal.offset + skip * width
                    data = read_exactly(file, at, count * width)
                    row[:count] = _integers(np.frombuffer(data, np.uint8), width)
            start, out = start + count, out[:, count:]

    def _scale(self, signal: Signal) -> _Scale:
        low, high = self._range(signal, "physical", signal.physical)
        digital_low, digital_high = self._range(signal, "digital", signal.digital)
        bits = 8 * self._layout.sample_bytes
        # One above the largest integer is a common slip, and harmless.
        if max(abs(digital_low), abs(digital_high)) > 2 ** (bits - 1):
            stated = " to ".join(signal.digital)
            raise self._refusal(signal, f"the digital range {stated}, beyond {bits} signed bits")
        unit_uv = self._unit_uv(signal, abs(high - low))
        gain_uv = unit_uv * (high - low) / (digital_high - digital_low)
        scale = _Scale(gain_uv, unit_uv * low - gain_uv * digital_low)
        if max(map(abs, scale)) > _LARGEST_UV:
            raise self._refusal(signal, f"the absurd physical range {' to '.join(signal.physical)}")
        return scale

    def _range(self, signal: Signal, kind: str, ends: tuple[str, str]) -> tuple[float, float]:
        low, high = map(parse_number, ends)
        if low is None or high is None:
            raise self._refusal(
                signal, f"a {kind} range of {ends[0]!r} to {ends[1]!r}, not numbers"
            )
        if low == high:
            raise self._refusal(signal, f"a {kind} minimum equal to its maximum ({ends[0]})")
        return low, high

    def _unit_uv(self, signal: Signal, width: float) -> float:
        if not signal.unit:
            if _RANGE_IN_MICROVOLTS[0] <= width <= _RANGE_IN_MICROVOLTS[1]:
                return 1.0
            raise self._refusal(signal, f"no unit, and a range ({width:g}) unlike one in µV")
        match = _VOLTS.fullmatch(signal.unit.casefold())
        if not match or match[1] not in _PREFIX_UV:
            raise self._refusal(signal, f"the unit {signal.unit!r}, which is not nV, µV, mV or V")
        return _PREFIX_UV[match[1]]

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
