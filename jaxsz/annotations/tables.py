"""The one model of a table, and how it is found in a CSV or TSV file or in a workbook."""

import contextlib
import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxsz.annotations.text import MAX_BYTES, Notation, Text, normalise, read_text
from jaxsz.errors import InputError

Row = tuple[str, Sequence[str]]
"""A row's location for messages, and a trimmed cell for each heading."""

Fitness = Callable[[Sequence[str]], float]
"""Scores a row as the header. The first row to score 1 is chosen, or else the best row."""

MAX_CELLS = 1_000_000
"""The most cells in a workbook, counting the empty ones up to each sheet's last row and column."""
MAX_MERGED_CELLS = 100_000

_WORKBOOKS = (".xlsx", ".xlsm")
_UNREAD_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")
_DELIMITERS = "\t,;|"
_LINES_SEARCHED = 100
_BLANKS = frozenset({"", "n/a", "na", "nan", "null", "none", "-"})
_SECONDS = re.compile(r"[ _(\[]+(in )?(s|secs?|seconds?|hh?:mm:ss)[)\]]?$")
# A patient called #12 and a spreadsheet's #N/A, #REF! or #### are cells, not comments.
_COMMENT = re.compile(r'\s*"?#(?!\d|N/A|[A-Z/0]+[!?]|#+"?[\t,;|])')
_NOT_CALCULATED = "=(not calculated)"
_FORMAT_LITERALS = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]')


class Number(str):
    """A number that a workbook stores as such. Its point is a decimal point in every locale."""


class Elapsed(str):
    """`h:mm:ss` that a workbook stores as a length of time, and not as a time of day."""


class StruckOut(str):
    """A workbook's cell whose text is struck through."""


@dataclass(frozen=True)
class Table:
    """A header and the rows below it. `where` locates the header for messages."""

    path: Path
    where: str
    headings: Sequence[str]
    rows: Sequence[Row] = ()
    title: str = ""
    """What stands above the header."""
    usual_mark: str | None = None
    """The decimal mark, unless the numbers show another."""
    sheet: str | None = None

    def column(self, index: int) -> list[str]:
        """The cells below one heading."""
        return [cells[index] for _, cells in self.rows]

    def named(self, *headings: str) -> Iterator[tuple[str, ...]]:
        """Each row's location, then its cells under `headings`, with "" for an absent column."""
        keys = list(map(heading_key, self.headings))
        wanted = list(map(heading_key, headings))
        if twice := [key for key in wanted if key and keys.count(key) > 1]:
            raise InputError(f"{self.where}: two columns are called {twice[0]!r}. Rename one.")
        indices = [keys.index(key) if key and key in keys else None for key in wanted]
        for where, cells in self.rows:
            yield where, *("" if index is None else cells[index] for index in indices)

    def notation(self, *headings: str) -> Notation:
        """How the columns with these headings write numbers."""
        cells = (cell for _, *own in self.named(*headings) for cell in own)
        return Notation.of(cells, self.usual_mark)


def filled(cell: str) -> str:
    """The cell, or "" if it only says that it is empty, as `n/a` does."""
    return "" if cell.lower() in _BLANKS else cell


def heading_key(heading: str) -> str:
    """`Start Time (s)` and `start_time` are one heading. `start (ms)` is another."""
    return re.sub(r"[\W_]", "", _SECONDS.sub("", heading[:100].strip().lower()))


def is_workbook(path: Path) -> bool:
    """Whether `path` is named like a workbook, be it one that can be read or not."""
    return path.suffix.lower() in _WORKBOOKS + _UNREAD_WORKBOOKS


def read_table(text: Text, *required: str) -> Table:
    """The table below the first line that has every `required` heading."""

    def missing(headings: Sequence[str]) -> list[str]:
        keys = set(map(heading_key, headings))
        return [name for name in required if heading_key(name) not in keys]

    table = _text_table(text, lambda headings: 1 - len(missing(headings)) / len(required))
    if absent := missing(table.headings):
        raise InputError(
            f"{text.path} has no column {' or '.join(map(repr, absent))}. It needs a header row "
            f"with {', '.join(required)}, between commas, semicolons or tabs."
        )
    return table


def find_tables(path: Path, fitness: Fitness, with_rows: bool = True) -> list[Table]:
    """The table of a text file, or of each sheet that is not empty.

    A table has no rows if no line scores 1 as its header. Without `with_rows`, those of a text
    file are not read.
    """
    if not is_workbook(path):
        return [_text_table(read_text(path), fitness, with_rows)]
    values, formulas = _load(path)
    tables = (_sheet_table(path, s, formulas[s.title], fitness) for s in values.worksheets)
    return [table for table in tables if any(table.headings)]


