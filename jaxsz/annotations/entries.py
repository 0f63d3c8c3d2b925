"""One seizure of a user's table, and its place in the recording."""

from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Protocol

from jaxsz.annotations.events import DAY_S, seconds_until
from jaxsz.annotations.row_times import Samples
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.errors import InputError

Moment = float | time | datetime | Samples
"""Seconds from the start of the recording, a time of day, a date and time, or a sample."""

_BRIEFEST_S = 0.1
# Beyond this many lengths of the recording, a wrong unit is likelier than a file that was cut.
_FAR_PAST = 5


class Timing(Protocol):
    """What a signal file's header says of when and how fast it was recorded."""

    @property
    def start(self) -> datetime | None: ...
    @property
    def start_time(self) -> time | None: ...
    @property
    def duration_s(self) -> float: ...
    @property
    def rates_hz(self) -> tuple[float, ...]: ...


@dataclass(frozen=True)
class Check:
    """A redundant onset, offset or duration of a row, which must agree with the one in use."""

    role: str
    value: Moment
    tolerance_s: float
    complaint: str
    could_be_clock: bool = False

    def holds(self, seconds: float, onset_s: float, offset_s: float) -> bool:
        """Whether `seconds`, which `value` stands for, agrees with a seizure."""
        expected = {"onset": onset_s, "offset": offset_s, "duration": offset_s - onset_s}
        return abs(seconds - expected[self.role]) <= self.tolerance_s + 1e-6


