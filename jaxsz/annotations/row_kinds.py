"""Which rows of a user's table are seizures, and of what type, by their words and flags."""

import re
from collections.abc import Sequence

from jaxsz.annotations.columns import CAVEATS, Column, hint
from jaxsz.annotations.labels import is_background, type_name
from jaxsz.annotations.meaning import Kind, kind, objects
from jaxsz.annotations.tables import Row, Table, filled
from jaxsz.annotations.text import quote
from jaxsz.annotations.vocabulary import flag
from jaxsz.errors import InputError, unknown

KINDS = ("seizure", "type", "kind")
"""The roles of the columns that say whether a row is a seizure."""


class RowKinds:
    """Judges the rows of one table. `judged` has how each cell was read, by column and text."""

    def __init__(self, table: Table, columns: Sequence[Column]) -> None:
        self._table, self._columns = table, columns
        self.judged: dict[tuple[int, str], str] = {}
        cells = {column: set(table.column(column.index)) for column in columns}
        self._flags = {c: set(map(flag, cells[c])) for c in columns if c.role in KINDS + CAVEATS}
        self._kinds = {
            column: {kind(_label(cell)) for cell in cells[column] if not is_background(cell)}
            for column in columns
            if column.role == "type"
        }
        for column in columns:
            self._check_values(column, set(map(_key, cells[column])))

    def excludes(self, row: Row) -> bool:
        """Whether a column with the role `exclude` leaves the row out."""
        said = {c: self._says(c, row) for c in self._columns if c.role == "exclude"}
        for column, is_out in said.items():
            self.judged[column.index, row[1][column.index]] = "left out" if is_out else "kept"
        return any(said.values())

    def type(self, row: Row, columns: Sequence[Column], timed: bool) -> str | None:
        """The type of a row's seizure by its `columns` of kinds and flags, or None if it is none.

        A row that is not `timed` is a seizure only if a cell says so.
        """
        where, cells = row
        is_decided = any(column.role == "seizure" or column.values for column in columns)
        said = {column: self._says(column, row, timed, is_decided) for column in columns}
        yes, no = ([c for c in said if said[c] is wanted] for wanted in (True, False))
        if yes and no and not any(column.chosen for column in no):
            first, second = (f"{quote(cells[c.index])} in {quote(c.name)}" for c in (yes[0], no[0]))
            raise InputError(
                f"{where}: {first} means a seizure, but {second} means none. Correct the row, or "
                f"say which to believe: {hint(f'{yes[0].name}=ignore', f'{no[0].name}=ignore')}."
            )
        is_seizure = not no and (timed or bool(yes))
        for column, answer in said.items():
            if timed or answer is not None:
                text = "seizure" if (is_seizure if answer is None else answer) else "not a seizure"
                self.judged.setdefault((column.index, cells[column.index]), text)
        if not is_seizure:
            return None
        labels = [(column.role, _label(cells[column.index])) for column in columns]
        named = [text for role, text in labels if role == "type" and kind(text) is not Kind.SEIZURE]
        named += [text for _, text in labels if kind(text) is Kind.TYPE]
        return type_name(next(filter(None, named), ""))

    def objection(self, row: Row, has_seizure: bool, by_clock: bool) -> str:
        """Why a row's seizures, or the lack of any, cannot be trusted. Empty if they can."""
        for column in (each for each in self._columns if each.role in CAVEATS):
            cell = row[1][column.index]
            if self._objects(column, filled(cell), has_seizure, by_clock):
                role = {"against": "exclude", "aside": "exclude"}.get(column.role, "seizure")
                roles = [role] * (column.role not in ("remark", "zone", "done")) + ["ignore"]
                return (
                    f"{row[0]}: {_subject(column, cell)} puts the row in doubt. Correct the row, "
                    f"or say how to read that column: {_answers(column, roles)}."
                )
        return ""

    def _objects(self, column: Column, cell: str, has_seizure: bool, by_clock: bool) -> bool:
        if column.role == "remark":
            return objects(cell, has_seizure)
        if column.role == "zone":
            return bool(cell) and by_clock
        if column.role == "aside" or (column.role == "against" and has_seizure):
            return bool(flag(cell))
        is_no = flag(cell) is False or bool(re.fullmatch(r"0[.,]\d+", cell))
        if not has_seizure:
            is_yes = column.role == "verdict" and "seizure" in column.words and bool(flag(cell))
            return is_yes or (column.role == "done" and is_no)
        # Among ticks or yeses, whatever is no yes is in doubt. A score such as 3 is not.
        lacks_yes = True in self._flags[column] and not (flag(cell) or cell.isdigit())
        return is_no or lacks_yes or kind(cell) in (Kind.NONE, Kind.DOUBTFUL)

    def _says(
        self, column: Column, row: Row, timed: bool = True, is_decided: bool = False
    ) -> bool | None:
        """Whether a cell says yes. None if it leaves that to the row's times or another column."""
        where, cell = row[0], row[1][column.index]
        label, held = _label(cell), self._kinds.get(column, {Kind.SEIZURE})
        if column.values:
            return bool({_key(cell), _key(filled(cell))} & column.values)
        if column.role in ("seizure", "exclude"):
            if flag(cell) is not None:
                return flag(cell)
            # An empty cell means no among ticks. Beside a written no, it is an open question.
            is_open = column.role == "seizure" and timed and not column.chosen
            is_open = is_open and (False in self._flags[column] or cell not in ("", "-"))
            if not label and not is_open:
                return False
        elif column.role == "type" and column.chosen:
            return not is_background(label) if label else None
        elif column.role == "type" and (flag(cell) is False or cell.lower() == "none"):
            if not timed or is_decided or cell.lower() == "f":  # F stands for focal.
                return None
            raise InputError(
                f"{where}: {quote(cell)} could be a type or mean no seizure. Say which: "
                f"{_answers(column, ['type', 'seizure'])}."
            )
        elif not label:
            labels_seizures = "label" in column.words and Kind.SEIZURE in held
            if is_decided or not timed or (column.role == "type" and not labels_seizures):
                return None
        said = kind(label) if column.role != "exclude" else Kind.UNKNOWN
        if said in (Kind.SEIZURE, Kind.TYPE, Kind.NONE):
            return said is not Kind.NONE
        if said in (Kind.UNKNOWN, Kind.ACTIVITY) and is_decided and column.role != "seizure":
            return None
        # Among types, `arousal` could be the name of one. Beside `seizure`, it is another event.
        if said is Kind.ACTIVITY and (Kind.SEIZURE in held or not timed):
            return False
        is_of_types = column.words == {"type"} and held <= {Kind.TYPE, Kind.UNKNOWN}
        # Under `seizure label`, a number could as well stand for no.
        is_of_types |= "seizure" in column.words and ("type" in column.words or label[:1].isalpha())
        if said is Kind.UNKNOWN and column.role == "type" and is_of_types:
            return True
        if said is Kind.EDGE:
            raise InputError(
                f"{where}: {_subject(column, cell)} marks one edge of a seizure. Write each "
                f"seizure in one row, or if it is so written: {_answers(column, ['ignore'])}."
            )
        role = "seizure" if column.role == "kind" else column.role
        roles = [f"{role}:VALUE|VALUE", *["type"] * (role == "type"), "ignore"]
        values = list(dict.fromkeys(filter(None, self._table.column(column.index))))[:12]
        raise InputError(
            f"{where}: cannot tell whether {_subject(column, cell)} means "
            f"{'yes' if role == 'exclude' else 'a seizure'}. The column holds "
            f"{', '.join(map(quote, values))}. List the values that do, or say what it is: "
            f"{_answers(column, roles)}."
        )

    def _check_values(self, column: Column, present: set[str]) -> None:
        """Refuses a mistyped value in the setting, which would turn seizures into background."""
        for value in sorted(column.values - present):
            error = unknown("value", value, sorted(present - column.values))
            is_empty = column.role != "exclude" and not column.values & present
            if "Did you mean" in str(error) or (is_empty and self._table.sheet is None):
                raise InputError(
                    f"{self._table.where}: the column {quote(column.name)} does not fit --columns "
                    f"(data.columns). {error}"
                )


def _subject(column: Column, cell: str) -> str:
    return f"{quote(cell) if cell else 'the empty cell'} in the column {quote(column.name)}"


def _answers(column: Column, roles: Sequence[str]) -> str:
    return hint(*(f"{column.name}={role}" for role in roles))


def _label(cell: str) -> str:
    return " ".join(filled(cell).split()).rstrip(".")


def _key(cell: str) -> str:
    return " ".join(cell.split()).casefold()