def _header(lines: Iterable[tuple[Any, list[str]]], fitness: Fitness) -> tuple[Any, list[str]]:
    """The first of the lines that scores 1, or else the best. Each comes with its position."""
    best: tuple[float, Any, list[str]] = (-1.0, None, [])
    for position, headings in lines:
        if any(headings) and (fit := fitness(headings)) > best[0]:
            best = fit, position, headings
            if fit >= 1:
                break
    return best[1:]


def _text_table(text: Text, fitness: Fitness, with_rows: bool = True) -> Table:
    lines = (
        ((index, mark), next(csv.reader([line], delimiter=mark, skipinitialspace=True)))
        for index, line in enumerate(text.lines[:_LINES_SEARCHED])
        for mark in _DELIMITERS
        if mark in line and len(line) <= csv.field_size_limit()
    )
    position, headings = _header(((at, [c.strip() for c in row]) for at, row in lines), fitness)
    index, delimiter = position or (0, ",")
    is_read = with_rows and headings and fitness(headings) >= 1
    rows = list(_rows_below(text, index, delimiter, headings)) if is_read else []
    # Semicolons come from locales where 1.234 is 1234.
    mark = None if delimiter == ";" else "."
    return Table(text.path, text.where(index), headings, rows, " ".join(text.lines[:index]), mark)


def _rows_below(text: Text, index: int, delimiter: str, headings: list[str]) -> Iterator[Row]:
    """The rows below line `index`, without comments and copies of the header."""
    start, header = index + 1, list(map(heading_key, headings))
    padding = re.compile(f'" +(?=[{delimiter}]|$)')
    body = (line if not _COMMENT.match(line) else "" for line in text.lines[start:])
    lines = (padding.sub('"', line) + "\n" for line in body)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        where = text.where(start + reader.line_num)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error:
            raise InputError(f"{where}: a quotation mark is not closed. Remove it.") from None
        if any(cells[len(header) :]):
            raise InputError(
                f"{where} has {len(cells)} cells, and the header {len(header)}. "
                f"Put a value that contains {delimiter!r} in quotation marks."
            )
        again = cells and heading_key(cells[0]) == header[0]
        if any(cells) and not (again and list(map(heading_key, cells)) == header):
            yield where, (cells + [""] * len(header))[: len(header)]


def _load(path: Path) -> list[Any]:
    """A workbook with the stored results of its formulas, and the same with the formulas."""
    if path.suffix.lower() in _UNREAD_WORKBOOKS:
        raise InputError(f"{path} is in a format that is not read. Save it as .xlsx or CSV UTF-8.")
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} is a workbook, which needs the package openpyxl. Install it with "
            "`pip install openpyxl` (the extra `xlsx`), or save the table as CSV UTF-8."
        ) from None
    try:
        # The warnings concern styles and extensions, which hold no values.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if not (excess := _excess(zipfile.ZipFile(file))):
                load = openpyxl.load_workbook
                return [load(file, data_only=only, keep_links=False) for only in (True, False)]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(
            f"{path} is damaged, protected by a password, or not a workbook ({error}). "
            "Open it, and save it as .xlsx without a password."
        ) from None
    raise InputError(f"{path} {excess}, the limit for a workbook. Save the table as CSV UTF-8.")


def _excess(archive: zipfile.ZipFile) -> str | None:
    """The limit that a workbook passes, if any. openpyxl makes an object of every cell in reach."""
    from openpyxl.utils import range_boundaries

    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        return f"holds more than {MAX_BYTES >> 20} MiB"
    cells = merged = 0
    for member in archive.infolist():
        rows = columns = 0
        with archive.open(member) as part, contextlib.suppress(ElementTree.ParseError):
            for _, element in ElementTree.iterparse(part):
                tag = element.tag.rpartition("}")[2]
                is_range = tag in ("mergeCell", "hyperlink", "comment")
                if area := element.get("ref" if is_range else "r" if tag == "c" else ""):
                    left, top, right, bottom = range_boundaries(area)
                    right, bottom = right or 2**14, bottom or 2**20  # Whole rows or columns.
                    rows, columns = max(rows, bottom), max(columns, right)
                    merged += is_range * (right + 1 - (left or 1)) * (bottom + 1 - (top or 1))
                if merged > MAX_MERGED_CELLS:
                    return f"merges or links {area}, and so more than {MAX_MERGED_CELLS:,} cells"
                if cells + rows * columns > MAX_CELLS:
                    return f"reaches as far as {area}, and so has more than {MAX_CELLS:,} cells"
                element.clear()
        cells += rows * columns
    return None


