"""The EPILEPSIAE database (Ihle et al. 2012): blocks of signal, and seizures in absolute time."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import cached_property
from pathlib import Path

from jaxsz.annotations.events import DAY_S, Annotation, annotate
from jaxsz.annotations.labels import seizure_code
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.seizure_table import Entry, SeizureTable, open_seizure_table
from jaxsz.annotations.tables import is_workbook
from jaxsz.annotations.text import Text, quote, read_text, timestamp
from jaxsz.annotations.times import Time
from jaxsz.corpora.placing import place
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_header

_PATIENT_FOLDER = re.compile(r"pat_(\d+)", re.IGNORECASE)
_LIST_NAME = re.compile(r"seizure[_ -]?list", re.IGNORECASE)
_LIST_ROW = re.compile(r"([\d/-]+[ T]\S+) ([\d/-]+[ T]\S+)( \d+ \d+)?")
_SQL_SEIZURE = re.compile(r'insert\s+into\s+(\w+\.)?["`]?seizure["`]?[\s(]', re.IGNORECASE)
_SQL_INSERT = re.compile(r"[^(]*?(?:\(([^()]*)\)\s*)?values\s*\((.*)\)\s*;?", re.IGNORECASE)
_SQL_COLUMNS = (
    *("id", "recording", "block", "eeg_onset", "clin_onset", "first_eeg_change"),
    *("first_clin_sign", "eeg_offset", "clin_offset", "pattern", "classification", "vigilance"),
    *("focus", "commentary"),
)


@dataclass(frozen=True)
class _Event:
    where: str
    onset: datetime | None
    offset: datetime | None
    type: str = UNTYPED
    warning: str | None = None


class Epilepsiae(Reader):
    """`.head` and `.data` below `pat_<id>`, with the patient's SQL dump, seizure list or table."""

    takes_table = True

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._events: dict[str, list[_Event]] = {}
        self._placed: set[_Event] = set()
        self._sources = sorted(
            filter(_is_source, {*folder.files, *_files_above(folder.root)}),
            key=lambda path: (path.suffix.lower() != ".sql", path),
        )

    @classmethod
    def claims(cls, path: Path) -> bool:
        in_place = _folder_patient(path) or path.with_suffix(".head").exists()
        return path.suffix.lower() == ".data" and bool(in_place)

    def annotated(self) -> Iterable[Path]:
        return [path.with_suffix(".data") for path in self.folder.files if path.suffix == ".head"]

    def patient(self, path: Path) -> str:
        if patient := _folder_patient(path):
            return patient
        for line in read_text(path.with_suffix(".head")).lines:
            key, _, value = line.partition("=")
            if key.strip().lower() == "pat_id" and value.strip():
                return value.strip()
        raise InputError(f"{path} names no patient. Put it below a folder called pat_<id>.")

    def annotation(self, path: Path) -> Annotation:
        patient = self.patient(path)
        if patient not in self._events:
            self._events[patient] = self._read_events(patient)
        header = read_header(path)
        if header.start is None:
            raise InputError(
                f"{path} has no readable start_ts, so seizures cannot be placed in it."
            )
        end = header.start + timedelta(seconds=header.duration_s)
        rows, warnings = [], []
        for event in self._events[patient]:
            known = [moment for moment in (event.onset, event.offset) if moment]
            if known and (max(known) <= header.start or min(known) >= end):
                continue
            if event.onset is None or event.offset is None:
                raise InputError(
                    f"{event.where}: a seizure that may be in {path.name} lacks its onset or "
                    "its offset. Give both in a table (--table, data.table)."
                )
            onset_s, offset_s = ((moment - header.start).total_seconds() for moment in known)
            if onset_s < 0 or offset_s > header.duration_s:
                warnings.append(
                    f"{event.where}: the seizure crosses the edge of a block; "
                    "its part in each block counts as one seizure."
                )
            warnings += filter(None, [event.warning])
            seizure = Seizure(max(onset_s, 0.0), min(offset_s, header.duration_s), event.type)
            rows.append((event.where, seizure))
            self._placed.add(event)
        return annotate(rows).warn(*warnings)

    def leftovers(self) -> Iterable[str]:
        for events in self._events.values():
            for event in events:
                if event not in self._placed:
                    yield f"{event.where}: the seizure lies in no usable block; left out."

    def _read_events(self, patient: str) -> list[_Event]:
        table = self.folder.table
        if table and (table.suffix.lower() in (".csv", ".tsv") or is_workbook(table)):
            return self._read_table(table, patient)
        for source in [table] if table else self._sources:
            if self._is_about(source, patient):
                parse = _read_sql if source.suffix.lower() == ".sql" else _read_list
                events = list(parse(read_text(source)))
                if not events:
                    raise InputError(f"{source} lists no seizure, yet every patient has some.")
                return events
        raise InputError(
            f"Patient {patient} has no annotation file. Put pat_{patient}_*.sql or seizure_list in "
            f"the folder pat_{patient}, or name a table (--table, data.table)."
        )

    def _is_about(self, source: Path, patient: str) -> bool:
        if owner := _folder_patient(source):
            return owner == patient
        if numbers := re.findall(r"\d+", source.name):
            return _same_patient(numbers[0], patient)
        return self._has_one_patient()

    def _has_one_patient(self) -> bool:
        return len({self.patient(path) for path in self.folder.signals if self.claims(path)}) == 1

    @cached_property
    def _table(self) -> SeizureTable:
        assert self.folder.table is not None
        required = ["onset"] + ([] if self._has_one_patient() else ["patient"])
        table = open_seizure_table(self.folder.table, self.folder.columns, required)
        self.warnings += table.warnings
        self.columns = table.columns
        return table

    def _read_table(self, path: Path, patient: str) -> list[_Event]:
        has_patients = any(column.role == "patient" for column in self._table.columns)
        own = []
        for entry in self._table.entries:
            number = re.search(r"\d+", entry.patient)
            if has_patients and number is None:
                raise InputError(f"{entry.where}: write the patient as in pat_12302 or FR_123.")
            if number is None or _same_patient(number[0], patient):
                own.append(entry)
        if not own:
            raise InputError(f"{path} has no row for patient {patient}.")
        return [_dated(entry) for entry in own if entry.times or entry.objection]


