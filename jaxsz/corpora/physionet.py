"""CHB-MIT (Shoeb 2009) and Siena (Detti et al. 2020), which have a text list for each patient."""

import contextlib
import re
from abc import abstractmethod
from collections.abc import Iterable
from datetime import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jaxsz.annotations.events import Annotation, annotate, seconds_until
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.tables import filled, read_table
from jaxsz.annotations.text import Notation, quote, read_text
from jaxsz.corpora.placing import true_start
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_header

_EDGE = re.compile(r"(?:seizure ?\d* ?)?(start|end) time")
_LISTS_ONLY_SEIZURES = "chb24"
# Siena's lists mix dots and colons, and one has a space inside the hour.
_CLOCK = re.compile(
    r"(?<![\d.:])(\d ?\d|\d)[.:]([0-5]\d)[.:]([0-5]\d)(?![.:,]?\d)([^\d;]*)", re.ASCII
)
# This end lies half an hour after its recording. SzCORE corrects it in the same way.
_CORRECTED_ENDS = {("PN00-3", time(19, 29, 29)): time(18, 29, 29)}


class _Line(NamedTuple):
    """A line `key: value`. The key of a seizure's time is `start` or `end`."""

    where: str
    key: str
    value: str


class _Listed(Reader):
    """A corpus whose lists have a line `File name:` above the lines about each recording."""

    list_name: str
    """The name of a list, with `{}` for its patient."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._blocks = cache(self._read_blocks)

    def annotation(self, path: Path) -> Annotation:
        if not (source := self._list(path)):
            name = self.list_name.format(self.patient(path))
            raise InputError(f"{path} has no annotation file. Put {name} beside it.")
        blocks = {stem.lower(): lines for stem, lines in self._blocks(source).items()}
        return self._read(path, source, blocks.get(path.stem.lower(), []))

    def annotated(self) -> Iterable[Path]:
        present = {path.stem.lower() for path in self.folder.signals}
        for source in set(filter(None, map(self._list, self.folder.signals))):
            with contextlib.suppress(InputError):  # Each recording of the patient reports it.
                absent = [stem for stem in self._blocks(source) if stem.lower() not in present]
                yield from (source.parent / f"{stem}.edf" for stem in absent)

    @abstractmethod
    def _read(self, path: Path, source: Path, lines: list[_Line]) -> Annotation:
        """The seizures in the `lines` that the list `source` has about a recording."""

    def _stem(self, line: _Line) -> str:
        """The recording that a line `File name:` means, without its extension."""
        return line.value.lower().removesuffix(".edf")

    def _list(self, path: Path) -> Path | None:
        return self.folder.find_near(path, self.list_name.format(self.patient(path)))

    def _read_blocks(self, source: Path) -> dict[str, list[_Line]]:
        text = read_text(source)
        blocks: dict[str, list[_Line]] = {}
        block = awaited = None
        for index, written in enumerate(text.lines):
            key, _, value = " ".join(written.split()).partition(":")
            edge = _EDGE.fullmatch(key := key.strip().lower())
            line = _Line(text.where(index), edge[1] if edge else key, value.strip())
            if key == "file name":
                block = blocks.setdefault(self._stem(line), [])
            elif edge and block is None:
                raise InputError(f"{line.where}: a seizure stands before any 'File name:' line.")
            elif edge:
                awaited = None
            elif re.match(r"seizure n?\W*\d", key):  # A heading such as `Seizure n 2`.
                if awaited:
                    break
                awaited = line
            if block is not None:
                block.append(line)
        if awaited:
            raise InputError(f"{awaited.where}: the seizure has no times. Download the list again.")
        if not blocks:
            raise InputError(f"{source} has no 'File name:' line. Download it again.")
        return blocks


class ChbMit(_Listed):
    """`chbNN_MM.edf` with the seizures of each case in `chbNN-summary.txt`."""

    stem = r"chb\d\d[a-z]?_\d+\+?"
    list_name = "{}-summary.txt"

    def patient(self, path: Path) -> str:
        return path.stem[: len("chb00")].lower()

    def _read(self, path: Path, source: Path, lines: list[_Line]) -> Annotation:
        if not lines and self.patient(path) == _LISTS_ONLY_SEIZURES:
            return Annotation(()).warn(
                f"{source} lists only files with seizures; the others are read as free of seizures."
            )
        if not lines:
            raise InputError(f"{source} does not list {path.name}, so its seizures are unknown.")
        # One summary misnumbers its seizures, so starts and ends are paired by position.
        starts, ends = ([each for each in lines if each.key == key] for key in ("start", "end"))
        declared = [each.value for each in lines if each.key == "number of seizures in file"]
        if declared != [str(len(starts))] or len(starts) != len(ends):
            raise InputError(
                f"{lines[0].where}: the number of seizures in {path.name} is "
                f"{' and '.join(declared) or 'not given'}, with {len(starts)} start and "
                f"{len(ends)} end times. Download the summary again."
            )
        seconds = {line: Notation().seconds(line.value, line.where) for line in starts + ends}
        pairs = zip(starts, ends, strict=True)
        return annotate((a.where, Seizure(seconds[a], seconds[b])) for a, b in pairs)


class Siena(_Listed):
    """`PNxx-k.edf` beside `Seizures-list-PNxx.txt`, with types in `subject_info.csv`."""

    stem = r"PN\d\d-\d\d?(\.\d\d?){0,9}"
    list_name = "Seizures-list-{}.txt"

    def patient(self, path: Path) -> str:
        return path.stem.partition("-")[0].upper()

    def _stem(self, line: _Line) -> str:
        """Mends the lists' `PNO6-1.edf` (a letter O), `PN01.edf` and `PN11-.edf`."""
        stem = super()._stem(line).upper().replace(" ", "").replace("O", "0").rstrip("-")
        stem = stem if "-" in stem else f"{stem}-1"
        if not re.fullmatch(self.stem, stem):
            raise InputError(f"{line.where}: {quote(line.value)} is not a file name like PN00-1.")
        return stem

    def _read(self, path: Path, source: Path, lines: list[_Line]) -> Annotation:
        warnings: list[str] = []
        clocks, starts = [], []
        for line in [*(each for each in lines if each.key in ("start", "end")), None]:
            if line and line.key == "start":
                starts.append(line)
            elif line and starts:
                onset, end = _time_of_day(starts, warnings), _time_of_day([line], warnings)
                if corrected := _CORRECTED_ENDS.get((path.stem.upper(), end)):
                    warnings.append(f"{line.where}: {end} is a known typo; took {corrected}.")
                clocks.append((starts[0].where, onset, corrected or end))
                starts = []
            elif line or starts:
                where = (line or starts[0]).where
                raise InputError(f"{where}: the seizure needs both a start time and an end time.")
        if not clocks:
            raise InputError(f"{source} lists no seizure in {path.name}, yet every file has one.")
        start, kind = _start(path, lines, [each[1] for each in clocks], warnings), self._type(path)
        return annotate(
            (where, Seizure(seconds_until(onset, start), seconds_until(end, start), kind))
            for where, onset, end in clocks
        ).warn(*warnings)

    def _type(self, path: Path) -> str:
        try:
            if not (source := self.folder.find_near(path, "subject_info.csv")):
                raise InputError("There is no subject_info.csv above the patients' folders.")
            headings = "patient_id", "seizure"
            rows = read_table(read_text(source), *headings).named(*headings)
            own = (kind for _, name, kind in rows if name.upper() == self.patient(path))
            if len(types := {kind.upper() for kind in own if filled(kind)}) != 1:
                raise InputError(f"{source} does not give {self.patient(path)} one seizure type.")
        except InputError as error:
            self.warnings.append(f"{error} The seizures are left without a type.")
            return UNTYPED
        return types.pop()


