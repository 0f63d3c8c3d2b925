"""The times of a user's table: how a cell is read, and where a seizure lies in its recording."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Protocol

from jaxsz.annotations.columns import SECONDS_IN, TIMES, Column, hint, unit_named
from jaxsz.annotations.events import DAY_S, seconds_until
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.tables import Elapsed, Number, Table
from jaxsz.annotations.text import Notation, days, decimal_mark, quote
from jaxsz.errors import InputError

_CLOCK = re.compile(r"(\d?\d):(\d\d)(:\d\d(?:[.,]\d+)?)?(?: ?([ap])\.?m\.?)?", re.ASCII)
_DATED = re.compile(r"(.*\d.*?),?[ t](\d?\d:\d\d.*)")
_TWO_PARTS = re.compile(r"(\d{1,5}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_WITH_UNIT = re.compile(r"([\d.,' ]*\d) ?([^\W\d]+)\.?")
_BRIEFEST_S = 0.1
# Within a shorter recording, hh:mm:ss is a time of day only just after midnight.
_LONGEST_UNDATED_S = 3600


class Timing(Protocol):
    """What a signal file's header says of when and how fast it was recorded."""

    @property
    def start(self) -> datetime | None: ...
    @property
    def start_time(self) -> time | None: ...
    @property
    def duration_s(self) -> float: ...
    @property
    def rates_hz(self) -> tuple[float, ...]: ...
    @property
    def joins_s(self) -> tuple[float, ...]: ...


@dataclass(frozen=True)
class Time:
    """One cell's time. `01:20:03` has both `seconds` and `clock_s`, until its recording decides."""

    column: Column
    seconds: float | None = None
    samples: float | None = None
    clock_s: float | None = None
    """A time of day, in seconds from midnight."""
    days: tuple[date, ...] = ()
    """The days that its date could mean."""
    is_stamp: bool = False
    """Whether the date stands in the same cell."""
    step_s: float = 1.0
    """How coarsely it may have been rounded."""


def table_notation(table: Table, columns: Sequence[Column]) -> Notation:
    """The decimal mark that the times show, or else the table's other numbers and its delimiter."""

    def cells(*roles: str) -> list[str]:
        own = (cell for c in columns if c.role in roles for cell in table.column(c.index))
        # A workbook's own numbers and times are written here with a point, whatever its locale.
        return [c for c in own if type(c) is str and not (table.sheet and ":" in c)]

    times = [re.sub(r"(?<=\d) ?[a-zA-Z]+$", "", cell) for cell in cells(*TIMES)]
    if shown := frozenset(filter(None, map(decimal_mark, times))):
        return Notation(shown, groups_thousands=True)
    usual = frozenset(table.usual_mark or "")
    others = (c for c in cells("rate", "unknown") if re.fullmatch(r"\d+[.,]\d\d?", c))
    if shown := frozenset(filter(None, map(decimal_mark, others))):
        return Notation(shown | usual, groups_thousands=True)
    # The point of 1.070 may group thousands in units that are whole numbers. It also may beside
    # 950, because someone who writes that without decimals would write 1.07.
    is_fine = any(column.unit in ("us", "ms", "samples") for column in columns)
    forms = r"[1-9]\d{0,2}\.\d\d0", r"[1-9]\d{1,2}"
    is_mixed = all(any(re.fullmatch(form, cell) for cell in times) for form in forms)
    return Notation(frozenset() if is_fine or is_mixed else usual)