def _dated(entry: Entry) -> _Event:
    """The seizure of a table's row, which names no block and so must give dates."""
    if entry.objection:
        raise InputError(entry.objection)
    # Other times count from the start of a block.
    times = [each for each in entry.times if len(each.days) == 1 or each.column.role == "duration"]
    if times[:2] != list(entry.times[:2]):
        raise InputError(f"{entry.where}: write the times as YYYY-MM-DD hh:mm:ss.")
    day = times[0].days[0]
    from_midnight = (
        Time(t.column, (t.days[0] - day).days * DAY_S + (t.clock_s or 0)) if t.days else t
        for t in times
    )
    seizure = place(replace(entry, times=tuple(from_midnight)), None)
    midnight = datetime.combine(day, time())
    onset, offset = (midnight + timedelta(seconds=s) for s in (seizure.onset_s, seizure.offset_s))
    return _Event(entry.where, onset, offset, seizure_code(entry.type) or entry.type.upper())


def _same_patient(number: str, patient: str) -> bool:
    """The portal's FR_123 is the folder pat_12302."""
    return patient in (number, f"{number}02")


def _folder_patient(path: Path) -> str | None:
    matches = (_PATIENT_FOLDER.fullmatch(parent.name) for parent in path.parents)
    return next((match[1] for match in matches if match), None)


def _is_source(path: Path) -> bool:
    is_dump = path.suffix.lower() == ".sql" and _PATIENT_FOLDER.match(path.name)
    return bool(is_dump or _LIST_NAME.search(path.name)) and not path.name.startswith(".")


def _files_above(root: Path) -> Iterator[Path]:
    """If `root` is a patient's folder or lies in one, the files above it, up to the package."""
    for folder in (root, *root.parents):
        if not _folder_patient(folder / "file"):
            return
        with contextlib.suppress(OSError):
            yield from (path for path in folder.parent.iterdir() if path.is_file())


def _read_list(text: Text) -> Iterator[_Event]:
    """Reads the portal's seizure list. A row has an onset, an offset and two unused numbers."""
    for index, line in enumerate(text.lines):
        line, where = " ".join(line.split()), text.where(index)
        if line.startswith("#") or not re.search(r"\d:\d\d|^\d", line):
            continue
        row = _LIST_ROW.fullmatch(line)
        if row is None:
            raise InputError(f"{where}: expected onset and offset as YYYY-MM-DD hh:mm:ss.")
        yield _Event(where, timestamp(row[1], where), timestamp(row[2], where))


def _read_sql(text: Text) -> Iterator[_Event]:
    for index, line in enumerate(text.lines):
        if not _SQL_SEIZURE.match(line.lstrip()):
            continue
        where = text.where(index)
        row = _sql_row(" ".join(line.split()), where)
        times = [row.get(f"eeg_{edge}") or row.get(f"clin_{edge}") for edge in ("onset", "offset")]
        onset, offset = (timestamp(value, where) if value else None for value in times)
        warning = None
        if not (row.get("eeg_onset") and row.get("eeg_offset")):
            warning = f"{where}: the seizure lacks an EEG onset or offset; took the clinical one."
        yield _Event(
            where, onset, offset, row.get("classification", "").upper() or UNTYPED, warning
        )


def _sql_row(statement: str, where: str) -> dict[str, str]:
    """The values of an INSERT by column, with "" for NULL."""
    insert = _SQL_INSERT.fullmatch(statement)
    names, rest = (insert[1], insert[2]) if insert else (None, "")
    columns = [name.strip(' "`').lower() for name in names.split(",")] if names else _SQL_COLUMNS
    values: list[str] = []
    with contextlib.suppress(csv.Error):
        (cells,) = csv.reader([rest], quotechar="'", skipinitialspace=True)
        values = ["" if cell.strip().upper() == "NULL" else cell.strip() for cell in cells]
    if len(values) != len(columns) or "eeg_onset" not in columns:
        raise InputError(
            f"{where}: expected one seizure on one line, with a value for each of its "
            f"{len(columns)} columns, eeg_onset among them; found {quote(statement)}."
        )
    return dict(zip(columns, values, strict=True))
