"""The setting in which a user says what the columns of their table hold."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxsz.annotations.headings import TIMES, fold, unit_named
from jaxsz.annotations.text import normalise
from jaxsz.errors import InputError, unknown

ColumnSetting = str | Mapping[str, str]
"""`HEADING=ROLE,HEADING=ROLE`, or the same as a dictionary."""

ROLES = (
    *("file", "patient", *TIMES, "type", "split", "seizure", "exclude"),
    *("date", "end_date", "unit", "rate", "count", "ignore"),
)
_WITH_VALUES = ("type", "seizure", "exclude")
_ROLE = re.compile(rf"({'|'.join(ROLES)})(_clock)? ?(\d{{1,3}})? ?(?::(.*))?", re.IGNORECASE)
_ENTRY = re.compile(r"([^=]+)=([^,]*)(?:,|$)")
_RATE = re.compile(r"(\d+(?:\.\d+)?) ?hz")


@dataclass(frozen=True)
class Choice:
    """What a user says of one column."""

    role: str
    number: int | None = None
    unit: str | None = None
    rate_hz: float | None = None
    values: frozenset[str] | None = None
    """The values, in lower case, that mean a seizure or that exclude a row."""


class Choices:
    """A parsed `ColumnSetting`."""

    def __init__(self, setting: ColumnSetting | None = None) -> None:
        self.sheets: list[str] = []
        self.ignores_rest = False
        self._pairs: list[tuple[str, str]] = []
        for name, role in _pairs(setting or ""):
            if name.lower() == "sheet" and not _ROLE.fullmatch(role):
                self.sheets += [sheet.strip() for sheet in role.split("|")]
            elif (name, role) == ("*", "ignore"):
                self.ignores_rest = True
            elif _ROLE.fullmatch(role) or _ROLE.fullmatch(name):
                self._pairs.append((name, role))
            else:
                raise unknown(f"role for the column {name!r}:", role, ROLES)

    def of(self, headings: Sequence[str]) -> dict[int, Choice]:
        """The choices for the columns that are among `headings`, by position."""
        return {i: choice for pair in self._pairs for i, choice in _match(pair, headings).items()}

    def check(self, headers: Sequence[Sequence[str]], where: str) -> None:
        """Refuses a choice for a column that none of the `headers` has."""
        for name, role in self._pairs:
            if not any(_match((name, role), headings) for headings in headers):
                meant = name if _ROLE.fullmatch(role) else role
                known = dict.fromkeys(heading for each in headers for heading in each if heading)
                error = unknown("column", meant, known)
                raise InputError(f"{where} does not fit --columns (data.columns). {error}")


def hint(*entries: str) -> str:
    """Suggests `--columns` with any one of `entries`, for the end of an error message."""
    return f"--columns {' or '.join(map(repr, entries))} (data.columns)"


def _pairs(setting: ColumnSetting) -> list[tuple[str, str]]:
    if isinstance(setting, str) and not _ENTRY.sub("", setting).strip():
        pairs = _ENTRY.findall(setting)
    elif isinstance(setting, Mapping):
        pairs = list(setting.items())
    else:
        raise InputError(
            f"Cannot read the columns {setting!r}. Write HEADING=ROLE with commas between, as in "
            "'Begin=onset:ms,kind=seizure:sz|gtc,notes=ignore'."
        )
    return [(normalise(str(name)).strip(), normalise(str(role)).strip()) for name, role in pairs]


def _match(pair: tuple[str, str], headings: Sequence[str]) -> dict[int, Choice]:
    """The columns that one entry names, by position. `ROLE=HEADING` is accepted too."""
    for name, role in (pair, pair[::-1]):
        if parts := _ROLE.fullmatch(role):
            found = [i for i, heading in enumerate(headings) if fold(heading) == fold(name)]
            found = found or [i for i in range(len(headings)) if fold(name) == f"column {i + 1}"]
            if found:
                return dict.fromkeys(found, _choice(parts))
    return {}


def _choice(parts: re.Match[str]) -> Choice:
    role, number = parts[1].lower(), int(parts[3]) if parts[3] else None
    detail = "clock" if parts[2] else parts[4]
    if detail is None:
        return Choice(role, number)
    detail = detail.strip().casefold()
    if role in _WITH_VALUES:
        return Choice(role, number, values=frozenset(each.strip() for each in detail.split("|")))
    if role in TIMES and (rate := _RATE.fullmatch(detail)) and float(rate[1]):
        return Choice(role, number, "samples", float(rate[1]))
    if role in TIMES and (unit := unit_named(detail)):
        return Choice(role, number, unit)
    raise InputError(
        f"Cannot read {parts[0]!r} in --columns (data.columns). After a colon, a time takes s, ms, "
        "min, h, samples, a rate such as 256Hz, mm:ss, hh:mm, elapsed or clock; type, seizure and "
        "exclude take values with | between."
    )
