"""The table in which a user lists the seizures of their own recordings."""

import functools
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jaxsz.annotations.columns import (
    CAVEATS,
    TIMES,
    Choices,
    Column,
    ColumnReading,
    ColumnSetting,
    check_columns,
    column_reading,
    hint,
    unit_named,
    with_values,
)
from jaxsz.annotations.labels import PARTS, is_background, type_name
from jaxsz.annotations.meaning import Kind, kind, objects
from jaxsz.annotations.tables import StruckOut, Table, filled, find_tables
from jaxsz.annotations.text import days, quote
from jaxsz.annotations.times import Entry, Time, read_time, table_notation
from jaxsz.annotations.vocabulary import flag, fold
from jaxsz.errors import InputError, unknown

WITH_TIMES = ("file", "onset")
WITHOUT_TIMES = ("file", "patient")

_KINDS = ("seizure", "type", "kind")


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
        tuple(reading for rows in read for reading in rows.readings()),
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
        self.table, self._columns = table, [with_values(c, table, columns) for c in columns]
        self._by_role: dict[str, list[Column]] = defaultdict(list)
        # Of two columns for one role, `file` comes before `recording`, and seconds before clocks.
        for column in sorted(
            self._columns, key=lambda c: (not c.chosen, "file" not in c.words, c.unit == "clock")
        ):
            self._by_role[column.role].append(column)
        self._numbers = sorted({c.number for c in self._by_role["onset"]}, key=lambda n: n or 0)
        self._cells = {c: set(table.column(c.index)) for c in self._having(*_KINDS, *CAVEATS)}
        self._kinds = {
            c: {kind(_label(cell)) for cell in self._cells[c] if not is_background(cell)}
            for c in self._by_role["type"]
        }
        self._ticked = {c for c in self._having("for", "done") if any(map(flag, self._cells[c]))}
        self._judged: dict[tuple[int, str], str] = {}
        for column in self._having("seizure", "type", "exclude"):
            self._check_values(column)
        self._kept = replace(table, rows=[row for row in table.rows if not self._excludes(*row)])
        self._notation = table_notation(self._kept, self._columns)
        self._named = {self._cell(c, "file") for _, c in table.rows if self._cell(c, "patient")}
        rows = [self._read(where, cells) for where, cells in self._kept.rows]
        self.entries = list(itertools.chain.from_iterable(rows))
        for role in ("file", "patient", "split"):
            for column in self._having(role, *["folder"] * (role == "file"))[1:]:
                self._check_second(role, column)
        for column in self._by_role["count"] if self._numbers else ():
            self._check_counts(column, rows)

    def readings(self) -> list[ColumnReading]:
        """How each column was read, from left to right."""
        forms = defaultdict(set)
        for each in (moment for entry in self.entries for moment in entry.times):
            unit = f"in {each.column.unit or 's'}".replace("in elapsed", "from the start")
            as_clock = "as a date and time" if each.is_stamp else "as a time of day"
            as_either = f"as hh:mm:ss, {'whichever way fits' if each.days else 'from the start'}"
            forms[each.column.index].add(
                unit if each.clock_s is None else as_clock if each.seconds is None else as_either
            )
        return [column_reading(self.table, c, forms[c.index], self._judged) for c in self._columns]

    def _having(self, *roles: str) -> list[Column]:
        return [column for role in roles for column in self._by_role[role]]

    def _of_seizure(self, number: int | None, role: str) -> list[Column]:
        """The columns for a row's seizure `number`. Those without a number serve all but times."""
        own = [column for column in self._by_role[role] if column.number == number]
        return own if own or role in TIMES else [c for c in self._by_role[role] if not c.number]

    def _cell(self, cells: Sequence[str], role: str) -> str:
        return next((filled(cells[column.index]) for column in self._by_role[role]), "")

    def _excludes(self, where: str, cells: Sequence[str]) -> bool:
        said = {c: self._says(c, where, cells[c.index]) for c in self._by_role["exclude"]}
        for column, is_out in said.items():
            self._judged[column.index, cells[column.index]] = "left out" if is_out else "kept"
        return any(said.values())

    def _read(self, where: str, cells: Sequence[str]) -> list[Entry]:
        if any(isinstance(cells[c.index], StruckOut) for c in self._having("file", *TIMES)):
            raise InputError(f"{where} is struck through. Delete the row, or clear its format.")
        file, patient, split = (self._cell(cells, role) for role in ("file", "patient", "split"))
        if self._by_role["file"] and not file:
            raise InputError(f"{where} names no file. Fill that in on every row.")
        if self._by_role["patient"] and file not in self._named:
            raise InputError(f"{where} names no patient. Fill that in on every row.")
        if split and split.lower() not in PARTS:
            raise InputError(f"{where}: the split {quote(split)} is not train, dev or eval.")
        bare = Entry(where, file, patient, PARTS.get(split.lower()))
        given = {
            number: [
                [c for c in self._of_seizure(number, role) if filled(cells[c.index])]
                for role in TIMES
            ]
            for number in self._numbers
        }
        timed = [number for number in given if any(given[number])]
        entries = []
        for number, (onsets, offsets, durations) in given.items():
            kinds = [column for role in _KINDS for column in self._of_seizure(number, role)]
            # Read a seizure without times only if it is the row's first, or has its own kind.
            if number not in (timed or self._numbers[:1]) and not any(c.number for c in kinds):
                continue
            if (seizure_type := self._type(where, cells, kinds, number in timed)) is None:
                continue
            if not onsets or not (ends := offsets + durations):
                raise InputError(
                    f"{where}: a seizure needs an onset, and an offset or a duration. "
                    "For a file without seizures, leave the times and the type empty."
                )
            times = self._times(where, cells, [onsets[0], ends[0], *onsets[1:], *ends[1:]])
            start = None
            if any(each.clock_s is not None for each in times) and self._cell(cells, "start"):
                column = replace(self._by_role["start"][0], unit="clock")
                start = read_time(column, where, cells[column.index], self._notation)
            entries.append(replace(bare, times=times, type=seizure_type, start=start))
        # A row that times another event says nothing of whether its file has a seizure.
        if self._numbers and (entries or not timed):
            for column in self._having(*CAVEATS):
                if self._objects(column, filled(cells[column.index]), entries):
                    return [
                        _objected(each, column, cells[column.index]) for each in entries or [bare]
                    ]
        return entries or [bare]

    def _objects(self, column: Column, cell: str, seizures: Sequence[Entry]) -> bool:
        """Whether a cell says that its row's seizures, or the lack of any, cannot be trusted."""
        if column.role == "remark":
            return objects(cell, bool(seizures))
        if column.role == "zone":
            return bool(cell) and any(entry.times[0].seconds is None for entry in seizures)
        if not seizures and column.role in ("for", "against"):
            return False
        if column.role in ("against", "aside"):
            return bool(flag(cell))
        is_unticked = not cell and bool(seizures) and column in self._ticked
        return flag(cell) is False or is_unticked or bool(re.fullmatch(r"0[.,]\d+", cell))

    def _times(self, where: str, cells: Sequence[str], columns: list[Column]) -> tuple[Time, ...]:
        columns = [self._with_unit(column, where, cells) for column in columns]
        first = self._with_unit(self._of_seizure(self._numbers[0], "onset")[0], where, cells)
        odd = {c.unit for c in (first, *columns[:2])} & {"us", "ms", "min", "h", "samples"}
        times = []
        for column in columns:
            cell = cells[column.index]
            is_bare = not column.unit and not re.search(r":|[^\W\d]\.?$", cell)
            if is_bare and column in columns[:2] and (odd or self._by_role["unit"]):
                answers = (
                    f"{column.name}={column.role}:{unit}" for unit in ("s", *sorted(map(str, odd)))
                )
                raise InputError(
                    f"{where}: {quote(column.name)} has no unit, where other times have one. "
                    f"Give it: {hint(*answers)}."
                )
            moment = read_time(column, where, cell, self._notation)
            role = "date" if column.role == "onset" else "end_date"
            for dates in self._of_seizure(column.number, role):
                if (
                    moment.clock_s is not None
                    and not moment.is_stamp
                    and filled(cells[dates.index])
                ):
                    own = [d for d in days(cells[dates.index]) if d in (moment.days or [d])]
                    if not own:
                        raise InputError(
                            f"{where}: {quote(cells[dates.index])} in the column "
                            f"{quote(dates.name)} is not the row's one date. Write YYYY-MM-DD, or "
                            f"set the column aside: {hint(f'{dates.name}=ignore')}."
                        )
                    moment = replace(moment, days=tuple(own))
            times.append(moment)
        return tuple(times)

    def _with_unit(self, column: Column, where: str, cells: Sequence[str]) -> Column:
        """`column` with the unit and the rate that the row gives, unless the user gave them."""
        for units in self._by_role["unit"] if not (column.chosen and column.unit) else ():
            concerns = units.words & set(TIMES) or TIMES
            if (cell := filled(cells[units.index])) and column.role in concerns:
                if not (unit := unit_named(cell)) or column.unit not in (None, "elapsed", unit):
                    raise InputError(
                        f"{where}: {quote(cell)} in the column {quote(units.name)} is not a unit "
                        f"of time that fits {quote(column.name)}. Write s, ms, min, h or samples, "
                        f"or set the column aside: {hint(f'{units.name}=ignore')}."
                    )
                column = replace(column, unit=unit)
        if column.unit == "samples" and not column.rate_hz and (cell := self._cell(cells, "rate")):
            rate_hz = self._notation.seconds(cell.lower().removesuffix("hz"), where)
            if rate_hz <= 0:
                raise InputError(f"{where}: {quote(cell)} is not a sampling rate in hertz.")
            return replace(column, rate_hz=rate_hz)
        return column

    def _type(
        self, where: str, cells: Sequence[str], columns: list[Column], timed: bool
    ) -> str | None:
        """The type of a row's seizure by its `columns` of kinds and flags, or None if it is none.

        A row that is not `timed` is a seizure only if a cell says so.
        """
        is_decided = any(column.role == "seizure" or column.values for column in columns)
        said = [(c, self._says(c, where, cells[c.index], timed, is_decided)) for c in columns]
        yes, no = ([c for c, answer in said if answer is wanted] for wanted in (True, False))
        if yes and no and not any(column.chosen for column in no):
            first, second = (f"{quote(cells[c.index])} in {quote(c.name)}" for c in (yes[0], no[0]))
            raise InputError(
                f"{where}: {first} means a seizure, but {second} means none. Correct the row, or "
                f"say which to believe: {hint(f'{yes[0].name}=ignore', f'{no[0].name}=ignore')}."
            )
        is_seizure = not no and (timed or bool(yes))
        for column, answer in said:
            if timed or answer is not None:
                text = "seizure" if (is_seizure if answer is None else answer) else "not a seizure"
                self._judged.setdefault((column.index, cells[column.index]), text)
        if not is_seizure:
            return None
        labels = [(column, _label(cells[column.index])) for column in columns]
        named = [
            label for c, label in labels if c.role == "type" and kind(label) is not Kind.SEIZURE
        ]
        named += [label for _, label in labels if kind(label) is Kind.TYPE]
        return type_name(next(filter(None, named), ""))

    def _says(
        self, column: Column, where: str, cell: str, timed: bool = True, is_decided: bool = False
    ) -> bool | None:
        """Whether a cell says yes. None if it leaves that to the row's times or another column."""
        label = _label(cell)
        if column.values:
            return bool({_key(cell), _key(filled(cell))} & column.values)
        if column.role in ("seizure", "exclude") and (not label or flag(cell) is not None):
            return bool(flag(cell))
        if column.role == "type" and not column.chosen and cell.lower() in ("0", "none"):
            if timed and not is_decided:
                raise InputError(
                    f"{where}: {quote(cell)} could be a type or mean no seizure. Say which: "
                    f"{hint(f'{column.name}=type', f'{column.name}=seizure')}."
                )
            return None
        if not label and (column.role == "type" or is_decided or not timed):
            return None
        if column.role == "type" and column.chosen:
            return not is_background(label)
        said = kind(label) if column.role != "exclude" else Kind.UNKNOWN
        if said in (Kind.SEIZURE, Kind.TYPE, Kind.NONE):
            return said is not Kind.NONE
        held = self._kinds.get(column, {Kind.SEIZURE})
        if said in (Kind.UNKNOWN, Kind.ACTIVITY) and is_decided and column.role != "seizure":
            return None
        # Among types, `arousal` could be the name of one. Beside `seizure`, it is another event.
        if said is Kind.ACTIVITY and (Kind.SEIZURE in held or not timed):
            return False
        if said is Kind.UNKNOWN and column.role == "type":
            is_of_types = column.words == {"type"} and held <= {Kind.TYPE, Kind.UNKNOWN}
            if is_of_types or "seizure" in column.words:
                return True
        subject = f"{quote(cell) if cell else 'the empty cell'} in the column {quote(column.name)}"
        if said is Kind.EDGE:
            raise InputError(
                f"{where}: {subject} marks one edge of a seizure. Write each seizure in one row, "
                f"or if it is so written: {hint(f'{column.name}=ignore')}."
            )
        role = "seizure" if column.role == "kind" else column.role
        answers = [f"{role}:VALUE|VALUE", *["type"] * (role == "type"), "ignore"]
        values = list(dict.fromkeys(filter(None, self.table.column(column.index))))[:12]
        meaning = "yes" if role == "exclude" else "a seizure"
        raise InputError(
            f"{where}: cannot tell whether {subject} means {meaning}. The column holds "
            f"{', '.join(map(quote, values))}. List the values that do, or say "
            f"what it is: {hint(*(f'{column.name}={answer}' for answer in answers))}."
        )

    def _check_values(self, column: Column) -> None:
        """Refuses a mistyped value in the setting, which would turn seizures into background."""
        present = set(map(_key, self.table.column(column.index)))
        for value in sorted(column.values - present):
            error = unknown("value", value, sorted(present - column.values))
            is_empty = column.role != "exclude" and not column.values & present
            if "Did you mean" in str(error) or (is_empty and self.table.sheet is None):
                raise InputError(
                    f"{self.table.where}: the column {quote(column.name)} does not fit --columns "
                    f"(data.columns). {error}"
                )

    def _check_second(self, role: str, column: Column) -> None:
        """Refuses a second column for `role`, unless it groups the rows as the first one does."""
        first = next(iter(self._by_role[role]), column)
        seen: dict[tuple[int, str], str] = {}
        for where, cells in self._kept.rows:
            ours, theirs = (fold(filled(cells[each.index])) for each in (first, column))
            if (
                ours
                and theirs
                and (
                    seen.setdefault((0, ours), theirs) != theirs
                    or (role != "file" and seen.setdefault((1, theirs), ours) != ours)
                )
            ):
                raise InputError(
                    f"{where}: {quote(first.name)} and {quote(column.name)} could both give the "
                    f"{role}, and they disagree. Make them one column, or choose: "
                    f"{hint(f'{column.name}=ignore', f'{column.name}={role}')}."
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


def _objected(entry: Entry, column: Column, cell: str) -> Entry:
    roles = {"for": "seizure", "against": "exclude", "aside": "exclude"}
    answers = (f"{column.name}={role}" for role in (roles.get(column.role), "ignore") if role)
    return replace(
        entry,
        objection=f"{entry.where}: {quote(cell) if cell else 'the empty cell'} in the column "
        f"{quote(column.name)} puts the row in doubt. Correct the row, or say how to read that "
        f"column: {hint(*answers)}.",
    )


def _label(cell: str) -> str:
    return " ".join(filled(cell).split()).rstrip(".")


def _key(cell: str) -> str:
    return " ".join(cell.split()).casefold()
