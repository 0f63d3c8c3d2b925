"""Places the times of a user's table in a recording, and overhanging seizures in the next one."""

import itertools
import os
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path

from jaxsz.annotations.columns import hint
from jaxsz.annotations.events import (
    DAY_S,
    Annotation,
    UnreadSeizures,
    overlap_s,
    seconds_until,
    span,
)
from jaxsz.annotations.seizure import Seizure
from jaxsz.annotations.seizure_table import Entry
from jaxsz.annotations.text import quote
from jaxsz.annotations.times import Time
from jaxsz.corpora.recording import Recording
from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_header
from jaxsz.signals.source import Header

_BRIEFEST_S = 0.1
# Within a shorter recording, hh:mm:ss is a time of day only just after midnight.
_LONGEST_UNDATED_S = 3600


def true_start(header: Header) -> time | None:
    """The time of day at which a recording starts. None if it is unknown or anonymised.

    Anonymisers write 00:00:00, or the Unix epoch as it reads in their own time zone.
    """
    start = header.start_time
    is_epoch = header.start and abs(header.start - datetime(1970, 1, 1)) <= timedelta(hours=14)
    if start is None or start < time(0, 0, 1) or (is_epoch and start.minute % 30 == start.second):
        return None
    return start


def reached_by_seizures(
    recordings: Sequence[Recording], uncut: Mapping[Path, Annotation]
) -> dict[Recording, str]:
    """The recordings that lack their part of a seizure which sticks out of the one next to them.

    `uncut` has each recording's annotation as it was written. Each result comes with the reason.
    """
    reached = {}
    for own in recordings:
        cut = set(uncut[own.path].seizures) - set(own.seizures)
        for seizure, other in itertools.product(cut, recordings if cut else ()):
            if own.patient_known and other.patient != own.patient:
                continue
            first, second = read_header(own.path), read_header(other.path)
            if not (first.start and second.start and true_start(first)):
                continue
            lag_s = (second.start - first.start).total_seconds()
            there = Seizure(seizure.onset_s - lag_s, seizure.offset_s - lag_s)
            is_next = lag_s > own.duration_s - 1 or lag_s < 1 - other.duration_s
            is_reached = is_next and overlap_s(there, Seizure(0, other.duration_s)) > 1
            if is_reached and not any(overlap_s(there, each) > 0 for each in other.seizures):
                reached[other] = (
                    f"{other.path}: by the start times, the seizure at {span(seizure)} of "
                    f"{own.name} reaches into it, and is not marked there. Mark its part, or end "
                    "the seizure with its own recording."
                )
    return reached


def placed(entries: Sequence[Entry], path: Path) -> list[tuple[str, Seizure]]:
    """The seizures of a recording's entries, each with its row's location for messages."""
    timed = [entry for entry in entries if entry.times]
    try:
        header = read_header(path) if timed and os.path.lexists(path) else None
        if objection := next((entry.objection for entry in entries if entry.objection), None):
            raise InputError(objection)
        rows = [(entry.where, place(entry, header)) for entry in timed]
        for (where, first), (other, second) in itertools.pairwise(sorted(rows)):
            if where == other and second.onset_s < first.offset_s:
                raise InputError(
                    f"{where}: the row's seizures overlap, so they may be two readings of one. "
                    "Correct them, or ignore the columns of one with --columns (data.columns)."
                )
    except InputError as error:
        raise UnreadSeizures(str(error), len(timed)) from None
    return rows


def place(entry: Entry, header: Header | None) -> Seizure:
    """An entry's seizure in seconds from the start of its recording. None is a lost file's."""
    onset, end, *others = entry.times
    by_clock = onset.clock_s is not None and _is_time_of_day(entry, header)
    onset_s = _seconds(entry, onset, header, by_clock)
    if end.column.role == "duration":
        offset_s = onset_s + _seconds(entry, end, header)
    elif by_clock and onset.clock_s is not None and end.clock_s is not None and not end.days:
        # An offset just before its onset is a mistake, so make the length negative, not 24 h.
        offset_s = onset_s + (end.clock_s - onset.clock_s + DAY_S / 2) % DAY_S - DAY_S / 2
    else:
        offset_s = _seconds(entry, end, header, by_clock)
    if by_clock and header and offset_s > min(header.joins_s, default=offset_s):
        raise InputError(
            f"{entry.where}: {entry.file} was interrupted at {header.joins_s[0]:g} s, so a later "
            "time of day cannot be placed. Write seconds from the start."
        )
    expected = {"onset": onset_s, "offset": offset_s, "duration": offset_s - onset_s}
    for other in others:
        role, name = other.column.role, other.column.name
        readings = (_seconds(entry, other, header, each) for each in (False, True))
        if not any(abs(each - expected[role]) <= other.step_s + 1e-6 for each in readings):
            rival = (onset if role == "onset" else end).column.name
            raise InputError(
                f"{entry.where}: {quote(rival)} and {quote(name)} could both give the {role}, "
                f"and they differ. Choose one: {hint(f'{name}=ignore', f'{rival}=ignore')}."
            )
    if 0 < offset_s - onset_s < _BRIEFEST_S:
        raise InputError(
            f"{entry.where}: the seizure lasts only {offset_s - onset_s:.2g} s. A spreadsheet "
            "may have turned hh:mm:ss into days; write seconds."
        )
    return Seizure(round(onset_s, 6), round(offset_s, 6), entry.type)


