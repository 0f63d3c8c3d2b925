"""CSV and TSV tables, read by column name whatever the delimiter and whatever stands above."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from jaxsz.annotations.text import Notation, Text
from jaxsz.errors import InputError

Columns = Mapping[str, Sequence[str]]
"""For each field, the headings that it may have, the preferred one first."""

SEIZURE_COLUMNS: Columns = {
    "file": ("file", "filename", "filepath", "path", "edf", "edf file", "recording", "record"),
    "patient": ("patient", "patient id", "subject", "subject id", "participant", "participant id"),
    "onset": ("onset", "onset time", "seizure onset", "seizure start", "start", "start time"),
    "offset": (
        *("offset", "offset time", "seizure offset", "seizure end"),
        *("end", "end time", "stop", "stop time"),
    ),
    "duration": ("duration", "seizure duration"),
    "onset_clock": ("onset clock",),
    "offset_clock": ("offset clock",),
    "type": ("type", "seizure type", "event type", "classification", "class", "label"),
    "split": ("split",),
}
"""The plainest headings of a user's table of seizures. `headings` understands many more."""

_DELIMITERS = "\t,;|"
LINES_SEARCHED = 100
_BLANKS = frozenset({"", "n/a", "na", "nan", "null", "none", "-"})
_SECONDS = re.compile(r"[ _(\[]+(in )?(s|secs?|seconds?|hh?:mm:ss)[)\]]?$")
# A patient called #12 and a spreadsheet's #N/A, #REF! or #### are cells, not comments.
_COMMENT = re.compile(r'\s*"?#(?!\d|N/A|[A-Z/0]+[!?]|#+"?[\t,;|])')


@dataclass(frozen=True)
class Row:
    """One row's trimmed cells by field. A cell that is absent, empty or `n/a` is ""."""

    where: str
    cells: Mapping[str, str]

    def __getitem__(self, field: str) -> str:
        return filled(self.cells.get(field, ""))


@dataclass(frozen=True)
class Table:
    """The rows below a header, and the fields that the header names."""

    fields: frozenset[str]
    rows: tuple[Row, ...]
    delimiter: str

    def notation(self, *fields: str) -> Notation:
        """How these fields write numbers. Semicolons come from locales where 1.234 is 1234."""
        values = (row[field] for row in self.rows for field in fields)
        return Notation.of(values, None if self.delimiter == ";" else ".")


def filled(cell: str) -> str:
    """The cell, or "" if it only says that it is empty, as `n/a` does."""
    return "" if cell.lower() in _BLANKS else cell


def has_columns(text: Text, columns: Columns, required: Sequence[str]) -> bool:
    """Whether `read_table` would find its header."""
    return any(set(required) <= set(fields) for _, _, fields, _ in _headers(text, columns))


def read_table(text: Text, columns: Columns, required: Sequence[str]) -> Table:
    """Reads the rows below the first line that names every `required` field."""
    nearest: dict[str, int] = {}
    for index, delimiter, fields, header in _headers(text, columns):
        if set(required) <= set(fields):
            for position in fields.values():
                if header.count(header[position]) > 1:
                    raise InputError(
                        f"{text.where(index)}: two columns are called {header[position]!r}. "
                        "Rename or remove one."
                    )
            rows = (
                Row(where, {field: cells[i] for field, i in fields.items() if i < len(cells)})
                for where, cells in rows_below(text, index, delimiter)
            )
            return Table(frozenset(fields), tuple(rows), delimiter)
        nearest = max(nearest, fields, key=len)
    missing = [repr(columns[field][0]) for field in required if field not in nearest]
    raise InputError(
        f"{text.path} has no column {' or '.join(missing)}. It needs a header row with "
        f"{', '.join(columns[field][0] for field in required)}, between commas, semicolons or tabs."
    )


def _headers(text: Text, columns: Columns) -> Iterator[tuple[int, str, dict[str, int], list[str]]]:
    """Every reading of an early line as the header: line, delimiter, field positions, headings."""
    keys = {field: [heading_key(name) for name in names] for field, names in columns.items()}
    for index, delimiter, cells in possible_headers(text):
        header = [heading_key(cell) for cell in cells]
        found = {field: [k for k in names if k in header] for field, names in keys.items()}
        fields = {field: header.index(names[0]) for field, names in found.items() if names}
        yield index, delimiter, fields, header


def possible_headers(text: Text) -> Iterator[tuple[int, str, list[str]]]:
    """Each early line, split at each delimiter that it holds: its index, delimiter and cells."""
    for index, line in enumerate(text.lines[:LINES_SEARCHED]):
        for delimiter in _DELIMITERS:
            if delimiter in line and len(line) <= csv.field_size_limit():
                yield index, delimiter, _split(line, delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def heading_key(heading: str) -> str:
    """`Start Time (s)` and `start_time` are one heading. `start (ms)` is another."""
    return re.sub(r"[\W_]", "", _SECONDS.sub("", heading[:100].strip().lower()))


def rows_below(text: Text, index: int, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    """The location and cells of each row below line `index`. Skips comments and header copies."""
    start, header = index + 1, [heading_key(cell) for cell in _split(text.lines[index], delimiter)]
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
            yield where, cells
