"""The table in which a user lists the seizures of their own recordings."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import time
from pathlib import Path

from jaxsz.annotations.cell_words import Kind, kind, objects
from jaxsz.annotations.column_choices import Choices, ColumnSetting, hint
from jaxsz.annotations.column_readings import ColumnReading, column_readings
from jaxsz.annotations.columns import Column, Layout, fitness, lay_out
from jaxsz.annotations.entries import Check, Entry
from jaxsz.annotations.grids import Grid, StruckOut, text_grid
from jaxsz.annotations.headings import TIMES
from jaxsz.annotations.labels import PARTS
from jaxsz.annotations.row_kinds import Judge
from jaxsz.annotations.row_times import Samples, TimeReader, dates
from jaxsz.annotations.spare_columns import check_spare_columns
from jaxsz.annotations.tables import filled
from jaxsz.annotations.text import Text, is_timestamp, quote, read_text
from jaxsz.annotations.workbooks import is_workbook, workbook_grids
from jaxsz.errors import InputError, unknown

WITH_TIMES = ("file", "onset")
WITHOUT_TIMES = ("file", "patient")


@dataclass(frozen=True)
class SeizureTable:
    """A table's seizures, how each of its columns was read, and what was doubtful."""

    entries: tuple[Entry, ...]
    columns: tuple[ColumnReading, ...]
    warnings: tuple[str, ...] = ()


def is_seizure_table(path: Path, columns: ColumnSetting | None = None) -> bool:
    """Whether `path` is a text file or a workbook with columns for files and onsets."""
    fit = functools.partial(fitness, choices=Choices(columns), required=WITH_TIMES)
    try:
        if is_workbook(path):
            return any(fit(grid.headings) >= 1 for grid in workbook_grids(path, fit))
        return fit(text_grid(read_text(path), fit, with_rows=False).headings) >= 1
    except InputError:
        return False


def read_seizure_table(text: Text, *, needs_times: bool = True) -> Iterator[Entry]:
    """The rows of a table. Without `needs_times`, it may name only files and patients."""
    required = WITH_TIMES if needs_times else WITHOUT_TIMES
    return iter(open_seizure_table(text, required=required).entries)


def open_seizure_table(
    source: Path | Text, columns: ColumnSetting | None = None, required: Sequence[str] = WITH_TIMES
) -> SeizureTable:
    """Reads a CSV, TSV or Excel table that has a column for each `required` role.

    Raises:
        InputError: A row cannot be read, or a column that is not understood could change one.
    """
    choices = Choices(columns)
    fit = functools.partial(fitness, choices=choices, required=required)
    if isinstance(source, Path) and is_workbook(source):
        grids, warnings = _sheets(source, workbook_grids(source, fit), choices, required)
    else:
        text = read_text(source) if isinstance(source, Path) else source
        grids, warnings = [text_grid(text, fit)], text.encoding_doubts()
    choices.check([grid.headings for grid in grids], grids[0].where)
    entries: list[Entry] = []
    readings: list[ColumnReading] = []
    sheet_of: dict[str, str | None] = {}
    for grid in grids:
        rows = _Rows(lay_out(grid, choices, required))
        for entry in rows.entries:
            name = entry.file or entry.patient
            other = sheet_of.setdefault(name.casefold(), grid.sheet)
            if other != grid.sheet and not choices.sheets:
                raise InputError(
                    f"{entry.where}: {quote(name)} is also on the sheet {other!r}. Say which "
                    f"sheets to read: {hint(f'sheet={other}', f'sheet={other}|{grid.sheet}')}."
                )
        entries += rows.entries
        warnings += rows.judge.warnings.values()
        readings += column_readings(rows.layout, rows.judge.readings, rows.entries)
    spellings: dict[str, str] = {}
    spelt = (spellings.setdefault(entry.patient.casefold(), entry.patient) for entry in entries)
    entries = [replace(entry, patient=name) for entry, name in zip(entries, spelt, strict=True)]
    return SeizureTable(tuple(entries), tuple(readings), tuple(warnings))


