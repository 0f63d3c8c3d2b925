"""The Siena Scalp EEG Database (Detti et al. 2020), whose lists give times of day."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import time
from pathlib import Path

from jaxsz.annotations.events import Annotation, annotate, seconds_until
from jaxsz.annotations.seizure import Seizure
from jaxsz.annotations.tables import filled, read_table
from jaxsz.annotations.text import quote, read_text
from jaxsz.corpora.reader import Reader
from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_header

_STEM = re.compile(r"PN\d\d-\d\d?(\.\d\d?){0,9}", re.IGNORECASE)
# The lists mix dots and colons, and one has a space inside the hour.
_CLOCK = re.compile(
    r"(?<![\d.:])(\d ?\d|\d)[.:]([0-5]\d)[.:]([0-5]\d)(?![.:,]?\d)([^\d;]*)", re.ASCII
)
# This end lies half an hour after its recording. SzCORE corrects it in the same way.
_CORRECTED_ENDS = {("PN00-3", time(19, 29, 29)): time(18, 29, 29)}

_Line = tuple[str, str]
"""A line's location for messages, and the text after its colon."""


@dataclass
class _Listing:
    """What a list says about one file."""

    where: str
    starts: list[_Line] = field(default_factory=list)
    seizures: list[dict[str, list[_Line]]] = field(default_factory=list)


class Siena(Reader):
    """`PNxx-k.edf` beside `Seizures-list-PNxx.txt`, with types in `subject_info.csv`."""

    @staticmethod
    def claims(path: Path) -> bool:
        return bool(_STEM.fullmatch(path.stem))

    def patient(self, path: Path) -> str:
        return path.stem.partition("-")[0].upper()

    def annotation(self, path: Path) -> Annotation:
        source = self._list(path)
        if source is None:
            raise InputError(
                f"{path} has no annotation file. "
                f"Put Seizures-list-{self.patient(path)}.txt beside it."
            )
        listing = _read_list(source).get(path.stem.upper())
        if listing is None or not listing.seizures:
            raise InputError(f"{source} lists no seizure in {path.name}, yet every file has one.")
        annotation = _anchor(listing, path)
        if seizure_type := self._type(path):
            seizures = tuple(replace(seizure, type=seizure_type) for seizure in annotation.seizures)
            return replace(annotation, seizures=seizures)
        return annotation

    def annotated(self) -> Iterable[Path]:
        present = {path.stem.upper() for path in self.folder.signals}
        for source in set(filter(None, map(self._list, self.folder.signals))):
            try:
                absent = set(_read_list(source)) - present
            except InputError:
                continue  # Each recording of the patient reports it.
            yield from (source.parent / f"{stem}.edf" for stem in absent)

    def _list(self, path: Path) -> Path | None:
        return self.folder.find_near(path, f"Seizures-list-{self.patient(path)}.txt")

    def _type(self, path: Path) -> str | None:
        source = self.folder.find_near(path, "subject_info.csv")
        try:
            if source is None:
                raise InputError("There is no subject_info.csv above the patients' folders.")
            headings = "patient_id", "seizure"
            rows = read_table(read_text(source), *headings).named(*headings)
            own = (kind for _, name, kind in rows if name.upper() == self.patient(path))
            types = {kind.upper() for kind in own if filled(kind)}
            if len(types) != 1:
                raise InputError(f"{source} does not give {self.patient(path)} one seizure type.")
        except InputError as error:
            self.warnings.append(f"{error} The seizures are left without a type.")
            return None
        return types.pop()


