"""The annotation signals of EDF+ and BDF+: events, and the time at which each record starts.

BioSemi's plain BDF has no such signal, and marks its pauses in the channel `Status`.
"""

import contextlib
import functools
import itertools
import os
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxsz.errors import InputError
from jaxsz.signals.edf_header import Layout, Signal
from jaxsz.signals.notes import Note, stored_note
from jaxsz.signals.source import check_duration, check_size, open_binary

_SECONDS = rb"(?:\d{1,12}(?:[.,]\d*)?|[.,]\d+)"
_ENTRY = re.compile(rb"([+-]?%b)(?:\x15(%b)?)?\x14(.*)" % (_SECONDS, _SECONDS), re.DOTALL)
_RECORD_START = re.compile(rb"([+-]?%b)(?:\x15%b)?\x14[\x14\0]" % (_SECONDS, _SECONDS))
_RECORD_START_BYTES = 64
_TIME_ALONE = re.compile(rb"(?:\+[\d.]+\x14\x14)?\0*")
# Exporters round record times, some to the millisecond. A smaller step is not a gap.
_JITTER_S = 0.002
_BIOSEMI_STATUS = ("Status", "Boolean")


class Run(NamedTuple):
    """Records that follow each other without a gap."""

    first: int
    records: int
    onset_s: float


class Timeline:
    """When each record of a file starts, and the file's notes, which are read on first use."""

    def __init__(self, layout: Layout, file: BinaryIO) -> None:
        """Finds the gaps from the records' start times, even in a file that claims to have none."""
        self._layout = layout
        self.runs = [Run(0, layout.records, 0.0)]
        self.origin_s = 0.0
        """From the header's start time, which is in whole seconds, to the first sample."""
        self.warning = ""
        clock = next((signal for signal in layout.signals if signal.is_annotations), None)
        try:
            self._follow(file, clock)
        except ValueError as fault:
            if layout.discontinuous:
                raise InputError(
                    f"{layout.path}: The file may have gaps (EDF+D), but {fault}, so the time of "
                    "its samples cannot be known. Export it again."
                ) from None
            # Without record times, surplus bytes cannot be told from records of another layout.
            remedy = "Export it again. If only its record count is wrong, set that field to -1."
            held, stated = (n * layout.record_bytes for n in (layout.records, layout.claimed))
            check_size(layout.path, held, stated or held, remedy)
            if clock:
                self.warning = (
                    f"The file is read as continuous, as its header says, although {fault}."
                )
        if self.runs[1:] and not layout.discontinuous:
            self.warning = (
                "The header says continuous, but the record times have gaps. They are kept."
            )
        check_duration(layout.path, self.stop_s(self.runs[-1]))

    def stop_s(self, run: Run) -> float:
        """When a run ends."""
        return run.onset_s + float(run.records * Fraction(str(self._layout.record_s)))

    def notes(self) -> list[Note]:
        """The annotations that have a text. Raises `InputError` if one is damaged."""
        return [note for record, data in self._stored for note in self._notes(record, data)]

    def __iter__(self) -> Iterator[Note]:
        """A mark for each gap between records, and the notes. A damaged one spares the signal."""
        for run, following in itertools.pairwise(self.runs):
            yield Note(stop_s := self.stop_s(run), following.onset_s - stop_s, "BAD_ACQ_SKIP")
        yield from self._resumptions
        for record, data in self._stored:
            with contextlib.suppress(InputError):
                yield from self._notes(record, data)

    def _follow(self, file: BinaryIO, clock: Signal | None) -> None:
        """Sets `origin_s` and `runs`. Raises `ValueError` if the records' times make no sense."""
        if clock is None:
            raise ValueError("it has no annotation signal")
        layout, last = self._layout, self._layout.records - 1
        self.origin_s = _record_start(layout, file, clock, 0)
        span_s = _record_start(layout, file, clock, last) - self.origin_s
        on_time = abs(span_s - last * layout.record_s) <= _JITTER_S
        if not layout.record_s or (on_time and not layout.discontinuous):
            return
        runs, first, onset_s = [], 0, 0.0
        for record in range(1, layout.records):
            start_s = _record_start(layout, file, clock, record) - self.origin_s
            late_s = start_s - onset_s - (record - first) * layout.record_s
            if late_s < -_JITTER_S:
                raise ValueError(f"record {record + 1} starts before the one before it has ended")
            if late_s > _JITTER_S:
                runs.append(Run(first, record - first, onset_s))
                first, onset_s = record, round(start_s, 9)
        self.runs = [*runs, Run(first, layout.records - first, onset_s)]

    @functools.cached_property
    def _stored(self) -> list[tuple[int, bytes]]:
        """The number and the annotation bytes of each record that holds more than its time."""
        layout, stored = self._layout, []
        with open_binary(layout.path) as file:
            for signal in (signal for signal in layout.signals if signal.is_annotations):
                size, descriptor = signal.samples * layout.sample_bytes, file.fileno()
                start, end = layout.position(0) + signal.offset, layout.position(layout.records)
                for record, at in enumerate(range(start, end, layout.record_bytes)):
                    if not _TIME_ALONE.fullmatch(data := os.pread(descriptor, size, at)):
                        stored.append((record, data.rstrip(b"\0")))
        return stored

    @functools.cached_property
    def _resumptions(self) -> list[Note]:
        """A join wherever bit 16 of BioSemi's `Status` rises, as it does when saving resumes."""
        layout, joins, was_high = self._layout, [], True
        status = next((s for s in layout.signals if (s.label, s.unit) == _BIOSEMI_STATUS), None)
        if not status or layout.sample_bytes != 3 or self.runs[1:]:
            return []
        with open_binary(layout.path) as file:
            for record in range(layout.records):
                at = layout.position(record) + status.offset
                data = os.pread(file.fileno(), 3 * status.samples, at)
                high = np.frombuffer(data, np.uint8)[2::3] & 1
                if is_any := high.any():
                    rises = np.flatnonzero(np.diff(high, prepend=int(was_high)) > 0)
                    joins += ((record + rises / status.samples) * layout.record_s).tolist()
                was_high = bool(is_any and high[-1])
        # Nobody pauses every second: such a file uses the bit for something else.
        if len(joins) > layout.records * layout.record_s:
            return []
        return [Note(time_s, None, "boundary") for time_s in joins]

    def _notes(self, record: int, data: bytes) -> Iterator[Note]:
        for entry in filter(bytes.strip, data.split(b"\0")):
            match = _ENTRY.fullmatch(entry)
            if not match:
                raise InputError(
                    f"{self._layout.path}: Record {record + 1} has a damaged annotation, "
                    f"{entry[:40]!r}. Export the file again, or list its seizures in a table."
                )
            # Some exporters leave out the NUL between the record's time and the first event.
            if match[3].startswith((b"\x14+", b"\x14-")):
                match = _ENTRY.fullmatch(match[3][1:]) or match
            onset_s = round(_seconds(match[1]) - self.origin_s, 9)
            duration_s = _seconds(match[2]) if match[2] else None
            for text in filter(None, match[3].split(b"\x14")):
                yield stored_note(onset_s, duration_s, text)


def _record_start(layout: Layout, file: BinaryIO, clock: Signal, record: int) -> float:
    file.seek(layout.position(record) + clock.offset)
    data = file.read(min(clock.samples * layout.sample_bytes, _RECORD_START_BYTES))
    if not (match := _RECORD_START.match(data)):
        raise ValueError(f"record {record + 1} does not say when it starts")
    return _seconds(match[1])


def _seconds(text: bytes) -> float:
    return float(text.replace(b",", b"."))
