"""The role of each column of a user's table, from its heading and the `columns` setting."""

import functools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from jaxsz.annotations.meaning import Kind, kind
from jaxsz.annotations.tables import Table, filled
from jaxsz.annotations.text import normalise, quote
from jaxsz.annotations.vocabulary import Role, flag, fold, read_words
from jaxsz.errors import InputError, unknown

ColumnSetting = str | Mapping[str, str]
"""`HEADING=ROLE,HEADING=ROLE`, or the same as a dictionary."""

TIMES = ("onset", "offset", "duration")
SECONDS_IN = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
CAVEATS = ("for", "against", "done", "aside", "remark", "zone", "verdict")
"""The roles of columns that give no seizure, but can speak against a row."""

_SINGLE = ("file", "patient", "split", "date", "end_date", "rate", "count", "start")
_ROLES = (*_SINGLE, *TIMES, "type", "seizure", "exclude", "unit", "ignore")
_UNITS = frozenset({*SECONDS_IN, "samples", "mm:ss", "hh:mm", "hh:mm:ss", "clock", "elapsed"})
_SYNONYMS: dict[str, str] = {
    Role.START: "onset",
    Role.END: "offset",
    **dict.fromkeys((Role.NOT, Role.MIMIC, Role.DOUBT, Role.NOT_ICTAL), "against"),
}
# A heading with no other words than these and `seizure` may ask whether the row is one.
_VAGUE = frozenset({"is", "for", "done", "verdict", Role.REAL, Role.FILLER, Role.UNKNOWN})
_ORDINALS = {"first": "1", "1st": "1", "second": "2", "2nd": "2", "third": "3", "3rd": "3"}
_ORDINAL = re.compile(rf"\b({'|'.join(_ORDINALS)})(?=[ _]\w)", re.IGNORECASE)
_ROLE = re.compile(rf"({'|'.join(_ROLES)})(_clock)? ?(\d{{1,3}})? ?(?::(.*))?", re.IGNORECASE)
_ENTRY = re.compile(r"([^=]+)=([^,]*)(?:,|$)")


@dataclass(frozen=True)
class Column:
    """One column of a table."""

    role: str
    """A role of the `columns` setting, one of `CAVEATS`, `kind` (of event) or `unknown`."""
    unit: str | None = None
    number: int | None = None
    """Which of a row's several seizures it belongs to."""
    words: frozenset[str] = frozenset()
    """The roles of the words in its heading."""
    index: int = 0
    name: str = ""
    """Its heading, or `column 5` if that is empty or not unique."""
    chosen: bool = False
    """Whether the user gave the role."""
    rate_hz: float | None = None
    values: frozenset[str] = frozenset()
    """The values, in lower case, that the user says mean a seizure or exclude a row."""


