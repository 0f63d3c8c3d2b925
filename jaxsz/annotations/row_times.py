"""The times in a row of a user's table, in whatever unit and form they are written."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from jaxsz.annotations.column_choices import hint
from jaxsz.annotations.columns import Column, Layout
from jaxsz.annotations.events import DAY_S
from jaxsz.annotations.grids import Elapsed, Number
from jaxsz.annotations.headings import SECONDS_IN, TIMES, fold, unit_named
from jaxsz.annotations.tables import filled
from jaxsz.annotations.text import Notation, decimal_mark, is_timestamp, quote, timestamp
from jaxsz.errors import InputError

_TIME_OF_DAY = re.compile(r"\d?\d:\d\d:\d\d([.,]\d+)?", re.ASCII)
_HALF_DAY = re.compile(r"(0?[1-9]|1[0-2])(:\d\d)(:\d\d(?:[.,]\d+)?)? ?([ap])\.?m\.?", re.ASCII)
_TWO_PARTS = re.compile(r"(\d{1,5}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_WITH_UNIT = re.compile(r"([\d.,' ]*\d) ?([^\W\d]+)\.?")
_DATE = re.compile(r"(\d{1,4})([./-])(\d\d?)\2(\d{1,4})( 00:00(:00)?)?", re.ASCII)


@dataclass(frozen=True)
class Samples:
    """A position or a length in samples of the recording, whose rate its header gives."""

    count: float


@dataclass(frozen=True)
class Written:
    """One time, as read from its cell."""

    value: float | time | datetime | Samples
    could_be_clock: bool = False
    """Whether it is an `hh:mm:ss` that could be elapsed time or a time of day."""
    step_s: float = 1.0
    """How coarsely it may have been rounded."""


class TimeReader:
    """Reads the cells of a table's onsets, offsets and durations."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._notation = _notation(layout)

    def read(self, column: Column, where: str, cells: Sequence[str]) -> Written:
        """The time in a cell that is not empty."""
        cell = cells[column.index]
        text, unit = cell.lower(), self._unit(column, where, cells)
        is_edge = column.role != "duration"
        if is_edge and (is_timestamp(cell) or re.match(r"\d+[/.-]\d+[/.-]\d+[ T]", cell)):
            return Written(timestamp(cell, where))
        if is_edge and (unit == "clock" or _HALF_DAY.fullmatch(text)):
            return Written(self.time_of_day(cell, where))
        if unit in ("mm:ss", "hh:mm") and (parts := _TWO_PARTS.fullmatch(text)):
            scale = 60.0 if unit == "hh:mm" else 1.0
            seconds = scale * (60 * int(parts[1]) + float(parts[2].replace(",", ".")))
            return Written(round(seconds, 6), is_edge and scale > 1, scale)
        if ":" in text:
            if unit in ("ms", "us", "samples", "mm:ss") and not isinstance(cell, Elapsed):
                raise _clash(column, where, cell, unit)
            is_open = unit != "elapsed" and not (column.chosen and unit == "s")
            is_open = is_open and is_edge and not isinstance(cell, Elapsed)
            seconds = self._seconds(cell, column, where)
            return Written(seconds, is_open and bool(_TIME_OF_DAY.fullmatch(text)))
        return self._amount(column, where, cells, unit)

    def time_of_day(self, cell: str, where: str) -> time:
        """Reads `hh:mm:ss`, with or without AM or PM."""
        text = cell.lower()
        if half := _HALF_DAY.fullmatch(text):
            text = f"{int(half[1]) % 12 + 12 * (half[4] == 'p')}{half[2]}{half[3] or ':00'}"
        if not _TIME_OF_DAY.fullmatch(text) or self._notation.seconds(text, where) >= DAY_S:
            raise InputError(f"{where}: {quote(cell)} is not a time of day. Write hh:mm:ss.")
        return (datetime.min + timedelta(seconds=self._notation.seconds(text, where))).time()

    def _amount(
        self, column: Column, where: str, cells: Sequence[str], unit: str | None
    ) -> Written:
        cell = cells[column.index]
        if (parts := _WITH_UNIT.fullmatch(cell)) and (own := unit_named(parts[2])):
            if unit not in (None, "elapsed", own):
                raise _clash(column, where, cell, unit)
            cell, unit = parts[1], own
        elif unit in ("mm:ss", "hh:mm", "clock") or (unit == "hh:mm:ss" and type(cell) is Number):
            raise _clash(column, where, cell, unit)
        elif unit is None:
            self._check_unitless(column, where, cells)
        amount = self._seconds(cell, column, where)
        if unit != "samples":
            scale = SECONDS_IN.get(unit or "s", 1.0)
            decimals = len(re.sub(r"^[^.,]*.?", "", cell))
            return Written(
                round(amount * scale, 6), step_s=max(1.0, scale / 10 ** min(decimals, 9))
            )
        rate_hz = column.rate_hz or self._rate_hz(where, cells)
        return Written(round(amount / rate_hz, 6) if rate_hz else Samples(amount))

    def _seconds(self, cell: str, column: Column, where: str) -> float:
        if _TWO_PARTS.fullmatch(cell):
            units = (f"{column.name}={column.role}:{unit}" for unit in ("mm:ss", "hh:mm"))
            raise InputError(
                f"{where}: {quote(cell)} is not a time that can be read in one way only. Write "
                f"seconds or hh:mm:ss, or say what it is: {hint(*units)}."
            )
        return (Notation() if isinstance(cell, Number) else self._notation).seconds(cell, where)

    def _unit(self, column: Column, where: str, cells: Sequence[str]) -> str | None:
        """The unit that the heading or the user gives, or else the row's column of units."""
        stated = []
        for units in self._layout.having("unit"):
            concerns = [role for role in TIMES if role in _roles_in(units.name)]
            if (cell := filled(cells[units.index])) and column.role in (concerns or TIMES):
                if not (unit := unit_named(cell)):
                    raise InputError(
                        f"{where}: {quote(cell)} in the column {quote(units.name)} is not a unit "
                        f"of time. Write s, ms, min, h or samples, or set the column aside: "
                        f"{hint(f'{units.name}=ignore')}."
                    )
                stated.append(unit)
        if column.chosen and column.unit:
            return column.unit
        if len({*stated, column.unit} - {None, "elapsed"}) > 1:
            raise InputError(
                f"{where}: {quote(column.name)} is given two units. Say which holds: "
                f"{hint(f'{column.name}={column.role}:{stated[0]}')}."
            )
        return next(iter(stated), column.unit)

    def _check_unitless(self, column: Column, where: str, cells: Sequence[str]) -> None:
        """A bare number is seconds, unless the times that it is read with have another unit."""
        layout, number = self._layout, column.number
        edges = [layout.of_seizure(number, role)[:1] for role in ("onset", "offset")]
        # A duration beside both edges is only compared with them, which shows a wrong unit.
        partners = edges[0] + (edges[1] or layout.of_seizure(number, "duration")[:1])
        partners += layout.of_seizure(layout.numbers()[0], "onset")[:1]
        units = {self._unit(other, where, cells) for other in partners}
        odd = sorted(unit for unit in units if unit in ("us", "ms", "min", "h", "samples"))
        if column in partners and (odd or (layout.having("unit") and units == {None})):
            choices = (f"{column.name}={column.role}:{unit}" for unit in ("s", *odd[:1]))
            raise InputError(
                f"{where}: {quote(column.name)} has no unit, where other times have one. "
                f"Give it: {hint(*choices)}."
            )

    def _rate_hz(self, where: str, cells: Sequence[str]) -> float | None:
        if not (cell := self._layout.cell(cells, "rate")):
            return None
        with contextlib.suppress(InputError):
            if (rate_hz := self._notation.seconds(cell.lower().removesuffix("hz"), where)) > 0:
                return rate_hz
        raise InputError(f"{where}: {quote(cell)} is not a sampling rate. Write it in hertz.")


