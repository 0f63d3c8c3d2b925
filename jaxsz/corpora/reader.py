"""The interface of a corpus's reader. `registry` calls it for each recording."""

import contextlib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from jaxsz.annotations.columns import ColumnSetting
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.marks import MarkReader, MarkSetting
from jaxsz.annotations.seizure_table import ColumnReading
from jaxsz.corpora.patients import trusted_codes
from jaxsz.errors import InputError
from jaxsz.folders import walk
from jaxsz.signals.eeg import is_signal_file, read_annotations
from jaxsz.signals.notes import Note
from jaxsz.signals.vendor_files import ending
from jaxsz.storage import user_path


@dataclass(frozen=True, eq=False)
class Folder:
    """A folder that is being opened: the files below it, and the user's settings."""

    root: Path
    files: tuple[Path, ...]
    table: Path | None = None
    seizure_text: str | None = None
    columns: ColumnSetting | None = None
    marks: MarkSetting | None = None
    missing_events: str | None = None

    @classmethod
    def at(cls, root: Path, recursive: bool = True, **settings: Any) -> Self:
        """Lists `root`. The `settings` are those of `open_corpus`, and an empty one is not set."""
        given = {name: value for name, value in settings.items() if value}
        if "table" in given:
            given["table"] = user_path(given["table"])
        return cls(root.resolve(), tuple(walk(root.resolve(), recursive=recursive)), **given)

    @cached_property
    def signals(self) -> tuple[Path, ...]:
        """The files that hold EEG."""
        return tuple(filter(is_signal_file, self.files))

    def find(self, path: Path) -> Path | None:
        """The file at `path`, whatever the letter case of its name."""
        return self._by_name.get(path.name.lower(), {}).get(path.parent)

    def find_near(self, path: Path, name: str) -> Path | None:
        """The file called `name` beside `path`, else anywhere in this folder, else just above."""
        if places := self._by_name.get(name.lower()):
            return places.get(path.parent) or min(places.values())
        above = self.root.parent / name
        return above if above.is_file() else None

    @cached_property
    def _by_name(self) -> dict[str, dict[Path, Path]]:
        by_name: dict[str, dict[Path, Path]] = {}
        for path in self.files:
            by_name.setdefault(path.name.lower(), {})[path.parent] = path
        return by_name


class Reader(ABC):
    """Knows one kind of corpus. An `InputError` about one recording skips that recording."""

    stem = ".*"
    """A regular expression for the names of its signal files, without their extensions."""
    takes_table = False
    """Whether it reads `Folder.table` itself. If not, a table replaces the corpus's annotations."""
    checks_notes = True
    """Whether a recording without seizures is skipped if its own notes mark one."""
    columns: tuple[ColumnReading, ...] = ()
    """How it read each column of a user's table."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.warnings: list[str] = []
        """Warnings about the corpus as a whole."""
        self.mark_reader = MarkReader(folder.seizure_text, folder.marks)
        """Reads notes and rows of BIDS by the user's settings, and counts their texts."""

    @classmethod
    def claims(cls, path: Path) -> bool:
        """Whether a signal file is named as this corpus names them."""
        stem = path.name[: len(path.name) - len(ending(path))]
        return bool(re.fullmatch(cls.stem, stem, re.IGNORECASE | re.DOTALL))

    @staticmethod
    def ignores(path: Path) -> bool:
        """Whether a signal file belongs to this corpus but is known to hold no EEG."""
        return False

    def patient(self, path: Path) -> str | None:
        """Who was recorded. None leaves that to the file's name, its header and its folder."""
        return None

    @abstractmethod
    def annotation(self, path: Path) -> Annotation:
        """The recording's seizures. Raises `InputError` if they are not known."""

    def checked_annotation(self, path: Path) -> Annotation:
        """As `annotation`, but a recording is not seizure-free if its own notes mark a seizure."""
        annotation = self.annotation(path)
        if self.checks_notes and not annotation.seizures:
            notes: tuple[Note, ...] = ()
            # A table is the remedy for notes that cannot be read, so those contradict nothing.
            is_asked = self.folder.seizure_text and self.folder.find(path)
            with contextlib.nullcontext() if is_asked else contextlib.suppress(InputError):
                notes = read_annotations(path)
            self.mark_reader.require_none(notes, str(path))
        return annotation

    @cached_property
    def patient_codes(self) -> dict[Path, str]:
        """The EDF+ patient code of each recording for which it names the patient."""
        recordings = [path for path in self.folder.signals if not self.ignores(path)]
        return trusted_codes(self.folder.root, recordings)

    def split(self, path: Path) -> str | None:
        """The official part that the recording belongs to."""
        return None

    def annotated(self) -> Iterable[Path]:
        """The signal files that the annotations name, so that missing ones can be reported."""
        return ()

    def leftovers(self) -> Iterable[str]:
        """Warnings about annotations that matched no recording. Called after all are read."""
        return ()
