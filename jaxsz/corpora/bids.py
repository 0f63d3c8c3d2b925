"""EEG in BIDS layout, as SzCORE uses it (Dan et al. 2024)."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

from jaxsz.annotations.event_files import read_events
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.labels import PARTS
from jaxsz.annotations.marks import UnreadMarks
from jaxsz.annotations.seizure_text import MarkReader
from jaxsz.annotations.sidecars import read_sidecar
from jaxsz.annotations.tables import has_columns, read_table
from jaxsz.annotations.text import quote, read_text
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.eeg import SIGNAL_SUFFIXES, is_signal_file, read_annotations, read_header
from jaxsz.signals.vendor_files import bare

_STEM = re.compile(r"sub-([^_]+)(_.*)?_eeg", re.IGNORECASE)
_OTHER_SIGNALS = re.compile(
    r"sub-.*_(ecg|ekg|emg|eog|eda|ppg|resp|acc|mov|motion|physio|stim)", re.IGNORECASE
)
_EVENTS = "_events.tsv"
_PARTICIPANTS = {"subject": ("participant_id",), "split": ("split",)}


class Bids(Reader):
    """`sub-<label>_..._eeg.edf` beside `..._events.tsv`. `participants.tsv` may give parts."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._parts: dict[Path, dict[str, str]] = {}

    @staticmethod
    def claims(path: Path) -> bool:
        return bool(_STEM.fullmatch(bare(path).name))

    @staticmethod
    def ignores(path: Path) -> bool:
        return bool(_OTHER_SIGNALS.fullmatch(bare(path).name))

    def patient(self, path: Path) -> str:
        return path.stem.partition("_")[0][len("sub-") :]

    def annotation(self, path: Path) -> Annotation:
        name = bare(path).name[: -len("_eeg")] + _EVENTS
        events = self.folder.find(path.with_name(name))
        if events is None:
            raise InputError(
                f"{path} has no annotation file. Put {name} beside it, "
                "with one bckg row if there is no seizure."
            )
        annotation = read_events(events, self.mark_reader)
        if self.folder.seizure_text and not annotation.seizures and self.folder.find(path):
            notes = MarkReader(self.folder.seizure_text, self.folder.marks)
            if rows := notes.seizures(read_annotations(path), str(path))[0]:
                raise UnreadMarks(
                    f"{rows[0][0]} marks a seizure, but {events.name} has none. Add it there.",
                    len(rows),
                )
        return annotation

    def annotated(self) -> Iterable[Path]:
        present = set(map(bare, self.folder.signals))
        events = (path for path in self.folder.files if path.name.endswith(_EVENTS))
        stems = (path.with_name(path.name.removesuffix(_EVENTS) + "_eeg") for path in events)
        absent = (stem for stem in stems if stem not in present and stem.parent.name == "eeg")
        return [stem.with_name(f"{stem.name}.edf") for stem in absent]

    def split(self, path: Path) -> str | None:
        subject = f"sub-{self.patient(path)}".lower()
        top = next((p.parent for p in path.parents if p.name.lower() == subject), path.parent)
        if top not in self._parts:
            self._parts[top] = self._read_parts(top / "participants.tsv")
        return self._parts[top].get(subject)

    def _read_parts(self, path: Path) -> dict[str, str]:
        if not path.exists():
            return {}
        try:
            text = read_text(path)
            if not has_columns(text, _PARTICIPANTS, ["split"]):
                return {}
            rows = read_table(text, _PARTICIPANTS, ["subject", "split"]).rows
        except InputError as error:
            self.warnings.append(f"{error} The official parts are not known.")
            return {}
        parts = {}
        for row in rows:
            if part := PARTS.get(row["split"].lower()):
                parts["sub-" + row["subject"].lower().removeprefix("sub-")] = part
            elif row["split"]:
                self.warnings.append(
                    f"{row.where}: {quote(row['split'])} is not train, dev or eval; "
                    "the patient is in no official part."
                )
        return parts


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
    in_rows = partial(_has_seizures, lambda path: rows.annotation(path).seizures)
    in_notes = partial(_has_seizures, lambda path: reader.seizures(read_annotations(path), "")[0])
    first = next(filter(in_rows, signals), None)
    return not any(map(in_notes, [first] if first else signals))


def _has_seizures(read: Callable[[Path], Sequence[object]], path: Path) -> bool:
    try:
        return bool(read(path))
    except InputError as error:
        return isinstance(error, UnreadMarks)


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