def dates(column: Column, where: str, cell: str) -> tuple[date, ...]:
    """The days that a cell could mean: two for 01/02/2024, of which the recording picks one."""
    found: list[date] = []
    if parts := _DATE.fullmatch(cell):
        first, second, third = (int(parts[group]) for group in (1, 3, 4))
        orders = [(first, second, third)]
        if len(parts[1]) < 4:
            years = [third] if len(parts[4]) == 4 else [1900 + third, 2000 + third]
            orders = [(year, *day) for year in years for day in ((second, first), (first, second))]
        for order in orders:
            with contextlib.suppress(ValueError):
                found.append(date(*order))
    if not found:
        raise InputError(
            f"{where}: {quote(cell)} in the column {quote(column.name)} is not a date. Write "
            f"YYYY-MM-DD, or set the column aside: {hint(f'{column.name}=ignore')}."
        )
    return tuple(dict.fromkeys(found))


def _roles_in(heading: str) -> set[str]:
    words = {"start": "onset", "end": "offset"}
    return {words.get(word, word) for word in fold(heading).split()}


def _clash(column: Column, where: str, cell: str, unit: str | None) -> InputError:
    return InputError(
        f"{where}: {quote(cell)} does not fit the column {quote(column.name)}, which is in {unit}. "
        f"Correct it, or give the unit: {hint(f'{column.name}={column.role}:UNIT')}."
    )


def _points_may_group(layout: Layout) -> bool:
    """Whether the point in `1.070` may group thousands.

    It may in samples and milliseconds, which are whole numbers. It also may beside `950`, because
    someone who writes `950` without decimals would write `1.07`.
    """
    columns = layout.having(*TIMES)
    cells = [cell for column in columns for cell in layout.grid.column(column.index)]
    is_padded = any(re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", cell) for cell in cells)
    has_whole = any(re.fullmatch(r"[1-9]\d{1,2}", cell) for cell in cells)
    is_fine = any(column.unit in ("us", "ms", "samples") for column in columns)
    return is_fine or (is_padded and has_whole)


def _notation(layout: Layout) -> Notation:
    """The decimal mark that the times show, or else the table's other numbers and its delimiter."""

    def marks(columns: Sequence[Column], form: str) -> frozenset[str]:
        cells = (cell for column in columns for cell in layout.grid.column(column.index))
        typed = (c for c in cells if not isinstance(c, Number | Elapsed) and re.fullmatch(form, c))
        bare = (re.sub(r"(?<=\d) ?[a-zA-Z]+$", "", cell) for cell in typed)
        return frozenset(filter(None, map(decimal_mark, bare)))

    # A workbook's own times of day are written here with a point, whatever its locale.
    if shown := marks(layout.having(*TIMES), r"[^:]*" if layout.grid.sheet else r".*"):
        return Notation(shown, groups_thousands=True)
    usual = frozenset(layout.grid.usual_mark or "")
    shown = marks(layout.having("other", "rate", "unknown"), r"\d+[.,]\d\d?")
    if not shown and _points_may_group(layout):
        usual = frozenset()
    return Notation(shown | usual, groups_thousands=bool(shown))
