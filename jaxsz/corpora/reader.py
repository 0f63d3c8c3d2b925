"""The interface of a corpus's reader. `registry` calls it for each recording."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from jaxsz.annotations.columns import ColumnSetting
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.marks import MarkReader, MarkSetting
from jaxsz.annotations.seizure_table import ColumnReading
from jaxsz.signals.eeg import is_signal_file


@dataclass(frozen=True)
class Folder:
    """A folder that is being opened: the files below it, and the user's settings."""

    root: Path
    files: tuple[Path, ...]
    table: Path | None = None
    seizure_text: str | None = None
    columns: ColumnSetting | None = field(default=None, hash=False)
    marks: MarkSetting | None = field(default=None, hash=False)
    missing_events: str | None = None

    @cached_property
    def signals(self) -> tuple[Path, ...]:
        """The files that hold EEG."""
        return tuple(filter(is_signal_file, self.files))

    def find(self, path: Path) -> Path | None:
        """The file at `path`, whatever the letter case of its name."""
        return self._by_name.get((path.parent, path.name.lower()))

    def find_near(self, path: Path, name: str) -> Path | None:
        """The file called `name` beside `path`, else anywhere in this folder, else just above."""
        above = self.root.parent / name
        elsewhere = self._by_bare_name.get(name.lower()) or (above if above.is_file() else None)
        return self.find(path.with_name(name)) or elsewhere

    @cached_property
    def _by_bare_name(self) -> dict[str, Path]:
        return {path.name.lower(): path for path in reversed(self.files)}

    @cached_property
    def _by_name(self) -> dict[tuple[Path, str], Path]:
        return {(path.parent, path.name.lower()): path for path in self.files}


class Reader(ABC):
    """Knows one kind of corpus. An `InputError` about one recording skips that recording."""

    takes_table = False
    """Whether it reads `Folder.table` itself. If not, a table replaces the corpus's annotations."""
    columns: tuple[ColumnReading, ...] = ()
    """How it read each column of a user's table."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.warnings: list[str] = []
        """Warnings about the corpus as a whole."""

    @cached_property
    def mark_reader(self) -> MarkReader:
        """Reads notes and rows of BIDS by the user's settings, and counts their texts."""
        return MarkReader(self.folder.seizure_text, self.folder.marks)

    @staticmethod
    @abstractmethod
    def claims(path: Path) -> bool:
        """Whether a signal file is named as this corpus names them."""

    @staticmethod
    def ignores(path: Path) -> bool:
        """Whether a signal file belongs to this corpus but is known to hold no EEG."""
        return False

    @abstractmethod
    def patient(self, path: Path) -> str | None:
        """Who was recorded. None leaves that to the file's name, its header and its folder."""

    @abstractmethod
    def annotation(self, path: Path) -> Annotation:
        """The recording's seizures. Raises `InputError` if they are not known."""

    def split(self, path: Path) -> str | None:
        """The official part that the recording belongs to."""
        return None

    def annotated(self) -> Iterable[Path]:
        """The signal files that the annotations name, so that missing ones can be reported."""
        return ()

    def leftovers(self) -> Iterable[str]:
        """Warnings about annotations that matched no recording. Called after all are read."""
        return ()