def read_time(column: Column, where: str, cell: str, notation: Notation) -> Time:
    """Reads a cell that is not empty, in the unit of its `column`."""
    text, unit, is_edge = cell[:100].lower(), column.unit, column.role != "duration"
    notation = Notation() if isinstance(cell, Number) else notation
    clock = _CLOCK.fullmatch(text)
    if is_edge and (dated := _DATED.fullmatch(text)):
        if not days(dated[1]):
            raise InputError(f"{where}: {quote(cell)} has no date. Write YYYY-MM-DD hh:mm:ss.")
        return Time(column, None, None, _clock_s(dated[2], where), days(dated[1]), is_stamp=True)
    if is_edge and (unit == "clock" or (clock and clock[4])):
        return Time(column, clock_s=_clock_s(text, where))
    if parts := _TWO_PARTS.fullmatch(text):
        if unit not in ("mm:ss", "hh:mm"):
            units = (f"{column.name}={column.role}:{each}" for each in ("mm:ss", "hh:mm"))
            raise InputError(
                f"{where}: {quote(cell)} is not a time that can be read in one way only. Write "
                f"seconds or hh:mm:ss, or say what it is: {hint(*units)}."
            )
        scale = 60.0 if unit == "hh:mm" else 1.0
        seconds = round(scale * (60 * int(parts[1]) + float(parts[2].replace(",", "."))), 6)
        return Time(column, seconds, None, seconds if is_edge and scale > 1 else None, step_s=scale)
    if ":" in text:
        fits = unit not in ("ms", "us", "samples", "mm:ss") or isinstance(cell, Elapsed)
    elif (parts := _WITH_UNIT.fullmatch(cell[:100])) and (own := unit_named(parts[2])):
        fits = unit in (None, "elapsed", own)
        cell, unit = parts[1], own if fits else unit
    else:
        fits = unit not in ("mm:ss", "hh:mm", "clock", "hh:mm:ss" * isinstance(cell, Number))
    if not fits:
        raise InputError(
            f"{where}: {quote(text)} does not fit the column {quote(column.name)}, which is in "
            f"{unit}. Correct it, or give the unit: {hint(f'{column.name}={column.role}:UNIT')}."
        )
    amount = notation.seconds(cell, where)
    if ":" in text:
        is_open = is_edge and unit != "elapsed" and not isinstance(cell, Elapsed)
        return Time(column, amount, clock_s=amount if is_open and amount < DAY_S else None)
    if unit == "samples" and not column.rate_hz:
        return Time(column, samples=amount)
    scale = 1 / (column.rate_hz or 1) if unit == "samples" else SECONDS_IN.get(unit or "s", 1.0)
    decimals = len(re.sub(r"^[^.,]*.?", "", cell))
    return Time(column, round(amount * scale, 6), step_s=max(1.0, scale / 10 ** min(decimals, 9)))


def _clock_s(text: str, where: str) -> float:
    clock = _CLOCK.fullmatch(text)
    if not clock or not (clock[3] or clock[4]) or int(clock[1]) > (12 if clock[4] else 23):
        raise InputError(f"{where}: {quote(text)} is not a local time of day. Write hh:mm:ss.")
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else clock[1]
    return Notation().seconds(f"{hour}:{clock[2]}{clock[3] or ':00'}", where)


