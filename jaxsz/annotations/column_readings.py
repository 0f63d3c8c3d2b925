"""How each column of a user's table was read, for `describe` to show."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

from jaxsz.annotations.columns import Column, Layout
from jaxsz.annotations.entries import Entry
from jaxsz.annotations.headings import TIMES
from jaxsz.annotations.tables import filled

_VALUES_SHOWN = 12
_UNITS = {
    "clock": "as a time of day",
    "elapsed": "from the start",
    "samples": "in samples",
    "hh:mm:ss": "as hh:mm:ss",
}
_NOT_USED = "not used; nothing in it speaks against a row"
_ROLES = {
    "seizure": "whether the row is a seizure",
    "kind": "the kind of event",
    "type": "the type of seizure",
    "exclude": "whether the row is left out",
    "unit": "the unit of the times",
    "rate": "the sampling rate, for times in samples",
    "count": "the number of seizures, which agrees with the rows",
    "date": "the date of times of day",
    "end_date": "the date of an offset that is a time of day",
    "start": "the start of the recording, compared with its header for times of day",
    "empty": "not used; it is empty",
}


@dataclass(frozen=True)
class ValueReading:
    """One value of a column of kinds or flags."""

    value: str
    rows: int
    read_as: str


@dataclass(frozen=True)
class ColumnReading:
    """One column of a table."""

    table: str
    sheet: str | None
    heading: str
    role: str
    """A role of the `columns` setting. It is `ignore` for a column that no seizure depends on."""
    read_as: str
    chosen: bool
    """Whether the `columns` setting gave the role."""
    values: tuple[ValueReading, ...] = ()


def column_readings(
    layout: Layout, judged: Mapping[tuple[int, str], str], entries: Sequence[Entry]
) -> list[ColumnReading]:
    """How each column was read, from left to right.

    `judged` gives the reading of each flag and kind of event, by column index and cell.
    """
    grid, readings = layout.grid, []
    for column in sorted(layout.columns, key=lambda column: column.index):
        if column.role == "empty" and not grid.headings[column.index]:
            continue
        values = tuple(
            ValueReading(str(value), rows, judged[column.index, value])
            for value, rows in Counter(grid.column(column.index)).most_common()
            if (column.index, value) in judged
        )
        role, text = _reading(column, layout, entries)
        readings.append(
            ColumnReading(
                grid.path.name, grid.sheet, column.name, role, text, column.chosen, values
            )
        )
    return readings


def column_lines(columns: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """The lines that `describe` prints for `ColumnReading`s, which are given as dictionaries."""
    for (table, sheet), group in itertools.groupby(columns, lambda c: (c["table"], c["sheet"])):
        own = [(" ".join(column["heading"].split()), column) for column in group]
        width = max(len(heading) for heading, _ in own)
        yield from ("", f"Columns of {table}" + f", sheet {sheet!r}" * bool(sheet))
        for heading, column in own:
            yield f"  {heading:<{width}}  {column['read_as']}" + " (as set)" * column["chosen"]
            for value in column["values"][:_VALUES_SHOWN]:
                yield f"  {'':<{width}}    {value['value']!r} ({value['rows']}): {value['read_as']}"
            if (more := len(column["values"]) - _VALUES_SHOWN) > 0:
                yield f"  {'':<{width}}    and {more} more; --json lists all."


def _reading(column: Column, layout: Layout, entries: Sequence[Entry]) -> tuple[str, str]:
    role = column.role
    if role in (*TIMES, "seizure", "kind", "type", "count") and not layout.having("onset"):
        return "ignore", "not used; the table has no onsets"
    if role in TIMES:
        text = f"the {role}" + f" of seizure {column.number}" * bool(column.number)
        first = layout.of_seizure(column.number, role)[0]
        is_check = role == "duration" and layout.of_seizure(column.number, "offset")
        checked = ", only compared with the other times" * bool(is_check or first != column)
        return f"{role}{column.number or ''}", f"{text}, {_unit(column, layout, entries)}{checked}"
    if role in ("file", "patient", "split"):
        first = layout.having(role)[0]
        if first != column:
            return "ignore", f"not used; it agrees with {first.name!r}"
        return role, f"the {role}"
    is_clock = any(e.onset_has_colons or isinstance(e.onset, time) for e in entries)
    if role in ("date", "end_date", "start") and not is_clock:
        return "ignore", "not used; no time is a time of day"
    if role == "ignore":
        return role, "ignored" if column.chosen else "not used; another column was chosen"
    if role in ("start", "empty") or role not in _ROLES:
        return "ignore", _ROLES.get(role, _NOT_USED)
    return "seizure" if role == "kind" else role, _ROLES[role]


def _unit(column: Column, layout: Layout, entries: Sequence[Entry]) -> str:
    if column.rate_hz:
        return f"in samples at {column.rate_hz:g} Hz"
    if column.unit:
        return _UNITS.get(column.unit, f"in {column.unit}")
    if units := layout.having("unit"):
        return f"in the unit that {units[0].name!r} gives"
    cells = list(filter(filled, layout.grid.column(column.index)))
    if not any(":" in cell for cell in cells):
        return "in the unit written with it" if any(c[-1].isalpha() for c in cells) else "in s"
    if column.role != "duration":
        if any(isinstance(entry.onset, datetime) for entry in entries):
            return "as a date and time"
        if any(isinstance(entry.onset, time) for entry in entries):
            return _UNITS["clock"]
        if any(entry.dates or entry.stated_start for entry in entries):
            return "as a time of day or from the start, whichever alone fits the recording"
        return "as hh:mm:ss from the start"
    return "as hh:mm:ss"
