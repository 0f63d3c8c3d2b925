"""Whether a row of a user's table is a seizure, and of which type, by its kinds and flags."""

from collections.abc import Sequence

from jaxsz.annotations.cell_words import Kind, flag, kind
from jaxsz.annotations.column_choices import hint
from jaxsz.annotations.columns import Column, Layout
from jaxsz.annotations.headings import fold
from jaxsz.annotations.labels import is_background, type_name
from jaxsz.annotations.tables import filled
from jaxsz.annotations.text import quote
from jaxsz.errors import InputError, unknown

_ROLES = ("seizure", "type", "kind")


class Judge:
    """Reads the columns that say what a row is. `readings` collects how each value was read."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.readings: dict[tuple[int, str], str] = {}
        self.warnings: dict[str, str] = {}
        self._held = {column: self._kinds_in(column) for column in layout.having("type")}
        for column in layout.having("seizure", "type", "exclude"):
            self._check_values(column)

    def excludes(self, where: str, cells: Sequence[str]) -> bool:
        """Whether the user has asked to leave the row out."""
        found = False
        for column in self._layout.having("exclude"):
            cell = cells[column.index]
            is_out = _is_listed(column, cell) if column.values else _flag(column, where, cell)
            self.readings[column.index, cell] = "left out" if is_out else "kept"
            found |= is_out
        return found

    def type(self, where: str, cells: Sequence[str], number: int | None, timed: bool) -> str | None:
        """The type of the row's seizure `number`, or None if the row is no seizure.

        `timed` is whether the row has times. A row without them is a seizure only if a cell says
        so.
        """
        columns = self._layout.of_seizure(number, *_ROLES)
        deciding = [c for c in columns if c.role == "seizure" or c.values]
        said = {
            column: self._says(column, where, cells[column.index], timed, bool(deciding))
            for column in columns
        }
        yes = [column for column in columns if said[column]]
        no = [column for column in columns if said[column] is False]
        if yes and no and not any(column.chosen for column in no):
            first, second = (f"{quote(cells[c.index])} in {quote(c.name)}" for c in (yes[0], no[0]))
            raise InputError(
                f"{where}: {first} means a seizure, but {second} means none. Correct the row, or "
                f"say which to believe: {hint(f'{yes[0].name}=ignore', f'{no[0].name}=ignore')}."
            )
        is_seizure = not no and (timed or bool(yes))
        for column in columns:
            reading = is_seizure if said[column] is None else said[column]
            if timed or said[column] is not None:
                text = "seizure" if reading else "not a seizure"
                self.readings.setdefault((column.index, cells[column.index]), text)
        return self._name(columns, cells) if is_seizure else None

    def _says(
        self, column: Column, where: str, cell: str, timed: bool, is_decided: bool
    ) -> bool | None:
        """Whether one cell says that its row is a seizure. None if it does not say."""
        label = _label(cell)
        if column.values:
            return _is_listed(column, cell) and (timed or bool(label))
        if column.role == "seizure":
            if timed and not label and not column.chosen:
                raise _not_understood(column, where, cell, self._layout)
            return _flag(column, where, cell) if timed or label else None
        if not timed and (not label or flag(label) is False):
            return None
        if not is_decided and cell.lower() in ("0", "no", "none", "false"):
            raise InputError(
                f"{where}: {cell!r} could be a type or mean no seizure. Write a name, or bckg, or "
                f"say how to read the column: {hint(f'{column.name}=seizure:VALUE|VALUE')}."
            )
        if not label:
            is_alone = column.role == "kind" and len(self._layout.having(*_ROLES)) == 1
            if is_alone:
                raise _not_understood(column, where, cell, self._layout)
            return None
        if column.chosen:
            return not is_background(label)
        said = kind(label)
        if is_decided and said in (Kind.UNKNOWN, Kind.MIXED, Kind.ACTIVITY):
            return None
        if column.role == "type" and self._is_a_name(column, where, label):
            return True
        # Among types, `arousal` could be the name of one. Beside `seizure`, it is another event.
        lists_events = column.role == "kind" or Kind.SEIZURE in self._held[column]
        if said is Kind.NONE or (said is Kind.ACTIVITY and lists_events):
            return False
        if said in (Kind.SEIZURE, Kind.TYPE):
            return True
        raise _not_understood(column, where, cell, self._layout)

    def _is_a_name(self, column: Column, where: str, label: str) -> bool:
        """Whether to take an unknown `label` for a type: not if the column lists other events."""
        heading = fold(column.name)
        if column.rank is None or "seizure" in heading or heading == "classification":
            return kind(label) in (Kind.UNKNOWN, Kind.MIXED)
        events = {Kind.SEIZURE, Kind.EDGE, Kind.NONE, Kind.ACTIVITY}
        if kind(label) is not Kind.UNKNOWN or self._held[column] & events:
            return False
        if heading != "type":
            self.warnings.setdefault(
                label,
                f"{where}: {quote(label)} in the column {quote(column.name)} is taken for a type "
                f"of seizure. Confirm that, or list the types: "
                f"{hint(f'{column.name}=type', f'{column.name}=type:VALUE|VALUE')}.",
            )
        return True

    def _kinds_in(self, column: Column) -> set[Kind]:
        labels = set(map(_label, self._layout.grid.column(column.index)))
        return {kind(label) for label in labels if label and not is_background(label)}

    def _name(self, columns: Sequence[Column], cells: Sequence[str]) -> str:
        if types := [column for column in columns if column.role == "type"]:
            return type_name(_label(cells[types[0].index]))
        labels = (_label(cells[column.index]) for column in columns)
        typed = (label for label in labels if label and kind(label) is Kind.TYPE)
        return type_name(next(typed, ""))

    def _check_values(self, column: Column) -> None:
        """Refuses a value in the `columns` setting that looks like a typing error.

        Such a value would match no row, and so turn seizures into background.
        """
        present = {_key(cell) for cell in self._layout.grid.column(column.index)}
        absent = sorted((column.values or frozenset()) - present)
        for value in absent:
            error = unknown("value", value, sorted(present - (column.values or frozenset())))
            is_empty = column.role != "exclude" and len(absent) == len(column.values or ())
            if "Did you mean" in str(error) or (is_empty and self._layout.grid.sheet is None):
                raise InputError(
                    f"{self._layout.grid.where}: the column {quote(column.name)} does not fit "
                    f"--columns (data.columns). {error}"
                )


def _label(cell: str) -> str:
    return " ".join(filled(cell).split()).rstrip(".")


def _key(cell: str) -> str:
    return " ".join(cell.split()).casefold()


def _is_listed(column: Column, cell: str) -> bool:
    return bool({_key(cell), _key(filled(cell))} & (column.values or frozenset()))


def _flag(column: Column, where: str, cell: str) -> bool:
    said = flag(cell) if filled(cell) else False
    if said is None and column.role == "seizure" and kind(cell) in (Kind.SEIZURE, Kind.TYPE):
        return True
    if said is None and not (column.role == "seizure" and kind(cell) is Kind.NONE):
        raise InputError(
            f"{where}: {quote(cell)} in the column {quote(column.name)} is neither yes nor no. "
            f"List the values that mean yes: {hint(f'{column.name}={column.role}:VALUE|VALUE')}."
        )
    return bool(said)


def _not_understood(column: Column, where: str, cell: str, layout: Layout) -> InputError:
    values = dict.fromkeys(filter(None, layout.grid.column(column.index)))
    subject = f"{quote(cell) if cell else 'the empty cell'} in the column {quote(column.name)}"
    if kind(cell) is Kind.EDGE:
        return InputError(
            f"{where}: {subject} marks one edge of a seizure. Write each seizure in one row, with "
            f"its onset and its offset, or if it is so written: {hint(f'{column.name}=ignore')}."
        )
    listed = f"{column.name}={'type' if column.role == 'type' else 'seizure'}:VALUE|VALUE"
    return InputError(
        f"{where}: cannot tell whether {subject} means a seizure. The column holds "
        f"{', '.join(map(quote, list(values)[:12]))}. List the values that do, or set the column "
        f"aside: {hint(listed, f'{column.name}=ignore')}."
    )