@dataclass(frozen=True)
class Entry:
    """One seizure. Without an onset, it only lists a file."""

    where: str
    file: str
    patient: str
    split: str | None
    onset: Moment | None = None
    offset: Moment | None = None
    duration_s: float | Samples | None = None
    type: str = UNTYPED
    onset_has_colons: bool = False
    """Whether the onset is `hh:mm:ss` that could count from the start or be a time of day."""
    checks: tuple[Check, ...] = ()
    dates: tuple[date, ...] = ()
    """The days that the row's date could mean."""
    end_dates: tuple[date, ...] = ()
    stated_start: time | None = None
    """When the recording starts, if the table says."""
    presumes_elapsed: bool = True
    """If `hh:mm:ss` fits both as elapsed time and as a time of day: True warns, False refuses."""
    remedy: str = "Call the columns onset_clock and offset_clock for times of day."

    def place(self, header: Timing | None) -> tuple[Seizure, list[str]]:
        """The seizure in seconds from the start of its recording, and any warnings."""
        entry, doubts = self._settled(header) if header and self.onset_has_colons else (self, [])
        onset_s, offset_s = entry._span(header)
        is_number = isinstance(self.onset, float) and not self.onset_has_colons
        if header and is_number and onset_s > _FAR_PAST * header.duration_s:
            raise InputError(
                f"{self.where}: the onset, {onset_s:.10g} s, is far past the end of {self.file} "
                f"({header.duration_s:.10g} s). If the times are in ms or samples, say so in "
                "their headings or with --columns (data.columns)."
            )
        for check in self.checks:
            readings = [check.value]
            if check.could_be_clock and header and header.start_time:
                readings.append(_as_clock(check.value))
            if not any(check.holds(self._seconds(r, header), onset_s, offset_s) for r in readings):
                raise InputError(check.complaint)
        if 0 < offset_s - onset_s < _BRIEFEST_S:
            doubts.append(
                f"{self.where}: the seizure lasts only {offset_s - onset_s:.2g} s. A spreadsheet "
                "may have turned hh:mm:ss into days; write seconds."
            )
        return Seizure(onset_s, offset_s, self.type), doubts

    def dated(self) -> tuple[datetime, datetime]:
        """The onset and offset as dates and times, for EPILEPSIAE, whose tables name no files."""
        onset, offset = self.onset, self.offset
        if isinstance(onset, datetime) and isinstance(self.duration_s, float):
            offset = onset + timedelta(seconds=self.duration_s)
        if not isinstance(onset, datetime) or not isinstance(offset, datetime):
            raise InputError(f"{self.where}: write the times as YYYY-MM-DD hh:mm:ss.")
        for check in self.checks:
            value = check.value
            seconds = (value - onset).total_seconds() if isinstance(value, datetime) else value
            if not isinstance(value, datetime) and check.role != "duration":
                continue  # It counts from the start of a file that the row does not name.
            length_s = (offset - onset).total_seconds()
            if isinstance(seconds, float) and not check.holds(seconds, 0, length_s):
                raise InputError(check.complaint)
        return onset, offset

    def fits_only_as_clock(self, header: Timing) -> bool:
        """Whether the onset lies in the recording as a time of day, and not from the start."""
        if not self.onset_has_colons or header.start_time is None:
            return False
        as_clock_s = seconds_until(_as_clock(self.onset), header.start_time)
        return as_clock_s < header.duration_s <= self._seconds(self.onset, header)

    def _span(self, header: Timing | None) -> tuple[float, float]:
        onset_s = self._seconds(self.onset, header, self.dates)
        if self.offset is None:
            return onset_s, round(onset_s + self._seconds(self.duration_s or 0.0, header), 6)
        if self.dates and not self.end_dates and isinstance(self.offset, time):
            assert header and header.start_time
            onset = datetime.combine(date(2000, 1, 1), header.start_time) + timedelta(0, onset_s)
            length_s = seconds_until(self.offset, onset.time())
            # An offset just before its onset is a mistake, so make the length negative, not 24 h.
            return onset_s, round(onset_s + length_s - DAY_S * (length_s > DAY_S / 2), 6)
        return onset_s, self._seconds(self.offset, header, self.end_dates)

    def _seconds(
        self, moment: Moment | None, header: Timing | None, days: tuple[date, ...] = ()
    ) -> float:
        if isinstance(moment, int | float):
            return moment
        if isinstance(moment, Samples) and header:
            if len(set(header.rates_hz)) != 1:
                raise InputError(
                    f"{self.where}: the times are in samples, but {self.file} has several rates. "
                    "Add a column 'sampling rate'."
                )
            return round(moment.count / header.rates_hz[0], 6)
        if isinstance(moment, datetime) and header and header.start:
            return (moment - header.start).total_seconds()
        if isinstance(moment, time) and header and header.start_time:
            return self._clock_seconds(moment, header, days)
        fault = "has no readable start" if header else "is missing"
        raise InputError(f"{self.where}: {self.file} {fault}, so {moment} cannot be placed in it.")

    def _clock_seconds(self, moment: time, header: Timing, days: tuple[date, ...]) -> float:
        assert header.start_time is not None
        stated = self.stated_start or header.start_time
        if 1 < seconds_until(stated, header.start_time) < DAY_S - 1:
            raise InputError(
                f"{self.where}: {self.file} starts at {stated} by the table, but at "
                f"{header.start_time} by its header. Correct one, or write seconds from the start."
            )
        seconds = seconds_until(moment, header.start_time)
        comes_once = seconds + DAY_S >= header.duration_s
        if days and header.start:
            since = ((datetime.combine(day, moment) - header.start).total_seconds() for day in days)
            if inside := [each for each in since if 0 <= each <= header.duration_s]:
                return inside[0]
            # The date is often that on which the recording began, also after midnight.
            if not (comes_once and header.start.date() in days):
                raise InputError(
                    f"{self.where}: {days[0]} {moment} is not in {self.file}, which starts at "
                    f"{header.start} and lasts {header.duration_s:.10g} s. Correct the date, or "
                    "ignore its column with --columns (data.columns)."
                )
        if comes_once:
            return seconds
        raise InputError(f"{self.where}: {moment} comes twice in {self.file}. Add the date.")

    def _settled(self, header: Timing) -> tuple["Entry", list[str]]:
        """Decides whether an `hh:mm:ss` onset is elapsed time or a time of day.

        Returns the entry with that reading, and any warnings. docs/seizure-tables.md has the rules.
        """
        onset_s = self._seconds(self.onset, header)
        start = self.stated_start or header.start_time
        if start is None or onset_s >= DAY_S:
            return self, []
        as_clock_s = seconds_until(_as_clock(self.onset), start)
        if as_clock_s >= header.duration_s:
            return self, []
        if self.dates or self.stated_start:
            offset = _as_clock(self.offset) if isinstance(self.offset, float) else self.offset
            clock = replace(self, onset=_as_clock(self.onset), offset=offset)
            if onset_s >= header.duration_s:
                return clock, []
            if start != time() or self.dates:
                as_clock_s = clock._span(header)[0]
            if as_clock_s == onset_s:
                return clock, []
        elif start == time():
            return self, []
        elif onset_s >= header.duration_s:
            raise InputError(
                f"{self.where}: the onset is past the end of {self.file}. {self.remedy}"
            )
        elif self.presumes_elapsed:
            return self, [
                f"{self.where}: the onset is read as {onset_s:.10g} s from the start; as a time of "
                f"day it would be {as_clock_s:.10g} s. {self.remedy}"
            ]
        raise InputError(
            f"{self.where}: the onset could be {onset_s:.10g} s from the start, or a time of day, "
            f"at {as_clock_s:.10g} s. {self.remedy}"
        )


def _as_clock(seconds: Moment | None) -> time:
    assert isinstance(seconds, float)
    return (datetime.min + timedelta(seconds=seconds % DAY_S)).time()
