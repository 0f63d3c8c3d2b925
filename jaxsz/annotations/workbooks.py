"""Excel workbooks, read through openpyxl into the text that their cells stand for."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from jaxsz.annotations.grids import Elapsed, Fitness, Grid, Number, StruckOut
from jaxsz.annotations.tables import LINES_SEARCHED
from jaxsz.annotations.text import MAX_BYTES, normalise
from jaxsz.errors import InputError

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers")
"""Workbooks that have to be saved in another format."""

_MOST_CELLS = 5_000_000
_NOT_CALCULATED = "=(not calculated)"
_FORMAT_LITERALS = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]')


def is_workbook(path: Path) -> bool:
    """Whether `path` is named like a workbook, be it one that can be read or not."""
    return path.suffix.lower() in WORKBOOK_SUFFIXES + UNREAD_SUFFIXES


def workbook_grids(path: Path, fitness: Fitness) -> list[Grid]:
    """The table on each non-empty sheet. It has no rows if no row scores 1 as the header."""
    values, formulas = _load(path, data_only=True), _load(path, data_only=False)
    sheets = (_grid(path, sheet, formulas[sheet.title], fitness) for sheet in values.worksheets)
    return [grid for grid in sheets if grid]


def _load(path: Path, data_only: bool) -> Any:
    if path.suffix.lower() in UNREAD_SUFFIXES:
        raise InputError(f"{path} is in a format that is not read. Save it as .xlsx or CSV UTF-8.")
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} is a workbook, which needs the package openpyxl. Install it with "
            "`pip install openpyxl` (the extra `xlsx`), or save the table as CSV UTF-8."
        ) from None
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MAX_BYTES:
            with warnings.catch_warnings(), path.open("rb") as file:
                # They concern styles and extensions, which hold no values.
                warnings.simplefilter("ignore")
                return openpyxl.load_workbook(file, data_only=data_only, keep_links=False)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(
            f"{path} is damaged, protected by a password, or not a workbook ({error}). "
            "Open it, and save it as .xlsx without a password."
        ) from None
    raise InputError(f"{path} holds more than {MAX_BYTES >> 20} MiB, the limit for annotations.")


def _grid(path: Path, sheet: Any, formulas: Any, fitness: Fitness) -> Grid | None:
    def where(index: int) -> str:
        return f"{path}, sheet {sheet.title!r}, row {index + 1}"

    if sheet.max_row * sheet.max_column > _MOST_CELLS:
        raise InputError(
            f"{path}, sheet {sheet.title!r} reaches as far as {sheet.dimensions}. "
            "Copy the table into a new workbook."
        )
    lines = _lines(sheet, formulas)
    best = None
    for index, headings in _possible_headers(lines, sheet):
        if (fit := fitness(headings)) >= 1:
            below = enumerate(lines[index + 1 :], index + 1)
            rows = [(where(i), tuple(cells)) for i, cells in below if _is_row(cells, lines[index])]
            for place, cells in rows:
                if _NOT_CALCULATED in cells:
                    raise InputError(
                        f"{place}: a formula has no stored result. Open the workbook in a "
                        "spreadsheet program and save it, which calculates it."
                    )
            title = " ".join(cell for line in lines[:index] for cell in dict.fromkeys(line))
            return Grid(path, where(index), tuple(headings), tuple(rows), title, sheet=sheet.title)
        if any(headings) and (best is None or fit > fitness(best.headings)):
            best = Grid(path, where(index), tuple(headings), (), sheet=sheet.title)
    return best


def _is_row(cells: list[str], header: list[str]) -> bool:
    return any(cells) and cells != header and not cells[0].startswith("# ")


def _lines(sheet: Any, formulas: Any) -> list[list[str]]:
    """Every cell as text. Each cell of a merged range gets the range's value."""
    lines = [
        [_text(cell, written) for cell, written in zip(*rows, strict=True)]
        for rows in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True)
    ]
    for merged in sheet.merged_cells.ranges if lines else ():
        for row, column in merged.cells:
            lines[row - 1][column - 1] = lines[merged.min_row - 1][merged.min_col - 1]
    return lines


def _possible_headers(lines: list[list[str]], sheet: Any) -> Iterator[tuple[int, list[str]]]:
    """Each early row as a header. A merged heading, as `Seizure 1`, also joins the next row."""
    groups = {
        merged.max_row
        for merged in sheet.merged_cells.ranges
        if 1 < merged.min_col < merged.max_col
    }
    for index, line in enumerate(lines[:LINES_SEARCHED]):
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