class Choices:
    """A parsed `ColumnSetting`."""

    def __init__(self, setting: ColumnSetting | None = None) -> None:
        if isinstance(setting, str) and not _ENTRY.sub("", setting).strip():
            entries = _ENTRY.findall(setting)
        elif setting is None or isinstance(setting, Mapping):
            entries = list((setting or {}).items())
        else:
            raise InputError(
                f"Cannot read the columns {setting!r}. Write HEADING=ROLE with commas between, as "
                "in 'Begin=onset:ms,kind=seizure:sz|gtc,notes=ignore'."
            )
        self.sheets: list[str] = []
        self._ignores_rest = False
        self._pairs: list[tuple[str, str]] = []
        for entry in entries:
            name, role = (normalise(str(part)).strip() for part in entry)
            if name.lower() == "sheet" and not _ROLE.fullmatch(role):
                self.sheets += [sheet.strip() for sheet in role.split("|")]
            elif (name, role) == ("*", "ignore"):
                self._ignores_rest = True
            elif _ROLE.fullmatch(role) or _ROLE.fullmatch(name):
                self._pairs.append((name, role))
            else:
                raise unknown(f"role for the column {name!r}:", role, _ROLES)

    def check(self, tables: Sequence[Table]) -> None:
        """Refuses a choice for a column that none of the `tables` has."""
        for name, role in self._pairs:
            if not any(_chosen(name, role, table.headings) for table in tables):
                known = dict.fromkeys(filter(None, (h for each in tables for h in each.headings)))
                error = unknown("column", name if _ROLE.fullmatch(role) else role, known)
                raise InputError(
                    f"{tables[0].where} does not fit --columns (data.columns). {error}"
                )

    def columns(self, headings: Sequence[str]) -> list[Column]:
        """The columns under `headings`, as far as the headings and these choices tell."""
        chosen = {i: c for pair in self._pairs for i, c in _chosen(*pair, headings).items()}
        taken = {(c.role, c.number) for c in chosen.values() if c.role in TIMES + _SINGLE}
        columns = []
        for index, text in enumerate(headings):
            column = chosen.get(index) or understand(text)
            if not column.chosen and (column.role, column.number) in taken:
                column = replace(column, role="ignore")
            elif self._ignores_rest and column.role in (*CAVEATS, "unknown"):
                column = replace(column, role="ignore", chosen=True)
            name = text if text and headings.count(text) == 1 else f"column {index + 1}"
            columns.append(replace(column, index=index, name=name))
        roles = [column.role for column in columns]
        # `Time` beside `Duration` can only be the onset.
        if "onset" not in roles and roles.count("time") == 1 and set(roles) & set(TIMES):
            columns = [replace(c, role="onset") if c.role == "time" else c for c in columns]
        # `onset1` goes with `offset`, unless there is a plain `onset` too.
        if not {None, 1} <= {column.number for column in columns if column.role == "onset"}:
            columns = [replace(c, number=None) if c.number == 1 else c for c in columns]
        return columns

    def fitness(self, required: Sequence[str], headings: Sequence[str]) -> float:
        """1 for a header with every `required` role. Else far less, but more for more roles."""
        roles = {column.role for column in self.columns(headings)} & set(_ROLES)
        return 1.0 if set(required) <= roles else len(roles) / 100 + min(len(headings), 9) / 1000


class Roles:
    """A table's columns by their roles. `numbers` has those of the seizures in a row."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._by_role: dict[str, list[Column]] = defaultdict(list)
        # Of two columns for one role, `file` comes before `recording`, and seconds before clocks.
        for column in sorted(
            columns, key=lambda c: (not c.chosen, "file" not in c.words, c.unit == "clock")
        ):
            self._by_role[column.role].append(column)
        self.numbers = sorted({c.number for c in self.having("onset")}, key=lambda n: n or 0)

    def having(self, *roles: str) -> list[Column]:
        """The columns of each role in turn, the preferred one first."""
        return [column for role in roles for column in self._by_role[role]]

    def of_seizure(self, number: int | None, *roles: str) -> list[Column]:
        """The columns for a row's seizure `number`. Those without a number serve all but times."""
        found = []
        for role in roles:
            own = [column for column in self._by_role[role] if column.number == number]
            found += own or [c for c in self._by_role[role] if not c.number and role not in TIMES]
        return found

    def given(self, cells: Sequence[str], number: int | None, *roles: str) -> list[Column]:
        """Those of `of_seizure` whose cell in a row is not empty."""
        return [c for c in self.of_seizure(number, *roles) if filled(cells[c.index])]

    def cell(self, cells: Sequence[str], role: str) -> str:
        """A row's cell in the preferred column for `role`. Empty if there is none."""
        return next((filled(cells[column.index]) for column in self._by_role[role]), "")


def hint(*entries: str) -> str:
    """Suggests `--columns` with any one of `entries`, for the end of an error message."""
    return f"--columns {' or '.join(map(repr, entries))} (data.columns)"


def _chosen(name: str, role: str, headings: Sequence[str]) -> dict[int, Column]:
    """The columns that one entry of the setting names. `ROLE=HEADING` is accepted too."""
    for heading, meaning in ((name, role), (role, name)):
        found = [i for i, each in enumerate(headings) if fold(each) == fold(heading)]
        found = found or [i for i in range(len(headings)) if fold(heading) == f"column {i + 1}"]
        if found and (parts := _ROLE.fullmatch(meaning)):
            return {i: _choose(understand(headings[i]), parts) for i in found}
    return {}


