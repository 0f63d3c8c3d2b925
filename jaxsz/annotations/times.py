"""The times in the cells of a user's table, in the units that its headings and rows give."""

import re
from dataclasses import dataclass, replace
from datetime import date

from jaxsz.annotations.columns import SECONDS_IN, TIMES, Column, Roles, hint, unit_named
from jaxsz.annotations.events import DAY_S
from jaxsz.annotations.tables import Elapsed, Number, Row, Table, filled
from jaxsz.annotations.text import Notation, days, decimal_mark, quote
from jaxsz.errors import InputError

_CLOCK = re.compile(r"(\d?\d):(\d\d)(:\d\d(?:[.,]\d+)?)?(?: ?([ap])\.?m\.?)?", re.ASCII)
_DATED = re.compile(r"(.*\d.*?),?[ t](\d?\d:\d\d.*)")
_TWO_PARTS = re.compile(r"(\d{1,5}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_WITH_UNIT = re.compile(r"([\d.,' ]*\d) ?([^\W\d]+)\.?")
_HHMMSS = re.compile(r"0\d[0-5]\d[0-5]\d")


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

    @property
    def form(self) -> str:
        """How it was read, for `describe`."""
        if self.clock_s is None:
            return f"in {self.column.unit or 's'}".replace("in elapsed", "from the start")
        if self.seconds is None:
            return "as a date and time" if self.is_stamp else "as a time of day"
        return f"as hh:mm:ss, {'whichever way fits' if self.days else 'from the start'}"


class TimeReader:
    """Reads the times of one table's rows."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self._roles, self._notation = roles, _notation(table, roles)

    def of_seizure(self, row: Row, number: int | None) -> tuple[Time, ...]:
        """The onset of a row's seizure `number`, its offset or duration, and then any others."""
        (where, cells), roles = row, self._roles
        onsets, ends = (roles.given(cells, number, *each) for each in (TIMES[:1], TIMES[1:]))
        if not onsets or not ends:
            raise InputError(
                f"{where}: a seizure needs an onset, and an offset or a duration. "
                "For a file without seizures, leave the times and the type empty."
            )
        first = roles.of_seizure(roles.numbers[0], "onset")[0]
        ordered = first, onsets[0], ends[0], *onsets[1:], *ends[1:]
        first, *columns = (self._with_unit(column, row) for column in ordered)
        odd = {c.unit or "" for c in (first, *columns[:2])} & {"us", "ms", "min", "h", "samples"}
        for column in columns[:2] if odd or roles.having("unit") else ():
            if not column.unit and not re.search(r":|[^\W\d]\.?$", cells[column.index]):
                raise InputError(
                    f"{where}: {quote(column.name)} has no unit, where other times have one. "
                    f"Give it: {_units(column, 's', *sorted(odd))}."
                )
        return tuple(self._with_date(_read(c, row, self._notation), row) for c in columns)

    def start(self, row: Row) -> Time | None:
        """When the row's recording starts, if it says."""
        columns = self._roles.given(row[1], None, "start")
        return _read(replace(columns[0], unit="clock"), row, self._notation) if columns else None

    def _with_unit(self, column: Column, row: Row) -> Column:
        """`column` with the unit and the rate that the row gives, unless the user gave them."""
        where, cells = row
        for units in self._roles.having("unit") if not (column.chosen and column.unit) else ():
            concerns = units.words & set(TIMES) or TIMES
            if (cell := filled(cells[units.index])) and column.role in concerns:
                if not (unit := unit_named(cell)) or column.unit not in (None, "elapsed", unit):
                    raise InputError(
                        f"{where}: {quote(cell)} in the column {quote(units.name)} is not a unit "
                        f"of time that fits {quote(column.name)}. Write s, ms, min, h or samples, "
                        f"or set the column aside: {hint(f'{units.name}=ignore')}."
                    )
                column = replace(column, unit=unit)
        rate = self._roles.cell(cells, "rate")
        if column.unit == "samples" and not column.rate_hz and rate:
            if (rate_hz := self._notation.seconds(rate.lower().removesuffix("hz"), where)) <= 0:
                raise InputError(f"{where}: {quote(rate)} is not a sampling rate in hertz.")
            return replace(column, rate_hz=rate_hz)
        return column

    def _with_date(self, moment: Time, row: Row) -> Time:
        """A time of day with the days that the row's columns of dates allow."""
        (where, cells), column = row, moment.column
        if moment.clock_s is None or moment.is_stamp:
            return moment
        role = "date" if column.role == "onset" else "end_date"
        for dates in self._roles.given(cells, column.number, role):
            if not (own := [d for d in days(cells[dates.index]) if d in (moment.days or [d])]):
                raise InputError(
                    f"{where}: {quote(cells[dates.index])} in the column {quote(dates.name)} is "
                    "not the row's one date. Write YYYY-MM-DD, or set the column aside: "
                    f"{hint(f'{dates.name}=ignore')}."
                )
            moment = replace(moment, days=tuple(own))
        return moment


def _units(column: Column, *units: str) -> str:
    return hint(*(f"{column.name}={column.role}:{unit}" for unit in units))


def _notation(table: Table, roles: Roles) -> Notation:
    """The decimal mark that the times show, or else the table's other numbers and its delimiter."""

    def cells(*wanted: str) -> list[str]:
        own = (cell for c in roles.having(*wanted) for cell in table.column(c.index))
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
    is_fine = any(column.unit in ("us", "ms", "samples") for column in roles.having(*TIMES))
    forms = r"[1-9]\d{0,2}\.\d\d0", r"[1-9]\d{1,2}"
    is_mixed = all(any(re.fullmatch(form, cell) for cell in times) for form in forms)
    return Notation(frozenset() if is_fine or is_mixed else usual)


def _read(column: Column, row: Row, notation: Notation) -> Time:
    """Reads a cell that is not empty, in the unit of its `column`."""
    where, cell = row[0], row[1][column.index]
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
            raise InputError(
                f"{where}: {quote(cell)} is not a time that can be read in one way only. Write "
                f"seconds or hh:mm:ss, or say what it is: {_units(column, 'mm:ss', 'hh:mm')}."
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
        fits = unit not in ("mm:ss", "hh:mm", "clock", "hh:mm:ss")
    if not fits:
        raise InputError(
            f"{where}: {quote(text)} does not fit the column {quote(column.name)}, which is in "
            f"{unit}. Correct it, or give the unit: {_units(column, 'UNIT')}."
        )
    amount = notation.seconds(cell, where)
    if ":" in text:
        is_open = is_edge and unit != "elapsed" and not isinstance(cell, Elapsed)
        return Time(column, amount, clock_s=amount if is_open and amount < DAY_S else None)
    # A fraction of a day that is a whole second, as 0.086806 is 02:05:00.
    is_of_day = 0 < amount < 1 and len(cell) > 7 and abs((amount * DAY_S + 0.5) % 1 - 0.5) < 0.1
    if is_edge and not unit and (is_of_day or _HHMMSS.fullmatch(text)):
        raise InputError(
            f"{where}: {quote(cell)} may be hh:mm:ss that has become a number. Write hh:mm:ss, or "
            f"say that it is in seconds: {_units(column, 's')}."
        )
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