def _read_list(path: Path) -> dict[str, _Listing]:
    """Reads a patient's seizure list into one listing for each file.

    A file's name and start time apply until the next name, because not every seizure repeats them.
    """
    listings: dict[str, _Listing] = {}
    listing: _Listing | None = None
    seizure: dict[str, list[_Line]] | None = None
    unanswered = None
    for where, key, value in read_text(path).entries():
        edge = re.fullmatch(r"(?:seizure )?(start|end) time", key)
        if key == "file name":
            listing = listings.setdefault(_stem(value, where), _Listing(where))
            seizure = None
        elif re.match(r"seizure n?\W*\d", key):
            if unanswered:
                break
            seizure, unanswered = None, where
        elif listing and key == "registration start time":
            listing.starts.append((where, value))
        elif listing and edge:
            if seizure is None or seizure["end"]:
                seizure = {"start": [], "end": []}
                listing.seizures.append(seizure)
            seizure[edge[1]].append((where, value))
            unanswered = None
        elif edge:
            raise InputError(f"{where}: a seizure stands before any 'File name:' line.")
    if unanswered:
        raise InputError(f"{unanswered}: the seizure has no times. Download the list again.")
    if not listings:
        raise InputError(f"{path} has no 'File name:' line. Download the list again.")
    return listings


def _stem(name: str, where: str) -> str:
    """Mends the lists' `PNO6-1.edf` (a letter O), `PN01.edf` and `PN11-.edf`."""
    stem = name.upper().replace(" ", "").removesuffix(".EDF").replace("O", "0").rstrip("-")
    stem = stem if "-" in stem else f"{stem}-1"
    if not _STEM.fullmatch(stem):
        raise InputError(f"{where}: {quote(name)} is not a file name like PN00-1.edf.")
    return stem


def _choose(lines: list[_Line]) -> tuple[time, list[str]]:
    """The time marked as electric, or else the first; and a warning if there are several."""
    found = [match for _, value in lines for match in _CLOCK.finditer(value)]
    where, value = lines[0][0], "; ".join(value for _, value in lines)
    match = min(found, key=lambda match: "electric" not in match[4].lower(), default=None)
    if match is None or (hour := int(match[1].replace(" ", ""))) > 23:
        raise InputError(f"{where}: {quote(value)} is not a time of day. Write hh.mm.ss.")
    chosen = time(hour, int(match[2]), int(match[3]))
    several = len({match.group(1, 2, 3) for match in found}) > 1
    return chosen, [f"{where}: {quote(value)} gives several times; took {chosen}."] * several


def _listed_start(listing: _Listing) -> time:
    if not listing.starts:
        raise InputError(f"{listing.where}: the file has no 'Registration start time:' line.")
    return _choose(listing.starts)[0]


def _place(listing: _Listing, stem: str, start: time) -> Annotation:
    rows, warnings = [], []
    for seizure in listing.seizures:
        where = (seizure["start"] or seizure["end"])[0][0]
        if not (seizure["start"] and seizure["end"]):
            raise InputError(f"{where}: the seizure needs both a start time and an end time.")
        (onset, onset_doubts), (end, end_doubts) = map(_choose, (seizure["start"], seizure["end"]))
        warnings += onset_doubts + end_doubts
        if corrected := _CORRECTED_ENDS.get((stem, end)):
            warnings.append(f"{where}: the end {end} is a known typo; took {corrected}.")
        rows.append(
            (where, Seizure(seconds_until(onset, start), seconds_until(corrected or end, start)))
        )
    return annotate(rows).warn(*warnings)


def _anchor(listing: _Listing, path: Path) -> Annotation:
    """Places the seizures by the header's start time, which is right where the list differs.

    The list's start time is used if the header's is unreadable, or has been anonymised: it is
    00:00:00, or the seizures would lie outside the recording.
    """
    stem = path.stem.upper()
    try:
        header = read_header(path)
    except InputError:
        return _place(listing, stem, _listed_start(listing))  # To count the seizures that are lost.
    if header.start_time not in (None, time()) and not listing.starts:
        return _place(listing, stem, header.start_time)
    listed = _listed_start(listing)
    if header.start_time in (None, listed):
        return _place(listing, stem, listed)
    onsets = [_choose(seizure["start"])[0] for seizure in listing.seizures if seizure["start"]]
    fits = all(seconds_until(onset, header.start_time) < header.duration_s for onset in onsets)
    start = header.start_time if fits and header.start_time != time() else listed
    return _place(listing, stem, start).warn(
        f"{listing.where}: {path.name} starts at {listed} in the list and at "
        f"{header.start_time} in its header; counted from {start}."
    )
