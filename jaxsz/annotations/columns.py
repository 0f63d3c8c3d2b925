"""The role of each column of a user's table, from the `columns` setting, heading and values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from jaxsz.annotations.cell_words import Kind, flag, is_state, kind, mentions_seizure
from jaxsz.annotations.column_choices import Choices, hint
from jaxsz.annotations.grids import Grid
from jaxsz.annotations.headings import TIMES, fold, understand
from jaxsz.annotations.tables import filled
from jaxsz.annotations.text import quote
from jaxsz.errors import InputError

_UNSURE = ("unknown", "time", "description", "remark", "other", "for", "against", "done", "verdict")
_SINGLE = ("file", "patient", "split", "date", "end_date", "rate", "count", "start")
_OTHER_UNIT = re.compile(
    r"\b(in (ms|msec|milliseconds|mins?|minutes|samples)|(unit|units|time|times)\W+"
    r"(ms|msec|milliseconds|mins?|minutes|samples))\b"
    r"|(^|[(\[,;|])(ms|min|minutes|samples)($|[)\],;|])"
)


@dataclass(frozen=True)
class Column:
    """One column. The roles are those of `Heading` and `Choice`."""

    index: int
    name: str
    """Its heading, or `column 5` if that is empty or not unique."""
    role: str
    unit: str | None = None
    number: int | None = None
    rank: int | None = None
    rate_hz: float | None = None
    values: frozenset[str] | None = None
    chosen: bool = False
    """Whether the user gave the role."""


@dataclass(frozen=True)
class Layout:
    """A table and its columns, sorted so that the best candidate for each role comes first."""

    grid: Grid
    columns: tuple[Column, ...]

    def having(self, *roles: str) -> list[Column]:
        """The columns with any of these roles."""
        return [column for column in self.columns if column.role in roles]

    def of_seizure(self, number: int | None, *roles: str) -> list[Column]:
        """The columns with these roles for the seizure `number` of a row.

        Times must carry that number. Other roles fall back on the columns that have no number.
        """
        own = [column for column in self.having(*roles) if column.number == number]
        if set(roles) <= set(TIMES):
            return own
        numbered = {column.role for column in own}
        return own + [c for c in self.having(*roles) if not c.number and c.role not in numbered]

    def numbers(self) -> list[int | None]:
        """The numbers of a row's seizures, such as 2 for `onset2`. None stands for `onset`."""
        return sorted({column.number for column in self.having(*TIMES)}, key=lambda n: n or 0)

    def cell(self, cells: Sequence[str], role: str) -> str:
        """What a row holds in the first column with this role, if there is one."""
        return next((filled(cells[column.index]) for column in self.having(role)), "")


def fitness(headings: Sequence[str], choices: Choices, required: Sequence[str]) -> float:
    """Scores a row as the header: 1 if it names every `required` role, or else far below 1.

    Among rows below 1, one that names more roles scores higher.
    """
    roles = {column.role for column in _by_heading(headings, choices)} - {*_UNSURE, "ignore"}
    return 1.0 if set(required) <= roles else len(roles) / 100 + min(len(headings), 9) / 1000


def lay_out(grid: Grid, choices: Choices, required: Sequence[str]) -> Layout:
    """Gives each column its role. Refuses a table whose columns do not make whole seizures."""
    columns = _by_heading(grid.headings, choices)
    if missing := [role for role in required if all(c.role != role for c in columns)]:
        raise _not_found(grid, missing[0], columns)
    if not grid.rows:
        raise InputError(f"{grid.path} has no rows below its header.")
    columns = [_by_values(column, grid, columns) for column in columns]
    columns.sort(key=lambda c: (not c.chosen, c.rank is None, c.rank or 0, c.index))
    layout = Layout(grid, tuple(columns))
    _check_names(layout)
    for number in layout.numbers():
        _check_seizure(layout, number)
    return layout


def _by_heading(headings: Sequence[str], choices: Choices) -> list[Column]:
    chosen = choices.of(headings)
    taken = {(choice.role, choice.number) for choice in chosen.values() if choice.role != "exclude"}
    columns = []
    for index, text in enumerate(headings):
        name = text if text and headings.count(text) == 1 else f"column {index + 1}"
        said = understand(text)
        column = Column(index, name, said.role, said.unit, said.number, said.rank)
        if choice := chosen.get(index):
            unit = choice.unit or said.unit
            number = choice.number or (said.number if choice.role == said.role else None)
            column = Column(
                index, name, choice.role, unit, number, None, choice.rate_hz, choice.values, True
            )
        elif choices.ignores_rest and said.role in _UNSURE:
            column = replace(column, role="ignore", chosen=True)
        elif said.role in TIMES + _SINGLE and (said.role, said.number) in taken:
            column = replace(column, role="ignore")
        columns.append(column)
    roles = {column.role for column in columns}
    if "onset" not in roles and roles & {"offset", "duration"}:
        # `Time` beside `Duration` can only be the onset.
        plain = [c for c in columns if c.role == "time" and understand(c.name).is_bare]
        if len(plain) == 1:
            columns[plain[0].index] = replace(plain[0], role="onset")
    return _join_first_seizure(columns)