def _choose(said: Column, parts: re.Match[str]) -> Column:
    role, detail = parts[1].lower(), "clock" if parts[2] else parts[4]
    number = int(parts[3]) if parts[3] else said.number if said.role == role else None
    column = replace(said, role=role, number=number, chosen=True)
    if detail is None:
        return column
    if role in ("type", "seizure", "exclude"):
        return replace(column, values=frozenset(map(str.strip, detail.casefold().split("|"))))
    rate = re.fullmatch(r"(\d+(?:\.\d+)?) ?hz", detail.strip().lower())
    if role in TIMES and rate and float(rate[1]):
        return replace(column, unit="samples", rate_hz=float(rate[1]))
    if role in TIMES and (unit := unit_named(detail)):
        return replace(column, unit="elapsed" if unit == "s" else unit)
    raise InputError(
        f"Cannot read {parts[0]!r} in --columns (data.columns). After a colon, a time takes s, ms, "
        "min, h, samples, a rate such as 256Hz, mm:ss, hh:mm, elapsed or clock; type, seizure and "
        "exclude take values with | between."
    )


def unit_named(text: str) -> str | None:
    """The unit of time that a word names, such as `ms` for `Milliseconds`."""
    column = understand(text)
    return column.unit if column.words <= _UNITS else None


@functools.lru_cache(maxsize=4096)
def understand(heading: str) -> Column:
    """`Seizure 2 Start (ms)` is the onset of a row's second seizure, in milliseconds."""
    text = _ORDINAL.sub(lambda match: _ORDINALS[match[1].lower()], heading[:200])
    words, numbers = set(), []
    for word in read_words(text, place="heading"):
        if word.text.isascii() and word.text.isdigit():
            numbers.append(int(word.text))
        else:
            words |= _compound(word.text) if word.role is Role.UNKNOWN else {word.role}
    said = frozenset(_SYNONYMS.get(w, w) for w in words - {Role.OF, Role.EEG, Role.BREAK})
    units = set(said & _UNITS)
    # Where two units are named, the one that says less gives way.
    for vague in ("hh:mm:ss", "elapsed", "clock" if "s" in units else "hh:mm"):
        units -= {vague} if len(units) > 1 else set()
    if len(numbers) > 1:  # A legend, as in `Seizure (1 = yes, 0 = no)`.
        return Column("verdict" if said & {"seizure", "label", "for"} else "unknown")
    if len(units) > 1 or (said == {"type"} and Role.EEG in words):
        return Column("unknown")
    unit = min(units, default=None)
    return Column(_role(said - _UNITS, unit), unit, min(numbers, default=None), said)


def _compound(word: str) -> set[str]:
    """The roles of the two words in `starttime` or `Dateiname`, or else `UNKNOWN`."""
    for cut in range(2, min(len(word) - 1, 20)):
        halves = (read_words(half, place="heading") for half in (word[:cut], word[cut:]))
        if Role.UNKNOWN not in (roles := {each.role for half in halves for each in half}):
            return roles
    return {Role.UNKNOWN}


def _role(said: frozenset[str], unit: str | None) -> str:
    """The role of a column whose heading has words with the roles `said`, and names `unit`."""
    core, is_of_events = said - {"seizure", "event"}, bool(said & {"seizure", "event"})
    is_of_file = bool(said & {"file", "recording"})
    for role in TIMES:
        if core - {"time"} == {role} or core == {role, "date", "time"}:
            return role
        if core == {role, "number"} and unit == "samples":
            return role
    if is_of_file and said - {"file", "recording", "time", "date"} == {"onset"}:
        return "start" if "time" in said or "date" not in said else "unknown"
    if core == {"time"} or (unit and not core):
        return "time"
    if core - {"time", *TIMES} == {"unit"}:
        return "unit"
    if unit:
        return "unknown"
    if core in ({"date"}, {"date", "onset"}, {"date", "offset"}):
        return "end_date" if "offset" in core else "date"
    if is_of_file and said <= {"file", "recording", "number"}:
        return "file"
    for role in ("patient", "folder", "rate", "split"):
        if said - {"number"} == {role}:
            return role
    if is_of_events and core - {"file", "number"} == {"count"}:
        return "count"
    if core and core <= {"type", "label", "kind"}:
        return "kind" if said & {"kind", "event"} and "seizure" not in said else "type"
    if core == {"description"}:
        return "remark"
    if is_of_events and core <= {"is"}:
        return "seizure" if core or "seizure" in said else "kind"
    if core == {"is"}:
        return "for"
    # Other headings, such as `expert label` and `true seizure`, may still decide what a row is.
    is_vague = said & {"seizure", "for", "verdict", Role.REAL} and core <= _VAGUE
    may_decide = "label" in said or is_vague
    own = (role for role in CAVEATS if core - {"is"} == {role})
    return next(own, "verdict" if may_decide else "unknown")


