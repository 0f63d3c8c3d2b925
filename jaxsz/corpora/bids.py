"""EEG in BIDS layout, as SzCORE uses it (Dan et al. 2024)."""

import re
from collections.abc import Iterable
from pathlib import Path

from jaxsz.annotations.event_files import read_events
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.labels import PARTS
from jaxsz.annotations.tables import has_columns, read_table
from jaxsz.annotations.text import quote, read_text
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.vendor_files import bare

_STEM = re.compile(r"sub-([^_]+)(_.*)?_eeg", re.IGNORECASE)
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
        return bool(re.fullmatch(r"sub-.*_(ecg|emg|mov|motion|physio)", path.stem))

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
        return read_events(events)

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