def _time_of_day(lines: list[_Line], warnings: list[str]) -> time:
    """The time marked as electric, or else the first. Adds a warning if there are several."""
    where, value = lines[0].where, "; ".join(line.value for line in lines)
    found = list(_CLOCK.finditer(value))
    match = min(found, key=lambda match: "electric" not in match[4].lower(), default=None)
    if match is None or (hour := int(match[1].replace(" ", ""))) > 23:
        raise InputError(f"{where}: {quote(value)} is not a time of day. Write hh.mm.ss.")
    chosen = time(hour, int(match[2]), int(match[3]))
    if len({match.group(1, 2, 3) for match in found}) > 1:
        warnings.append(f"{where}: {quote(value)} gives several times; took {chosen}.")
    return chosen


def _start(path: Path, lines: list[_Line], onsets: list[time], warnings: list[str]) -> time:
    """When a recording starts by its header, which is right where the list differs.

    The list's time is used if the header's is unreadable, or has been anonymised: it is 00:00:00,
    or the seizures would lie outside the recording.
    """
    stated = [line for line in lines if line.key == "registration start time"]
    start = listed = _time_of_day(stated, []) if stated else None
    with contextlib.suppress(InputError):  # The list still tells how many seizures are lost.
        header = read_header(path)
        if (own := header.start_time) and own != listed:
            fits = all(seconds_until(onset, own) < header.duration_s for onset in onsets)
            start = own if fits and true_start(header) else listed
            warnings += [
                f"{line.where}: {path.name} starts at {listed} in the list and at {own} in its "
                f"header; counted from {start}."
                for line in stated[:1]
            ]
    if start is None:
        raise InputError(f"{lines[0].where}: the file has no 'Registration start time:' line.")
    return start
