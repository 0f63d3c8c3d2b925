"""Checks that the unused columns of a user's table do not contradict its seizures."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence

from jaxsz.annotations import cell_words
from jaxsz.annotations.cell_words import Kind, flag, kind
from jaxsz.annotations.column_choices import hint
from jaxsz.annotations.columns import Column, Layout
from jaxsz.annotations.headings import TIMES, fold, unit_named
from jaxsz.annotations.tables import filled
from jaxsz.annotations.text import quote
from jaxsz.errors import InputError

_NUMBER = re.compile(r"[+-]?\d[\d.,' ]*")
_SPAN = r"\d[\d.,:]* ?(s|sec|ms|min)? ?(-|–|to) ?\d[\d.,:]* ?(s|sec|ms|min)?"
_TIME = re.compile(
    rf"(\S+[ t])?\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?|\d[\d.,]* ?(s|secs?|ms|mins?)|{_SPAN}"
)
_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}")
_AGREES = re.compile("certain|definite|sure|high|confirmed|accept(ed)?|seizure|sz|100 ?%?")


def check_spare_columns(layout: Layout, counts: Sequence[int]) -> None:
    """Refuses the first unused column that could change a row's reading.

    `counts` is the number of seizures that was read from each row.
    """
    for role in ("file", "patient", "split"):
        for column in layout.having(role, *["folder"] * (role == "file"))[1:]:
            _check_second(layout, role, column)
    with_seizures = {
        layout.cell(cells, "file")
        for (_, cells), count in zip(layout.grid.rows, counts, strict=True)
        if count
    }
    for column in layout.having("for", "against", "done", "order", "remark", "other", "unknown"):
        for (where, cells), count in zip(layout.grid.rows, counts, strict=True):
            is_free = layout.cell(cells, "file") not in with_seizures
            is_free = is_free and bool(layout.having("onset"))
            if _is_against(column, filled(cells[column.index]), bool(count), is_free):
                raise _refusal(layout, column, where, cells[column.index], "overrule the row")
    for column in layout.having("unknown", "time", "verdict"):
        _check_values(layout, column, counts)
    for column in layout.having("other", "remark"):
        _check_contrast(layout, column, counts)
    _check_pairs(layout)
    _check_zones(layout)


def _is_against(column: Column, cell: str, has_seizure: bool, file_is_free: bool) -> bool:
    """Whether a cell of an unused column contradicts how its row or its file was read."""
    match column.role:
        case "for":
            return has_seizure and not flag(cell)
        case "done":
            return flag(cell) is False or (has_seizure and not flag(cell))
        case "against":
            sets_aside = re.search("exclu|skip|ignor|omit|bad|invalid|reject", fold(column.name))
            return bool(cell) and flag(cell) is not False and (has_seizure or bool(sets_aside))
        case "order":
            return bool(cell) and has_seizure != bool(int(cell)) and (has_seizure or file_is_free)
        case "other":
            return has_seizure and cell_words.denies(cell)
    if has_seizure:
        return cell_words.objects(cell)
    is_history = re.search("diagnos|history|syndrome|semiology|indication", fold(column.name))
    claims_seizure = cell_words.mentions_seizure(cell) and not is_history
    return file_is_free and (claims_seizure or cell_words.is_unfinished(cell))


def _check_values(layout: Layout, column: Column, counts: Sequence[int]) -> None:
    """Refuses a column that is not understood, if its values look like times, flags or kinds."""
    rows = [(where, filled(cells[column.index])) for where, cells in layout.grid.rows]
    timed = [row for row, count in zip(rows, counts, strict=True) if count]
    for where, cell in rows:
        text = cell.lower()
        is_time = _TIME.fullmatch(text) or (column.role == "time" and _NUMBER.fullmatch(text))
        if is_time and not _DATE.fullmatch(text):
            raise _refusal(layout, column, where, cell, "be a time")
    units = {unit_named(cell) if len(cell) > 1 else None for _, cell in timed}
    if None not in units and units - {"s"}:
        raise _refusal(layout, column, *timed[0], "be the unit of the times")
    if column.role == "verdict":
        for where, cell in timed:
            if cell and not flag(cell) and not _AGREES.fullmatch(cell.lower()):
                raise _refusal(layout, column, where, cell, "overrule the row")
    flags = {flag(cell) if cell else False for _, cell in timed}
    if flags == {True, False} and not _is_row_number([cell for _, cell in rows], column):
        where, cell = next(row for row in timed if not flag(row[1]))
        raise _refusal(layout, column, where, cell, "say whether the row is a seizure")
    kinds = [kind(cell) if cell else None for _, cell in timed]
    has_labels = _has_labels(timed)
    for (where, cell), said in zip(timed, kinds, strict=True):
        is_other = said in (Kind.NONE, Kind.ACTIVITY) and not cell_words.is_state(cell)
        is_other = is_other and len(cell.split()) < 3 and "free" not in cell.lower()
        is_other = is_other and (cell.lower() != "normal" or Kind.TYPE in kinds)
        is_contrast = has_labels and said not in (Kind.SEIZURE, Kind.TYPE)
        if is_other or is_contrast or said is Kind.EDGE:
            raise _refusal(layout, column, where, cell, "be the kind of event")


def _check_contrast(layout: Layout, column: Column, counts: Sequence[int]) -> None:
    """Refuses a column that calls some rows `seizure` and other rows something else."""
    rows = zip(layout.grid.rows, counts, strict=True)
    timed = [(where, filled(cells[column.index])) for (where, cells), count in rows if count]
    if _has_labels(timed):
        for where, cell in timed:
            if cell and kind(cell) is not Kind.TYPE and not cell_words.mentions_seizure(cell):
                raise _refusal(layout, column, where, cell, "be the kind of event")


def _has_labels(rows: Sequence[tuple[str, str]]) -> bool:
    """Whether any cell is a bare label, such as `Seizure` or `sz 2` but not `typical seizure`."""
    words = (cell for _, cell in rows if len(re.findall(r"[^\W\d]+", cell)) == 1)
    return any(kind(cell) is Kind.SEIZURE for cell in words)


def _is_row_number(cells: Sequence[str], column: Column) -> bool:
    """Whether this is the unnamed first column of row numbers that pandas and R write."""
    is_unnamed = column.index == 0 and re.match(r"column 1|unnamed|x$", fold(column.name))
    return bool(is_unnamed) and all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)


def _check_pairs(layout: Layout) -> None:
    """Refuses two adjacent unknown columns that could be onsets and offsets, by their values."""
    unknown = sorted(layout.having("unknown"), key=lambda column: column.index)
    for first, second in itertools.pairwise(unknown):
        if second.index != first.index + 1:
            continue
        rows = ((w, filled(c[first.index]), filled(c[second.index])) for w, c in layout.grid.rows)
        pairs = [row for row in rows if any(row[1:])]
        is_constant = len(pairs) > 1 and len({pair[1:] for pair in pairs}) == 1
        if is_constant or not pairs or _is_row_number(layout.grid.column(first.index), first):
            continue
        if all(_magnitude(start) < _magnitude(end) for _, start, end in pairs):
            raise _refusal(layout, first, *pairs[0][:2], f"be a time, as could {second.name!r}")


def _check_zones(layout: Layout) -> None:
    """Refuses a column of time zones, which cannot be applied because headers give no zone."""
    for column in layout.having("unknown", "other", "time"):
        if re.search(r"\b(time ?zone|tz|utc)\b", fold(column.name)):
            for where, cells in layout.grid.rows:
                if ":" in layout.cell(cells, "onset") and filled(cells[column.index]):
                    raise InputError(
                        f"{where}: the column {quote(column.name)} could shift the times. Write "
                        "them by the clock of the recordings, and set it aside: "
                        f"{hint(f'{column.name}=ignore')}."
                    )


def _magnitude(cell: str) -> float:
    plain = re.fullmatch(r"\d+([.,]\d+)?", cell, re.ASCII)
    return float(cell.replace(",", ".")) if plain else float("nan")


def _check_second(layout: Layout, role: str, column: Column) -> None:
    """Refuses a second column for `role`, unless it groups the rows as the first one does."""
    first = next(iter(layout.having(role)), column)
    seen: dict[tuple[int, str], set[str]] = defaultdict(set)
    for where, cells in layout.grid.rows:
        ours, theirs = (fold(filled(cells[each.index])) for each in (first, column))
        if not theirs or not ours:
            continue
        seen[0, ours].add(theirs)
        seen[1, theirs].add(ours)
        is_clash = len(seen[0, ours]) > 1 or (role != "file" and len(seen[1, theirs]) > 1)
        names = [re.split(r"[\\/]", name)[-1] for name in (ours, theirs)]
        are_files = all(name.endswith((".edf", ".bdf")) for name in names)
        if is_clash or (are_files and names[0] != names[1]):
            raise InputError(
                f"{where}: {quote(first.name)} and {quote(column.name)} could both give the "
                f"{role}, and they disagree. Make them one column, or choose: "
                f"{hint(f'{column.name}=ignore', f'{column.name}={role}')}."
            )


def _refusal(layout: Layout, column: Column, where: str, cell: str, could: str) -> InputError:
    name = column.name
    if "time" in could:
        number = len(layout.numbers()) + 1
        roles = ["unit"] if "unit" in could else [TIMES[0], f"{TIMES[0]}{number}"]
    elif column.role in ("for", "done", "order") or "whether" in could:
        roles = ["seizure"]
    elif column.role == "against":
        roles = ["exclude" if flag(cell) else f"exclude:{cell}"]
    else:
        roles = ["seizure:VALUE|VALUE", "exclude:VALUE|VALUE"]
    answers = (f"{name}={role}" for role in (*roles, "ignore"))
    return InputError(
        f"{where}: {quote(cell) if cell else 'the empty cell'} in the column {quote(name)} could "
        f"{could}. Say how to read that column: {hint(*answers)}."
    )