def _join_first_seizure(columns: list[Column]) -> list[Column]:
    """`onset1` goes with `offset`, unless both the plain and the numbered seizure have an onset."""
    onsets = {column.number for column in columns if column.role == "onset"}
    if {None, 1} <= onsets:
        return columns
    return [replace(column, number=None) if column.number == 1 else column for column in columns]


def _by_values(column: Column, grid: Grid, columns: Sequence[Column]) -> Column:
    """Decides a column's role from its values, where its heading allows several."""
    if column.chosen:
        return column
    values = set(filter(filled, grid.column(column.index)))
    # In a column of types or flags, `none` or `-` may mean no seizure, so it is not empty.
    is_said = column.role in ("type", "kind", "seizure", "seizures") and any(
        grid.column(column.index)
    )
    if not values and not is_said and column.role not in (*TIMES, "file", "patient"):
        return replace(column, role="empty")
    are_flags = all(flag(value) is not None for value in values)
    role = column.role
    if role == "seizures" and not are_flags and all(value.isdigit() for value in values):
        role = (
            "count" if re.search(r"(seizures|szs|anfalle|crises)", fold(column.name)) else "order"
        )
    elif role in ("seizures", "seizure"):
        role = "kind" if values and all(flag(value) is None for value in values) else "seizure"
    elif role in ("type", "kind") and are_flags and all(len(value) > 1 for value in values):
        # Digits and single letters could as well be the codes of types.
        role = "seizure" if any(map(flag, values)) and all(map(str.isalpha, values)) else role
    elif role == "description":
        kinds = {kind(value) for value in values if not is_state(value)}
        is_typed = any(other.role in ("type", "kind") for other in columns)
        is_mixed = len({mentions_seizure(value) for value in values}) > 1
        is_kind = kinds & {Kind.SEIZURE, Kind.EDGE, Kind.NONE, Kind.ACTIVITY} or is_mixed
        role = "kind" if is_kind and not is_typed else "remark" if is_typed else "unknown"
    elif role == "start" and any(re.fullmatch(r"0*[1-9]\d*([.,]\d+)?", v) for v in values):
        role = "time"  # The onsets may count from the same zero as it does.
    elif role in ("for", "done") and all(flag(value) is None for value in values):
        role = "unknown"
    elif role == "against" and re.search("background|interictal", fold(column.name)):
        role = role if are_flags else "other"
    return replace(column, role=role)


def _not_found(grid: Grid, role: str, columns: Sequence[Column]) -> InputError:
    if not columns:
        return InputError(
            f"{grid.path} has no header row. It needs one such as file,patient,onset,offset, with "
            "commas, semicolons or tabs between the headings."
        )
    likely = [c for c in columns if c.role == ("time" if role == "onset" else "unknown")]
    example = next((c.name for c in likely or columns if c.role in _UNSURE), "HEADING")
    return InputError(
        f"{grid.where}: cannot tell which column holds the {role}. The headings are "
        f"{', '.join(quote(heading) for heading in grid.headings[:30] if heading)}. Say which, "
        f"as in {hint(f'{example}={role}')}, or add a column {role!r}."
    )


def _check_names(layout: Layout) -> None:
    grid = layout.grid
    for column in layout.having(*TIMES, *_SINGLE, "type"):
        heading = fold(grid.headings[column.index])
        twins = [c for c in layout.having(column.role) if fold(grid.headings[c.index]) == heading]
        if len(twins := [c for c in twins if c.number == column.number]) > 1:
            second = f"column {max(c.index for c in twins) + 1}"
            answers = [f"{second}={column.role}2"] * (column.role in (*TIMES, "type"))
            raise InputError(
                f"{grid.where}: two columns are called {heading!r}. Rename one, or say what it "
                f"holds: {hint(*answers, f'{second}=ignore')}."
            )
    bare = [column for column in layout.having(*TIMES) if not column.unit]
    if bare and not layout.having("unit") and (unit := _OTHER_UNIT.search(fold(grid.title))):
        raise InputError(
            f"{grid.where}: the text above the header says {quote(unit[0])}. Give each time its "
            f"unit, as in {hint(f'{bare[0].name}={bare[0].role}:UNIT')}."
        )


def _check_seizure(layout: Layout, number: int | None) -> None:
    own = layout.of_seizure(number, *TIMES)
    roles = {column.role for column in own}
    if "onset" in roles and len(roles) > 1:
        return
    if not layout.having("onset") and roles == {"duration"}:
        return  # The length of each file, in a table that only names the patients.
    wanted = f"offset{number or ''}" if "onset" in roles else f"onset{number or ''}"
    what = "offset or the duration" if "onset" in roles else "onset"
    example = next((column.name for column in layout.having("time", "unknown")), "HEADING")
    raise InputError(
        f"{layout.grid.where}: cannot tell which column holds the {what} that goes with "
        f"{quote(own[0].name)}. Add one, or say which: "
        f"{hint(f'{example}={wanted}', f'{own[0].name}=ignore')}."
    )