def _sheet_table(path: Path, sheet: Any, formulas: Any, fitness: Fitness) -> Table:
    def where(index: int) -> str:
        return f"{path}, sheet {sheet.title!r}, row {index + 1}"

    lines = [
        [_text(cell, written) for cell, written in zip(*rows, strict=True)]
        for rows in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True)
    ]
    for merged in sheet.merged_cells.ranges if lines else ():
        for row, column in merged.cells:
            lines[row - 1][column - 1] = lines[merged.min_row - 1][merged.min_col - 1]
    index, headings = _header(_sheet_headers(lines, sheet), fitness)
    table = Table(path, where(index or 0), headings, sheet=sheet.title)
    if not headings or fitness(headings) < 1:
        return table
    rows = [
        (where(i), cells)
        for i, cells in enumerate(lines[index + 1 :], index + 1)
        if any(cells) and cells != lines[index] and not cells[0].startswith("# ")
    ]
    if place := next((place for place, cells in rows if _NOT_CALCULATED in cells), None):
        raise InputError(
            f"{place}: a formula has no stored result. Open the workbook in a spreadsheet program "
            "and save it, which calculates it."
        )
    title = " ".join(cell for line in lines[:index] for cell in dict.fromkeys(line))
    return replace(table, rows=rows, title=title)


def _sheet_headers(lines: list[list[str]], sheet: Any) -> Iterator[tuple[int, list[str]]]:
    """Each early row as a header. A merged heading, as `Seizure 1`, also joins the next row."""
    groups = {
        merged.max_row
        for merged in sheet.merged_cells.ranges
        if 1 < merged.min_col < merged.max_col
    }
    for index, line in enumerate(lines[:_LINES_SEARCHED]):
        below = lines[index + 1] if index + 1 in groups and index + 1 < len(lines) else []
        if below and not any(re.fullmatch(r"[\d:., -]+", cell) for cell in below):
            pairs = zip(line, below, strict=True)
            yield index + 1, [" ".join(dict.fromkeys(pair)).strip() for pair in pairs]
        yield index, line


def _text(cell: Any, written: Any) -> str:
    if cell.value is None:
        # A formula whose result is the empty text has the type of text.
        return _NOT_CALCULATED if written.data_type == "f" and cell.data_type == "n" else ""
    text = _shown(cell.value, _FORMAT_LITERALS.sub("", cell.number_format.lower()))
    return StruckOut(text) if text and cell.font.strike else text


def _shown(value: object, style: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        is_padded = value == int(value) and set(style) == {"0"}
        return Number(f"{int(value):0{len(style)}}" if is_padded else f"{value:.15g}")
    # Excel counts days from the end of 1899 or from 1904, so these dates are lengths of time.
    if isinstance(value, datetime) and value.year in (1899, 1900, 1904):
        epoch = datetime(1904, 1, 1) if value.year == 1904 else datetime(1899, 12, 31)
        value = value - epoch
    if isinstance(value, datetime) and (value.time() != time() or "h" in style):
        return value.isoformat(" ")
    if isinstance(value, date):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, time):
        return _time(datetime.combine(date.min, value) - datetime.min, style, of_day="h" in style)
    if isinstance(value, timedelta):
        return _time(value, style, of_day=False)
    return normalise(str(value)).strip()


def _time(length: timedelta, style: str, of_day: bool) -> str:
    minutes, seconds = divmod(round(abs(length.total_seconds()), 3), 60)
    hours, minutes = divmod(int(minutes), 60)
    sign = "-" * (length < timedelta())
    rest = f":{seconds:06.3f}".rstrip("0").rstrip(".")
    if of_day and "am/pm" in style:
        return f"{hours % 12 or 12}:{minutes:02}{rest} {'AM' if hours < 12 else 'PM'}"
    if "s" not in style and not seconds:
        # Excel takes a typed 12:30 for hours and minutes, where minutes and seconds may be meant.
        return f"{sign}{hours}:{minutes:02}"
    text = f"{sign}{hours:02}:{minutes:02}{rest}"
    return text if of_day else Elapsed(text)
