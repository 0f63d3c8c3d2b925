"""EEG in BIDS layout, as SzCORE uses it (Dan et al. 2024)."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from jaxsz.annotations.bids_events import read_sidecar
from jaxsz.annotations.event_files import read_events
from jaxsz.annotations.events import Annotation, UnreadSeizures
from jaxsz.annotations.labels import PARTS
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.tables import filled, read_table
from jaxsz.annotations.text import quote, read_text
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError, unknown
from jaxsz.signals.channels import bids_table
from jaxsz.signals.eeg import SIGNAL_SUFFIXES, is_signal_file, read_annotations, read_header
from jaxsz.signals.vendor_files import bare

_OTHER_SIGNALS = re.compile(
    r"sub-.*_(ecg|ekg|emg|eog|eda|ppg|resp|acc|mov|motion|physio|stim)", re.IGNORECASE
)
_EVENTS = "_events.tsv"
_OF_EVENTS = re.compile(r"[_.](event|annot|seiz|label)[a-z]*(?!.*json$)(\.|$)", re.IGNORECASE)
_MISSING_EVENTS = ("seizure-free", "unlabelled")


class Bids(Reader):
    """`sub-<label>_..._eeg.edf` beside `..._events.tsv`. `participants.tsv` may give parts."""

    stem = r"sub-[^_]+(_.*)?_eeg"

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._parts = functools.cache(self._read_parts)
        self._events = functools.cache(self._find_events)

    @staticmethod
    def ignores(path: Path) -> bool:
        return bool(_OTHER_SIGNALS.fullmatch(bare(path).name))

    def patient(self, path: Path) -> str:
        label = _label(path)
        # CHB-MIT recorded one person as cases 01 and 21, and its conversions number them alike.
        if label.lstrip("0") == "21":
            with contextlib.suppress(InputError):
                about = " ".join(read_text(_top(path) / "dataset_description.json").lines)
                return label.replace("2", "0") if re.search("chb.?mit", about.lower()) else label
        return label

    def without_events(self) -> list[Path]:
        """The runs that have no `_events.tsv`, of their own or inherited."""
        return [path for path in filter(self.claims, self.folder.signals) if not self._events(path)]

    def annotation(self, path: Path) -> Annotation:
        if found := self._events(path):
            return read_events(found, self.mark_reader)
        name = _events_of(path).name
        if self.folder.missing_events != "seizure-free":
            raise InputError(f"{path} has no annotation file, {name}, so it is unlabelled.")
        if misnamed := self._misnamed.get(_run(path)):
            raise InputError(f"{misnamed} may hold the events of {path.name}. Save it as {name}.")
        return Annotation(())

    def annotated(self) -> Iterable[Path]:
        used = set(map(self._events, filter(self.claims, self.folder.signals)))
        events = (path for path in self.folder.files if path.name.endswith(_EVENTS))
        absent = (path for path in events if path not in used and path.parent.name == "eeg")
        return [p.with_name(re.sub(f"(_eeg)?{_EVENTS}$", "_eeg.edf", p.name)) for p in absent]

    def _find_events(self, path: Path) -> Path | None:
        return self.folder.find(_events_of(path)) or bids_table(path, "events.tsv")

    @functools.cached_property
    def _misnamed(self) -> dict[tuple[object, ...], Path]:
        """The files whose names suggest events, by their run."""
        return {_run(path): path for path in self.folder.files if _OF_EVENTS.search(path.name)}

    def split(self, path: Path) -> str | None:
        return self._parts(_top(path) / "participants.tsv").get(_label(path).lower())

    def _read_parts(self, path: Path) -> dict[str, str]:
        try:
            if not path.exists() or "split" not in "".join((text := read_text(path)).lines).lower():
                return {}
            rows = list(read_table(text, "participant_id").named("participant_id", "split"))
        except InputError as error:
            self.warnings.append(f"{error} The official parts are not known.")
            return {}
        parts = {}
        for where, subject, split in rows:
            if part := PARTS.get(split.lower()):
                parts[subject.lower().removeprefix("sub-")] = part
            elif filled(split):
                self.warnings.append(
                    f"{where}: {quote(split)} is not train, dev or eval; "
                    "the patient is in no official part."
                )
        return parts


def _label(path: Path) -> str:
    return path.stem.partition("_")[0][len("sub-") :]


def _top(path: Path) -> Path:
    """The folder of the dataset that holds a run."""
    subject = f"sub-{_label(path)}".lower()
    return next((p.parent for p in path.parents if p.name.lower() == subject), path.parent)


def _events_of(path: Path) -> Path:
    return path.with_name(bare(path).name[: -len("_eeg")] + _EVENTS)


def _run(path: Path) -> tuple[object, ...]:
    """Equal for the files of one run, whatever the case, order and leading zeros of entities."""
    entities = re.findall(r"([a-z]+)-0*([a-z0-9]+)", bare(path).name.lower())
    return tuple(sorted(entities))


def require_missing_events(runs: Sequence[Path], setting: str | None) -> None:
    """Refuses BIDS `runs` without an `_events.tsv`, unless `setting` says what they are."""
    if setting and setting not in _MISSING_EVENTS:
        raise unknown("--missing-events (data.missing_events)", setting, _MISSING_EVENTS)
    if runs and not setting:
        raise InputError(
            f"{len(runs)} BIDS run(s) have no _events.tsv, such as {runs[0]}. Some datasets leave "
            "it out where there is no seizure, and others where nobody has looked. Say which: "
            "--missing-events seizure-free, or --missing-events unlabelled to skip them "
            "(data.missing_events)."
        )


@functools.lru_cache(maxsize=1)
def is_marked_in_rows(folder: Folder) -> bool:
    """Whether to read a BIDS dataset's seizures from its `_events.tsv` rows or from its notes.

    The result is False, for the notes, if only they mark seizures, or if the first recording with a
    seizure in its rows has one in its notes too.
    """
    if folder.table or not any(path.name.lower().endswith(_EVENTS) for path in folder.files):
        return False
    rows = Bids(replace(folder, seizure_text=None))
    rows.mark_reader = reader = MarkReader(folder.seizure_text, folder.marks)
    signals = list(filter(Bids.claims, folder.signals))
    first = next((path for path in signals if _has_seizures(rows.annotation, path)), None)

    def notes(path: Path) -> Annotation:
        return reader.seizures(read_annotations(path), "")

    return not any(_has_seizures(notes, path) for path in ([first] if first else signals))


def _has_seizures(read: Callable[[Path], Annotation], path: Path) -> bool:
    try:
        return bool(read(path).seizures)
    except InputError as error:
        return isinstance(error, UnreadSeizures)


def duration_beside(events: Path) -> float | None:
    """The seconds in the recording beside an annotation file, or else those of its `_eeg.json`."""
    name = re.sub(r"(_eeg)?(_events)?$", "", events.stem, flags=re.IGNORECASE)
    for stem, suffix in product((f"{name}_eeg", name), SIGNAL_SUFFIXES):
        path = events.with_name(stem + suffix)
        if path.is_file() and is_signal_file(path):
            with contextlib.suppress(InputError):
                return read_header(path).duration_s
    with contextlib.suppress(ValueError):
        stated = read_sidecar(events.parent, f"{name}_eeg").get("RecordingDuration")
        if 0 < (duration_s := float(str(stated))) < math.inf:
            return duration_s
    return None