def with_values(column: Column, table: Table, others: Sequence[Column]) -> Column:
    """Settles a column's role from its values, where its heading allows several."""
    if column.chosen or column.role in (*TIMES, "file", "patient"):
        return column
    cells = set(table.column(column.index))
    values, role = set(filter(filled, cells)), column.role
    # In a column of types or flags, `none` or `-` may mean no seizure, so it is not empty.
    if not any(cells if role in ("type", "kind", "seizure") else values):
        role = "unknown"
    elif role == "seizure" and all(map(str.isdigit, values)) and not values <= {"0", "1"}:
        files = [table.column(c.index) for c in others if c.role == "file"]
        numbered = set(zip(table.column(column.index), *files, strict=True))
        is_flag = "0" in values or "is" in column.words or "ictal" in fold(column.name)
        if re.search("seizures|szs|anfalle|crises", fold(column.name)):
            role = "count"
        elif not is_flag and len(numbered) == len(table.rows):  # It numbers each file's seizures.
            role = "unknown"
    elif role == "seizure" and values and all(flag(value) is None for value in values):
        role = "kind"
    elif role in ("type", "kind") and values and all(flag(v) is not None for v in values):
        # Digits and single letters could as well be the codes of types.
        role = "seizure" if all(value[1:].isalpha() for value in values) else role
    elif role in ("unknown", "remark", "verdict", "for"):
        words = [value for value in values if len(value) < 16 and value[0].isalpha()]
        is_kind = any(kind(word) is Kind.SEIZURE for word in words if not re.search(r" \D", word))
        if "description" in column.words and all(c.role not in ("type", "kind") for c in others):
            is_kind |= any(kind(value) in (Kind.NONE, Kind.EDGE) for value in values)
        if is_kind:
            role = "kind"
        elif len(words) == len(values) and all(w[1:] and unit_named(w) for w in words):
            role = "unit"
    return replace(column, role=role)


def check_columns(table: Table, columns: Sequence[Column], required: Sequence[str]) -> None:
    """Refuses a table whose columns do not make whole seizures in known units."""
    spare = next((c.name for c in columns if c.role in ("time", "unknown")), "HEADING")
    if not columns:
        raise InputError(
            f"{table.path} has no header row. It needs one such as file,patient,onset,offset, with "
            "commas, semicolons or tabs between the headings."
        )
    roles = {(column.role, column.number) for column in columns}
    for role in required:
        if all(column.role != role for column in columns):
            raise InputError(
                f"{table.where}: cannot tell which column holds the {role}. The headings are "
                f"{', '.join(quote(heading) for heading in table.headings[:30] if heading)}. Say "
                f"which, as in {hint(f'{spare}={role}')}, or add a column {role!r}."
            )
    seen = set()
    for column in (c for c in columns if c.role in (*TIMES, *_SINGLE, "type")):
        heading, role = fold(table.headings[column.index]), column.role
        if (heading, role, column.number) in seen:
            raise InputError(
                f"{table.where}: two columns are called {heading!r}. Rename one, or say what it "
                f"holds: {hint(f'{column.name}={role}2', f'{column.name}=ignore')}."
            )
        seen.add((heading, role, column.number))
    if not any(column.role == "onset" for column in columns):
        return
    for column in (c for c in columns if c.role in TIMES):
        wanted = TIMES[1:] if column.role == "onset" else TIMES[:1]
        if not roles & {(role, column.number) for role in wanted}:
            answers = f"{spare}={wanted[0]}{column.number or ''}", f"{column.name}=ignore"
            raise InputError(
                f"{table.where}: cannot tell which column holds the {' or the '.join(wanted)} that "
                f"goes with {quote(column.name)}. Add one, or say which: {hint(*answers)}."
            )
        stated = re.search(
            r"(\bin |[(\[,;|:=] ?|^)(ms(ec)?|milli\w+|min(ute)?s?|samples)\b", fold(table.title)
        )
        if stated and not column.unit and ("unit", None) not in roles:
            raise InputError(
                f"{table.where}: the text above the header says {quote(stated[0])}. Give each time "
                f"its unit, as in {hint(f'{column.name}={column.role}:UNIT')}."
            )
