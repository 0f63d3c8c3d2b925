"""The table in which a user lists the seizures of their own recordings."""

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jaxsz.annotations.columns import (
    CAVEATS,
    TIMES,
    Choices,
    Column,
    ColumnSetting,
    Roles,
    check_columns,
    hint,
    with_values,
)
from jaxsz.annotations.labels import PARTS
from jaxsz.annotations.meaning import Kind, kind
from jaxsz.annotations.row_kinds import KINDS, RowKinds
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.annotations.tables import Row, StruckOut, Table, filled, find_tables
from jaxsz.annotations.text import quote
from jaxsz.annotations.times import Time, TimeReader
from jaxsz.annotations.vocabulary import fold
from jaxsz.errors import InputError, unknown

WITH_TIMES = ("file", "onset")
WITHOUT_TIMES = ("file", "patient")

_READ_AS = {
    **{role: f"the {role}" for role in ("file", "patient", "split")},
    "seizure": "whether the row is a seizure",
    "kind": "the kind of event",
    "type": "the type of seizure",
    "exclude": "whether the row is left out",
    "unit": "the unit of the times",
    "rate": "the sampling rate, for times in samples",
    "count": "the number of seizures, which agrees with the rows",
    "date": "the date of times of day",
    "end_date": "the date of an offset that is a time of day",
    "start": "the start of the recording, for times of day",
}


@dataclass(frozen=True)
class ValueReading:
    """One value of a column of kinds or flags."""

    value: str
    rows: int
    read_as: str


@dataclass(frozen=True)
class ColumnReading:
    """How one column of a table was read."""

    table: str
    sheet: str | None
    heading: str
    role: str
    """A role of the `columns` setting. It is `ignore` for a column that no seizure depends on."""
    read_as: str
    chosen: bool
    """Whether the `columns` setting gave the role."""
    values: tuple[ValueReading, ...] = ()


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


@dataclass(frozen=True)
class SeizureTable:
    """A table's seizures, how each of its columns was read, and the sheets that were not."""

    entries: tuple[Entry, ...]
    columns: tuple[ColumnReading, ...]
    warnings: tuple[str, ...] = ()


def is_seizure_table(path: Path, columns: ColumnSetting | None = None) -> bool:
    """Whether `path` is a text file or a workbook with columns for files and onsets."""
    fitness = functools.partial(Choices(columns).fitness, WITH_TIMES)
    try:
        return any(fitness(t.headings) >= 1 for t in find_tables(path, fitness, with_rows=False))
    except InputError:
        return False


def open_seizure_table(
    path: Path, columns: ColumnSetting | None = None, required: Sequence[str] = WITH_TIMES
) -> SeizureTable:
    """Reads a CSV, TSV or Excel table that has a column for each `required` role.

    Raises:
        InputError: A column is missing, or a row cannot be read.
    """
    choices = Choices(columns)
    fitness = functools.partial(choices.fitness, required)
    if not (found := find_tables(path, fitness)):
        raise InputError(f"{path} is empty. Restore it from a copy.")
    by_name = {str(table.sheet).casefold(): table for table in found if table.sheet}
    if absent := [name for name in choices.sheets if name.casefold() not in by_name]:
        raise unknown(f"sheet of {path}:", absent[0], (t.sheet for t in found if t.sheet))
    tables = [by_name[name] for name in dict.fromkeys(map(str.casefold, choices.sheets))]
    tables = tables or [table for table in found if table.rows]
    tables = tables or [max(found, key=lambda table: fitness(table.headings))]
    choices.check(tables)
    read = [_Rows(table, choices.columns(table.headings), required) for table in tables]
    if not choices.sheets and by_name:
        _check_sheets(read)
    return SeizureTable(
        tuple(entry for rows in read for entry in rows.entries),
        tuple(rows.reading(column) for rows in read for column in rows.columns),
        tuple(
            f"{path}: the sheet {table.sheet!r} was not read, as no columns for "
            f"{' and '.join(required)} were found on it."
            for table in found
            if not choices.sheets and fitness(table.headings) < 1
        ),
    )


def _check_sheets(sheets: Sequence["_Rows"]) -> None:
    """Refuses to read all the sheets if one may repeat another, or list other events."""
    sheet_of: dict[str, str] = {}
    for rows in sheets:
        name = str(rows.table.sheet)
        is_aside = kind(name) in (Kind.NONE, Kind.DOUBTFUL)
        is_aside |= bool(re.search(r"\b(old|draft|example)", name.lower()))
        for entry in rows.entries:
            other = sheet_of.setdefault((entry.file or entry.patient).casefold(), name)
            if other != name or (is_aside and entry.times):
                fault = f"{quote(entry.file or entry.patient)} is also on the sheet {other!r}"
                example = next((s.table.sheet for s in sheets if s is not rows), name)
                raise InputError(
                    f"{entry.where}: "
                    f"{'by its name, this sheet may not list seizures' if is_aside else fault}. "
                    f"Say which sheets to read, with | between them: {hint(f'sheet={example}')}."
                )