@dataclass(frozen=True)
class Entry:
    """One seizure of a table. Without `times`, it only lists a file."""

    where: str
    file: str
    patient: str
    split: str | None
    times: tuple[Time, ...] = ()
    """The onset, then the offset or the duration, then any others, which must agree with them."""
    type: str = UNTYPED
    start: Time | None = None
    """When the recording starts, if the table says."""
    objection: str = ""
    """Why the row is in doubt, so that its recording cannot be used."""

    def place(self, header: Timing | None) -> Seizure:
        """The seizure in seconds from the start of its recording. None stands for a lost file."""
        onset, end, *others = self.times
        by_clock = onset.clock_s is not None and self._is_time_of_day(onset, header)
        onset_s = self._seconds(onset, header, by_clock)
        if end.column.role == "duration":
            offset_s = onset_s + self._seconds(end, header)
        elif by_clock and onset.clock_s is not None and end.clock_s is not None and not end.days:
            # An offset just before its onset is a mistake, so make the length negative, not 24 h.
            offset_s = onset_s + (end.clock_s - onset.clock_s + DAY_S / 2) % DAY_S - DAY_S / 2
        else:
            offset_s = self._seconds(end, header, by_clock)
        if by_clock and header and offset_s > min(header.joins_s, default=offset_s):
            raise InputError(
                f"{self.where}: {self.file} was interrupted at {header.joins_s[0]:g} s, so a later "
                "time of day cannot be placed. Write seconds from the start."
            )
        expected = {"onset": onset_s, "offset": offset_s, "duration": offset_s - onset_s}
        for other in others:
            role, name = other.column.role, other.column.name
            readings = (self._seconds(other, header, each) for each in (False, True))
            if not any(abs(each - expected[role]) <= other.step_s + 1e-6 for each in readings):
                rival = (onset if role == "onset" else end).column.name
                raise InputError(
                    f"{self.where}: {quote(rival)} and {quote(name)} could both give the {role}, "
                    f"and they differ. Choose one: {hint(f'{name}=ignore', f'{rival}=ignore')}."
                )
        if 0 < offset_s - onset_s < _BRIEFEST_S:
            raise InputError(
                f"{self.where}: the seizure lasts only {offset_s - onset_s:.2g} s. A spreadsheet "
                "may have turned hh:mm:ss into days; write seconds."
            )
        return Seizure(round(onset_s, 6), round(offset_s, 6), self.type)

    def dated(self) -> tuple[datetime, datetime]:
        """The onset and offset as dates and times, for EPILEPSIAE, whose tables name no files."""
        onset, end, *others = self.times
        if self.objection:
            raise InputError(self.objection)
        if len(onset.days) != 1 or not (len(end.days) == 1 or end.column.role == "duration"):
            raise InputError(f"{self.where}: write the times as YYYY-MM-DD hh:mm:ss.")

        def from_midnight(moment: Time) -> Time:
            if moment.clock_s is None:
                return moment
            return Time(
                moment.column, (moment.days[0] - onset.days[0]).days * DAY_S + moment.clock_s
            )

        # Other times count from the start of a file that the row does not name.
        others = [each for each in others if each.days or each.column.role == "duration"]
        seizure = replace(self, times=tuple(map(from_midnight, (onset, end, *others)))).place(None)
        midnight = datetime.combine(onset.days[0], time())
        return midnight + timedelta(0, seizure.onset_s), midnight + timedelta(0, seizure.offset_s)

    def _is_time_of_day(self, onset: Time, header: Timing | None) -> bool:
        """Whether an onset is read by the clock. Refuses one that could be read in both ways."""
        if onset.seconds is None or header is None:
            return onset.seconds is None
        could = f"{self.where}: the onset could be {onset.seconds:.10g} s from the start, or a time"
        if (start := self._start(header, onset)) is None:
            if header.duration_s <= _LONGEST_UNDATED_S:
                return False
            fault = f"{could} of day, and the start of {self.file} is unknown or anonymised."
        elif (since_s := (onset.seconds - start[0]) % DAY_S) >= header.duration_s:
            return False
        elif since_s == onset.seconds or onset.seconds >= header.duration_s:
            if onset.days or self.start:
                return True
            fault = f"{self.where}: the onset is past the end of {self.file}."
        else:
            fault = f"{could} of day, at {since_s:.10g} s."
        edges = [each.column for each in self.times[:2] if each.column.role != "duration"]
        answers = (
            ",".join(f"{c.name}={c.role}{c.number or ''}:{unit}" for c in edges)
            for unit in ("clock", "elapsed")
        )
        raise InputError(
            f"{fault} For times of day, call the columns onset_clock and offset_clock. Or say "
            f"which they are: {hint(*answers)}."
        )

    def _start(self, header: Timing, moment: Time) -> tuple[float, date | None] | None:
        """The recording's start in seconds from midnight, and its day. None if it is not known.

        Anonymisers write 00:00:00, so that start counts only if the row's own date confirms it.
        """
        day, stated = header.start.date() if header.start else None, self.start
        confirmed = day if day in moment.days else None
        if header.start_time is None or header.start_time == time():
            if stated and stated.clock_s is not None:
                return stated.clock_s, stated.days[0] if len(stated.days) == 1 else confirmed
            return (0.0, confirmed) if confirmed else None
        start_s = seconds_until(header.start_time, time())
        if stated and 1 < ((stated.clock_s or 0) - start_s) % DAY_S < DAY_S - 1:
            raise InputError(
                f"{self.where}: {self.file} starts at {header.start_time} by its header, but not "
                "by the table. Correct one, or write seconds from the start."
            )
        return start_s, day

    def _seconds(self, moment: Time, header: Timing | None, by_clock: bool = False) -> float:
        if moment.seconds is not None and not (by_clock and moment.clock_s is not None):
            return moment.seconds
        if header is None:
            raise InputError(f"{self.where}: {self.file} is missing, so no time can be placed.")
        if moment.clock_s is None:
            if len(set(header.rates_hz)) != 1:
                raise InputError(
                    f"{self.where}: the times are in samples, but {self.file} has several rates. "
                    "Add a column 'sampling rate'."
                )
            return (moment.samples or 0) / header.rates_hz[0]
        start_s, day = self._start(header, moment) or (None, None)
        if start_s is None or (moment.is_stamp and day is None):
            raise InputError(
                f"{self.where}: the start of {self.file} is unknown or anonymised, so a date or a "
                "time of day cannot be placed in it. Add a column 'recording start', or write "
                "seconds from the start."
            )
        since_s = (moment.clock_s - start_s) % DAY_S
        comes_once = since_s + DAY_S >= header.duration_s
        if day and moment.days:
            dated = [(each - day).days * DAY_S + moment.clock_s - start_s for each in moment.days]
            nearest_s = min(dated, key=lambda each: abs(each - header.duration_s / 2))
            if moment.is_stamp or 0 <= nearest_s <= header.duration_s:
                return nearest_s
            # A column of dates often gives the day on which the recording began.
            if not (comes_once and day in moment.days):
                raise InputError(
                    f"{self.where}: that time on {moment.days[0]} is not in {self.file}, which "
                    f"starts on {day} and lasts {header.duration_s:.10g} s. Correct the date, or "
                    "ignore its column with --columns (data.columns)."
                )
        if not comes_once:
            raise InputError(f"{self.where}: that time comes twice in {self.file}. Add the date.")
        return since_s
