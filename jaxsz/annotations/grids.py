"""The headings and cells of a user's table, alike for a text file and a sheet of a workbook."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxsz.annotations.tables import possible_headers, rows_below
from jaxsz.annotations.text import Text

Fitness = Callable[[Sequence[str]], float]
"""Scores a row as the header. The first row to score 1 is chosen, or else the best row."""


class Number(str):
    """A number that a workbook stores as such. Its point is a decimal point in every locale."""


class Elapsed(str):
    """`h:mm:ss` that a workbook stores as a length of time, and not as a time of day."""


class StruckOut(str):
    """A workbook's cell whose text is struck through."""


@dataclass(frozen=True)
class Grid:
    """A header and its rows. Each row has a location for messages, and a cell for each heading."""

    path: Path
    where: str
    """The header's location, for messages."""
    headings: tuple[str, ...]
    rows: tuple[tuple[str, tuple[str, ...]], ...]
    title: str = ""
    """What stands above the header."""
    usual_mark: str | None = None
    """The decimal mark, unless the numbers show another."""
    sheet: str | None = None

    def column(self, index: int) -> list[str]:
        """The cells below one heading."""
        return [cells[index] for _, cells in self.rows]


def text_grid(text: Text, fitness: Fitness, with_rows: bool = True) -> Grid:
    """The table in a CSV or TSV file. It has no rows if no line scores 1 as the header."""
    best = Grid(text.path, text.where(0), (), ())
    for index, delimiter, headings in possible_headers(text):
        if (fit := fitness(headings)) >= 1:
            padding = [""] * len(headings)
            rows = rows_below(text, index, delimiter) if with_rows else ()
            return Grid(
                text.path,
                text.where(index),
                tuple(headings),
                tuple((where, tuple((cells + padding)[: len(headings)])) for where, cells in rows),
                title=" ".join(text.lines[:index]),
                # Semicolons come from locales where 1.234 is 1234.
                usual_mark=None if delimiter == ";" else ".",
            )
        if fit > fitness(best.headings):
            best = Grid(text.path, text.where(index), tuple(headings), ())
    return best