class _Rows:
    """Reads the rows of one table into `entries`."""

    def __init__(self, table: Table, columns: Sequence[Column], required: Sequence[str]) -> None:
        check_columns(table, columns, required)
        if not table.rows:
            raise InputError(f"{table.path} has no rows below its header.")
        self.table, self.columns = table, [with_values(c, table, columns) for c in columns]
        self._roles, self._kinds = Roles(self.columns), RowKinds(table, self.columns)
        self._kept = replace(table, rows=[r for r in table.rows if not self._kinds.excludes(r)])
        self._times = TimeReader(self._kept, self._roles)
        cell = self._roles.cell
        self._named = {cell(cells, "file") for _, cells in table.rows if cell(cells, "patient")}
        rows = list(map(self._read, self._kept.rows))
        self.entries = [entry for row in rows for entry in row]
        for role, *alike in (["file", "folder"], ["patient"], ["split"]):
            for column in self._roles.having(role, *alike)[1:] if self._roles.having(role) else ():
                self._check_second(self._roles.having(role)[0], column)
        for column in self._roles.having("count") if self._roles.numbers else ():
            self._check_counts(column, rows)

    def reading(self, column: Column) -> ColumnReading:
        """How a column was read."""
        role, text = "seizure" if column.role == "kind" else column.role, _READ_AS.get(column.role)
        if role in TIMES:
            times = (each for entry in self.entries for each in entry.times)
            forms = {each.form for each in times if each.column.index == column.index}
            text = f"the {role}" + f" of seizure {column.number}" * bool(column.number)
            role, text = f"{role}{column.number or ''}", ", ".join([text, *sorted(forms)])
        elif not text:
            role, text = "ignore", "checked against each row" if role in CAVEATS else "not used"
        judged = self._kinds.judged
        values = tuple(
            ValueReading(str(value), count, judged[column.index, value])
            for value, count in Counter(self.table.column(column.index)).most_common()
            if (column.index, value) in judged
        )
        place = self.table.path.name, self.table.sheet, column.name
        return ColumnReading(*place, role, text, column.chosen, values)

    def _read(self, row: Row) -> list[Entry]:
        (where, cells), roles = row, self._roles
        if any(isinstance(cells[c.index], StruckOut) for c in roles.having("file", *TIMES)):
            raise InputError(f"{where} is struck through. Delete the row, or clear its format.")
        file, patient, split = (roles.cell(cells, role) for role in ("file", "patient", "split"))
        if roles.having("file") and not file:
            raise InputError(f"{where} names no file. Fill that in on every row.")
        if roles.having("patient") and file not in self._named:
            raise InputError(f"{where} names no patient. Fill that in on every row.")
        if split and split.lower() not in PARTS:
            raise InputError(f"{where}: the split {quote(split)} is not train, dev or eval.")
        bare = Entry(where, file, patient, PARTS.get(split.lower()))
        timed = [number for number in roles.numbers if roles.given(cells, number, *TIMES)]
        entries = []
        for number in roles.numbers:
            kinds = roles.of_seizure(number, *KINDS)
            # Read a seizure without times only if it is the row's first, or has its own kind.
            is_read = number in (timed or roles.numbers[:1]) or any(c.number for c in kinds)
            if is_read and (name := self._kinds.type(row, kinds, number in timed)):
                times = self._times.of_seizure(row, number)
                has_clock = any(each.clock_s is not None for each in times)
                start = self._times.start(row) if has_clock else None
                entries.append(replace(bare, times=times, type=name, start=start))
        # A row that times another event says nothing of whether its file has a seizure.
        objection = ""
        if roles.numbers and (entries or not timed):
            by_clock = any(entry.times[0].seconds is None for entry in entries)
            objection = self._kinds.objection(row, bool(entries), by_clock)
        return [replace(entry, objection=objection) for entry in entries or [bare]]

    def _check_second(self, first: Column, second: Column) -> None:
        """Refuses a second column for a role, unless it groups the rows as the first one does."""
        forth: dict[str, str] = {}
        back: dict[str, str] = {}
        for where, cells in self._kept.rows:
            ours, theirs = (fold(filled(cells[each.index])) for each in (first, second))
            if not (ours and theirs):
                continue
            is_shared = first.role != "file" and back.setdefault(theirs, ours) != ours
            if is_shared or forth.setdefault(ours, theirs) != theirs:
                answers = f"{second.name}=ignore", f"{second.name}={first.role}"
                raise InputError(
                    f"{where}: {quote(first.name)} and {quote(second.name)} could both give the "
                    f"{first.role}, and they disagree. Make them one column, or choose: "
                    f"{hint(*answers)}."
                )

    def _check_counts(self, column: Column, rows: Sequence[Sequence[Entry]]) -> None:
        """Refuses a column of counts unless all fit the seizures per patient, row or file."""
        stated = list(map(filled, self._kept.column(column.index)))
        for field in ("patient", "where", "file"):
            totals = Counter(getattr(entry, field) for entry in self.entries if entry.times)
            wrong = [
                (row[0].where, cell, total)
                for row, cell in zip(rows, stated, strict=True)
                for total in [totals[getattr(row[0], field)]]
                if cell and not re.fullmatch(rf"0*{total}([.,]0+)?", cell)
            ]
            if not wrong:
                return
        where, cell, total = wrong[0]
        raise InputError(
            f"{where}: the column {quote(column.name)} counts {quote(cell)}, but the table gives "
            f"the times of {total} for that file. Add or remove seizures, or set the column "
            f"aside: {hint(f'{column.name}=ignore')}."
        )