def _is_time_of_day(entry: Entry, header: Header | None) -> bool:
    """Whether an entry's onset is read by the clock. Refuses one that fits in both ways."""
    onset = entry.times[0]
    if onset.seconds is None or header is None:
        return onset.seconds is None
    could = f"{entry.where}: the onset could be {onset.seconds:.10g} s from the start, or a time"
    start_s, _ = _start(entry, onset, header)
    if start_s is None:
        if header.duration_s <= _LONGEST_UNDATED_S:
            return False
        fault = f"{could} of day, and the start of {entry.file} is unknown or anonymised."
    elif (since_s := (onset.seconds - start_s) % DAY_S) >= header.duration_s:
        return False
    elif since_s == onset.seconds or onset.seconds >= header.duration_s:
        if onset.days or entry.start:
            return True
        fault = f"{entry.where}: the onset is past the end of {entry.file}."
    else:
        fault = f"{could} of day, at {since_s:.10g} s."
    edges = [each.column for each in entry.times[:2] if each.column.role != "duration"]
    answers = (
        ",".join(f"{c.name}={c.role}{c.number or ''}:{unit}" for c in edges)
        for unit in ("clock", "elapsed")
    )
    raise InputError(
        f"{fault} For times of day, call the columns onset_clock and offset_clock. Or say "
        f"which they are: {hint(*answers)}."
    )


def _start(entry: Entry, moment: Time, header: Header) -> tuple[float | None, date | None]:
    """The recording's start in seconds from midnight, and its day, as far as they are known.

    A start that looks anonymised counts only if the date of `moment` confirms it.
    """
    day, stated = header.start.date() if header.start else None, entry.start
    start_s = seconds_until(header.start_time or time(), time())
    if true_start(header) is None:
        # Anonymisers also write 1 January, into the header and into a column of dates alike.
        is_own = day in moment.days and (moment.is_stamp or f"{day:%m%d}" != "0101")
        confirmed = day if is_own else None
        if stated:
            return stated.clock_s, stated.days[0] if len(stated.days) == 1 else confirmed
        return start_s if confirmed else None, confirmed
    if stated and 1 < ((stated.clock_s or 0) - start_s) % DAY_S < DAY_S - 1:
        raise InputError(
            f"{entry.where}: {entry.file} starts at {header.start_time} by its header, but not "
            "by the table. Correct one, or write seconds from the start."
        )
    return start_s, day


def _seconds(entry: Entry, moment: Time, header: Header | None, by_clock: bool = False) -> float:
    if moment.seconds is not None and not (by_clock and moment.clock_s is not None):
        return moment.seconds
    if header is None:
        raise InputError(f"{entry.where}: {entry.file} is missing, so no time can be placed.")
    if moment.clock_s is None:
        if len(set(header.rates_hz)) != 1:
            raise InputError(
                f"{entry.where}: the times are in samples, but {entry.file} has several rates. "
                "Add a column 'sampling rate'."
            )
        return (moment.samples or 0) / header.rates_hz[0]
    start_s, day = _start(entry, moment, header)
    if start_s is None or (moment.is_stamp and day is None):
        raise InputError(
            f"{entry.where}: the start of {entry.file} is unknown or anonymised, so a date or a "
            "time of day cannot be placed in it. Add a column 'recording start', or write "
            "seconds from the start."
        )
    since_s = (moment.clock_s - start_s) % DAY_S
    comes_once = since_s + DAY_S >= header.duration_s
    if day and moment.days:
        dated = [(each - day).days * DAY_S + moment.clock_s - start_s for each in moment.days]
        nearest_s = min(dated, key=lambda each: abs(each - header.duration_s / 2))
        if moment.is_stamp or 0 <= nearest_s <= header.duration_s:
            return nearest_s
        # A column of dates often gives the day on which the recording began.
        if not (comes_once and day in moment.days):
            raise InputError(
                f"{entry.where}: that time on {moment.days[0]} is not in {entry.file}, which "
                f"starts on {day} and lasts {header.duration_s:.10g} s. Correct the date, or "
                "ignore its column with --columns (data.columns)."
            )
    if not comes_once:
        raise InputError(f"{entry.where}: that time comes twice in {entry.file}. Add the date.")
    return since_s