def _sheets(
    path: Path, grids: list[Grid], choices: Choices, required: Sequence[str]
) -> tuple[list[Grid], list[str]]:
    """The sheets to read: those that the user names, or else all that hold a table of seizures."""
    by_name = {str(grid.sheet).casefold(): grid for grid in grids}
    for name in choices.sheets:
        if name.casefold() not in by_name:
            raise unknown(f"sheet of {path}:", name, (str(grid.sheet) for grid in grids))
    if choices.sheets:
        return [by_name[name] for name in dict.fromkeys(map(str.casefold, choices.sheets))], []
    if not grids:
        raise InputError(f"{path} is empty. Restore it from a copy.")
    tables = [grid for grid in grids if grid.rows]
    if not tables:
        return [max(grids, key=lambda grid: fitness(grid.headings, choices, required))], []
    for grid in tables:
        name = str(grid.sheet)
        is_other = kind(name) in (Kind.NONE, Kind.DOUBTFUL)
        is_aside = is_other or objects(name) or re.search(r"\b(old|draft|example)", name.lower())
        if is_aside and _has_onsets(lay_out(grid, choices, required)):
            example = next((other.sheet for other in tables if other is not grid), name)
            raise InputError(
                f"{grid.where}: by its name, this sheet may not list seizures. Say which sheets to "
                f"read, with | between them: {hint(f'sheet={example}')}."
            )
    unread = [g for g in grids if not g.rows and fitness(g.headings, choices, required) < 1]
    return tables, [
        f"{path}: the sheet {grid.sheet!r} was not read, as no columns for "
        f"{' and '.join(required)} were found on it."
        for grid in unread
    ]


def _has_onsets(layout: Layout) -> bool:
    return any(any(map(filled, layout.grid.column(c.index))) for c in layout.having("onset"))


