"""The table in which a user lists the seizures of their own recordings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Protocol

from jaxsz.annotations.events import seconds_until
from jaxsz.annotations.labels import PARTS, is_background, seizure_code
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.tables import SEIZURE_COLUMNS, Row, has_columns, read_table
from jaxsz.annotations.text import Notation, Text, is_timestamp, quote, read_text, timestamp
from jaxsz.errors import InputError

Moment = float | time | datetime
"""Seconds from the start of the recording, a time of day, or a date and time."""

_TIME_OF_DAY = re.compile(r"\d?\d:\d\d:\d\d([.,]\d+)?", re.ASCII)
# Times and durations are often rounded separately, to whole seconds.
_AGREEMENT_S = 1.0
_BRIEFEST_S = 0.1


class Timing(Protocol):
    """What a signal file's header says of when it was recorded."""

    @property
    def start(self) -> datetime | None: ...
    @property
    def start_time(self) -> time | None: ...
    @property
    def duration_s(self) -> float: ...


@dataclass(frozen=True)
class Entry:
    """One row. Without an onset, it only lists a file."""

    where: str
    file: str
    patient: str
    split: str | None
    onset: Moment | None = None
    offset: Moment | None = None
    duration_s: float | None = None
    type: str = UNTYPED
    onset_has_colons: bool = False

    def place(self, header: Timing | None) -> tuple[Seizure, list[str]]:
        """The seizure in seconds from the start that `header` gives, and any doubt about it."""
        assert self.onset is not None
        onset_s = self._seconds(self.onset, header)
        offset_s = round(onset_s + (self.duration_s or 0), 6)
        if self.offset is not None:
            expected_s, offset_s = offset_s, self._seconds(self.offset, header)
            if self.duration_s is not None and abs(offset_s - expected_s) > _AGREEMENT_S:
                raise InputError(
                    f"{self.where}: the seizure's duration is not its offset minus its onset. "
                    "Correct it, or rename that column."
                )
        doubts = self._clock_doubts(onset_s, header) if header and self.onset_has_colons else []
        if 0 < offset_s - onset_s < _BRIEFEST_S:
            doubts.append(
                f"{self.where}: the seizure lasts only {offset_s - onset_s:.2g} s. A spreadsheet "
                "may have turned hh:mm:ss into days; write seconds."
            )
        return Seizure(onset_s, offset_s, self.type), doubts

    def _seconds(self, moment: Moment, header: Timing | None) -> float:
        if isinstance(moment, float):
            return moment
        if isinstance(moment, datetime) and header and header.start:
            return (moment - header.start).total_seconds()
        if isinstance(moment, time) and header and header.start_time:
            seconds = seconds_until(moment, header.start_time)
            if seconds + 86400 >= header.duration_s:
                return seconds
            raise InputError(f"{self.where}: {moment} comes twice in {self.file}. Add the date.")
        fault = "has no readable start" if header else "is missing"
        raise InputError(f"{self.where}: {self.file} {fault}, so {moment} cannot be placed in it.")

    def _clock_doubts(self, onset_s: float, header: Timing) -> list[str]:
        """`hh:mm:ss` counts from the recording's start, but could be meant as a time of day."""
        if header.start_time in (None, time()) or onset_s >= 86400:
            return []
        assert header.start_time is not None
        as_clock_s = (onset_s - seconds_until(header.start_time, time())) % 86400
        if as_clock_s >= header.duration_s:
            return []
        remedy = "For times of day, call the columns onset_clock and offset_clock."
        if onset_s >= header.duration_s:
            raise InputError(f"{self.where}: the onset is past the end of {self.file}. {remedy}")
        return [
            f"{self.where}: the onset is read as {onset_s:.10g} s from the start; as a time of day "
            f"it would be {as_clock_s:.10g} s. {remedy}"
        ]


def is_seizure_table(path: Path) -> bool:
    """Whether `path` is a text file with columns for files and onsets."""
    try:
        text = read_text(path)
    except InputError:
        return False
    return any(has_columns(text, SEIZURE_COLUMNS, ["file", c]) for c in ("onset", "onset_clock"))


def read_seizure_table(text: Text, *, needs_times: bool = True) -> Iterator[Entry]:
    """The rows of a table. Without `needs_times`, it may name only files and patients."""
    clock = has_columns(text, SEIZURE_COLUMNS, ["file", "onset_clock"])
    edges = ("onset_clock", "offset_clock") if clock else ("onset", "offset")
    table = read_table(text, SEIZURE_COLUMNS, ["file", edges[0] if needs_times else "patient"])
    if edges[0] in table.fields and not table.fields & {edges[1], "duration"}:
        raise InputError(f"{text.path} has no column {edges[1]!r} or 'duration'. Add one.")
    if not table.rows:
        raise InputError(f"{text.path} has no rows below its header.")
    notation = table.notation(*edges, "duration")
    spellings: dict[str, str] = {}
    named = {row["file"] for row in table.rows if row["patient"]}
    for row in table.rows:
        if not row["file"]:
            raise InputError(f"{row.where} names no file. Fill that in on every row.")
        if "patient" in table.fields and row["file"] not in named:
            raise InputError(f"{row.where} names no patient. Fill that in on every row.")
        patient = spellings.setdefault(row["patient"].casefold(), row["patient"])
        entry = Entry(row.where, row["file"], patient, _part(row))
        yield _with_seizure(entry, row, edges, notation) if edges[0] in table.fields else entry


def _part(row: Row) -> str | None:
    if row["split"] and row["split"].lower() not in PARTS:
        raise InputError(f"{row.where}: the split {quote(row['split'])} is not train, dev or eval.")
    return PARTS.get(row["split"].lower())


def _with_seizure(entry: Entry, row: Row, edges: tuple[str, str], notation: Notation) -> Entry:
    onset, offset, duration = row[edges[0]], row[edges[1]], row["duration"]
    label = " ".join(row["type"].split()).rstrip(".")
    if is_background(label) or not (onset or offset or duration or label):
        return entry
    if not onset or not (offset or duration):
        raise InputError(
            f"{row.where}: a seizure needs an onset, and an offset or a duration. "
            "For a file without seizures, leave the times and the type empty."
        )
    if (written := row.cells.get("type", "")).lower() in ("0", "no", "none", "false"):
        raise InputError(
            f"{row.where}: {written!r} could be a type or mean no seizure. Write a name, or bckg."
        )
    is_clock = edges[0] == "onset_clock"
    return replace(
        entry,
        onset=_moment(onset, row.where, notation, is_clock),
        offset=_moment(offset, row.where, notation, is_clock) if offset else None,
        duration_s=notation.seconds(duration, row.where) if duration else None,
        type=seizure_code(label) or label.lower() or UNTYPED,
        onset_has_colons=not is_clock and bool(_TIME_OF_DAY.fullmatch(onset)),
    )


def _moment(value: str, where: str, notation: Notation, is_clock: bool) -> Moment:
    if is_timestamp(value) or re.match(r"\d+[/.-]\d+[/.-]\d+[ T]", value):
        return timestamp(value, where)
    if not is_clock:
        return notation.seconds(value, where)
    if not _TIME_OF_DAY.fullmatch(value) or notation.seconds(value, where) >= 86400:
        raise InputError(f"{where}: {quote(value)} is not a time of day. Write hh:mm:ss.")
    return (datetime.min + timedelta(seconds=notation.seconds(value, where))).time()