class _Rows:
    """The entries of one table, checked against all of its columns."""

    def __init__(self, layout: Layout) -> None:
        self.judge = Judge(layout)
        kept = tuple(row for row in layout.grid.rows if not self.judge.excludes(*row))
        self.layout, self._kept = layout, replace(layout, grid=replace(layout.grid, rows=kept))
        self._times = TimeReader(self._kept)
        self._named = {layout.cell(c, "file") for _, c in kept if layout.cell(c, "patient")}
        rows = [self._read(where, cells) for where, cells in kept]
        self.entries = list(itertools.chain.from_iterable(rows))
        counts = [sum(map(_has_length, entries)) for entries in rows]
        check_spare_columns(self._kept, counts)
        for column in layout.having("count") if layout.having("onset") else ():
            self._check_counts(column, [entries[0] for entries in rows], counts)

    def _read(self, where: str, cells: Sequence[str]) -> list[Entry]:
        layout = self.layout
        if any(isinstance(cells[c.index], StruckOut) for c in layout.having("file", *TIMES)):
            raise InputError(f"{where} is struck through. Delete the row, or clear its format.")
        file, patient, split = (layout.cell(cells, role) for role in ("file", "patient", "split"))
        if layout.having("file") and not file:
            raise InputError(f"{where} names no file. Fill that in on every row.")
        if layout.having("patient") and file not in self._named:
            raise InputError(f"{where} names no patient. Fill that in on every row.")
        if split and split.lower() not in PARTS:
            raise InputError(f"{where}: the split {quote(split)} is not train, dev or eval.")
        bare = Entry(where, file, patient, PARTS.get(split.lower()))
        numbers = layout.numbers() if layout.having("onset") else []
        timed = [n for n in numbers if any(self._filled(cells, n, role) for role in TIMES)]
        entries = []
        for number in numbers:
            # Read a seizure without times only if it is the row's first, or has its own kind.
            has_own = any(column.number for column in layout.of_seizure(number, "type", "seizure"))
            if number in (timed or numbers[:1]) or has_own:
                entries += self._seizure(bare, cells, number, number in timed)
        self._check_apart(entries)
        return entries or [bare]

    def _filled(self, cells: Sequence[str], number: int | None, role: str) -> list[Column]:
        return [c for c in self.layout.of_seizure(number, role) if filled(cells[c.index])]

    def _seizure(
        self, entry: Entry, cells: Sequence[str], number: int | None, timed: bool
    ) -> list[Entry]:
        where = entry.where
        seizure_type = self.judge.type(where, cells, number, timed)
        if seizure_type is None:
            return []
        onsets, offsets, durations = (self._filled(cells, number, role) for role in TIMES)
        if not onsets or not (offsets or durations):
            raise InputError(
                f"{where}: a seizure needs an onset, and an offset or a duration. "
                "For a file without seizures, leave the times and the type empty."
            )
        first, last = onsets[0], (offsets or durations)[0]
        onset, end = (self._times.read(column, where, cells) for column in (first, last))
        if offsets:
            entry = replace(entry, offset=end.value)
        else:
            assert isinstance(end.value, float | Samples)
            entry = replace(entry, duration_s=end.value)
        further = [c for c in (*onsets, *offsets, *durations) if c not in (first, last)]
        entry = replace(
            entry,
            onset=onset.value,
            type=seizure_type,
            onset_has_colons=onset.could_be_clock,
            checks=tuple(self._check(column, where, cells, first, last) for column in further),
            presumes_elapsed=first.rank is not None,
            remedy=_clock_remedy([first, *offsets[:1]]),
        )
        if onset.could_be_clock or isinstance(onset.value, time):
            entry = self._with_dates(entry, cells, number)
        if isinstance(onset.value, float) and isinstance(end.value, float):
            offset_s = end.value + onset.value * (not offsets)
            for column, check in zip(further, entry.checks, strict=True):
                # A duration that disagrees only skips its recording, later. A second onset or
                # offset that disagrees means that the wrong column may be in use, so it stops the
                # table.
                is_rival = column.role != "duration" or not offsets
                is_plain = not (check.could_be_clock or onset.could_be_clock)
                if not (is_rival and is_plain and isinstance(check.value, float)):
                    continue
                if not check.holds(check.value, onset.value, offset_s):
                    raise InputError(check.complaint)
        return [entry]

    def _check(
        self, column: Column, where: str, cells: Sequence[str], first: Column, last: Column
    ) -> Check:
        written = self._times.read(column, where, cells)
        rival = first if column.role == "onset" else last
        complaint = (
            f"{where}: {quote(rival.name)} and {quote(column.name)} could both give the "
            f"{column.role}, and they differ. Choose one: "
            f"{hint(*(f'{each.name}=ignore' for each in (column, rival)))}."
        )
        if rival.role != column.role:
            complaint = (
                f"{where}: the seizure's duration is not its offset minus its onset. Correct it, "
                f"or set that column aside: {hint(f'{column.name}=ignore')}."
            )
        return Check(column.role, written.value, written.step_s, complaint, written.could_be_clock)

    def _with_dates(self, entry: Entry, cells: Sequence[str], number: int | None) -> Entry:
        """Adds what the row says of the day and of the recording's start, for a time of day."""
        where = entry.where
        days = []
        for role in ("date", "end_date"):
            columns = self._filled(cells, number, role)
            read = {dates(column, where, cells[column.index]) for column in columns}
            if len(read) > 1:
                raise InputError(
                    f"{where}: {quote(columns[0].name)} and {quote(columns[1].name)} could both "
                    f"give the date. Choose one: {hint(f'{columns[0].name}={role}')}."
                )
            days.append(next(iter(read), ()))
        start = self.layout.cell(cells, "start")
        start = start[11:] if is_timestamp(start) else start
        stated = self._times.time_of_day(start, where) if start.count(":") > 1 else None
        return replace(entry, dates=days[0], end_dates=days[1], stated_start=stated)

    def _check_apart(self, entries: Sequence[Entry]) -> None:
        """Refuses overlapping seizures in one row, which may be two raters' times for one."""
        spans = []
        for entry in entries:
            end = entry.duration_s if entry.offset is None else entry.offset
            if isinstance(entry.onset, float) and isinstance(end, float):
                spans.append((entry.onset, end + entry.onset * (entry.offset is None)))
        for (_, offset_s), (onset_s, _) in itertools.pairwise(sorted(spans)):
            if onset_s < offset_s and not any(c.chosen for c in self.layout.having("onset")):
                names = [c.name for c in self.layout.of_seizure(self.layout.numbers()[-1], *TIMES)]
                raise InputError(
                    f"{entries[0].where}: the row's seizures overlap, so they may be two readings "
                    f"of one. Correct them, or choose: "
                    f"{hint(','.join(f'{name}=ignore' for name in names))}."
                )

    def _check_counts(self, column: Column, rows: Sequence[Entry], counts: Sequence[int]) -> None:
        """Refuses a column of counts unless all fit the seizures per file, row or patient."""
        stated = [filled(cell) for cell in self._kept.grid.column(column.index)]
        first_wrong = []
        groupings: list[Sequence[object]] = [[row.file for row in rows], range(len(rows))]
        groupings += [[row.patient for row in rows]] * bool(self.layout.having("patient"))
        for keys in groupings:
            totals: Counter[object] = Counter()
            for key, count in zip(keys, counts, strict=True):
                totals[key] += count
            wrong = (
                (row.where, cell, totals[key])
                for row, cell, key in zip(rows, stated, keys, strict=True)
                if cell and not re.fullmatch(rf"0*{totals[key]}([.,]0+)?", cell)
            )
            first_wrong.append(next(wrong, None))
        if all(first_wrong) and first_wrong[0]:
            where, cell, total = first_wrong[0]
            raise InputError(
                f"{where}: the column {quote(column.name)} counts {quote(cell)}, but the table "
                f"gives the times of {total} for that file. Add or remove seizures, or set the "
                f"column aside: {hint(f'{column.name}=ignore')}."
            )


def _has_length(entry: Entry) -> bool:
    return entry.onset is not None and entry.onset != entry.offset and entry.duration_s != 0


def _clock_remedy(edges: Sequence[Column]) -> str:
    settings = (
        ",".join(f"{c.name}={c.role}{c.number or ''}:{unit}" for c in edges)
        for unit in ("clock", "elapsed")
    )
    return (
        "For times of day, call the columns onset_clock and offset_clock. Or say which they are: "
        f"{hint(*settings)}."
    )
