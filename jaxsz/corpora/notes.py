"""The seizures in a recording's notes, which may lie in the recording or in a file beside it."""

import contextlib
import re
from collections import defaultdict
from datetime import time
from pathlib import Path

from jaxsz.annotations.event_files import WINDOW_SCORES
from jaxsz.annotations.events import Annotation, annotate
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.meaning import Meaning, judge
from jaxsz.annotations.text import read_text
from jaxsz.corpora.reader import Folder
from jaxsz.errors import InputError
from jaxsz.signals.edf_header import Layout, read_layout
from jaxsz.signals.eeg import read_annotations, read_header
from jaxsz.signals.source import open_binary
from jaxsz.signals.vendor_files import bare

_NOTE_FILES = re.compile(
    r".*(\.(txt|[ct]sv|(csv|tse|lbl)_bi|tse|lbl|xml|evt|ann|annot|seizures|xlsx?)|annot\.fif)"
)
_PREDICTED = re.compile(r"(.*)(_events\.(tsv|edf)|\.csv_bi|_windows\.csv)")
_SILENT = (Meaning.OTHER, Meaning.DENIED, Meaning.UNRELATED, Meaning.IGNORE)


class Notes:
    """Reads the notes of a folder's recordings.

    An EDF+ file without signals adds its notes to the recording that it is named after, if they
    start together. Any other file of notes is not read, so it must not mark a seizure.
    """

    def __init__(self, folder: Folder, reader: MarkReader) -> None:
        self._reader = reader
        edfs = (path for path in folder.files if path.suffix.lower() in (".edf", ".bdf"))
        self._layouts = {path: own for path in edfs if (own := without_signals(path))}
        self._beside: dict[Path, list[Path]] = defaultdict(list)
        self._unmatched: list[Path] = []
        recordings = [path for path in folder.signals if path not in self._layouts]
        by_name = defaultdict(list)
        for path in recordings:
            by_name[bare(path).name.lower().removesuffix("_eeg")].append(path)
        for file in folder.files:
            is_notes = file in self._layouts or _NOTE_FILES.fullmatch(file.name.lower())
            if not is_notes or file == folder.table or _is_predicted(file):
                continue
            ends = [match.start() for match in re.finditer(r"[\W_]", file.name)]
            named = next(filter(None, (by_name.get(file.name[:i].lower()) for i in ends[::-1])), [])
            owners = [path for path in named if path.parent == file.parent] or named
            if file in self._layouts and len(owners) != 1:
                self._unmatched.append(file)
                owners = owners or [p for p in recordings if p.parent == file.parent] or recordings
            for path in owners:
                self._beside[path].append(file)

    def of(self, path: Path) -> Annotation:
        """The seizures that the notes of a recording mark.

        Raises:
            InputError: A note is in doubt, or a file that is not read may mark a seizure.
        """
        added = [file for file in self._beside[path] if self._overlays(file, path)]
        notes = [note for file in (path, *added) for note in read_annotations(file)]
        rows, warnings = self._reader.seizures(notes, str(path))
        for file in self._beside[path]:
            # A text file beside marked seizures is taken for an export of them.
            is_unread = file not in added and (file in self._layouts or not rows)
            if is_unread and self._may_mark_seizures(file, path):
                raise InputError(
                    f"{file} may mark seizures of {path.name}, and is not read. List them in a "
                    "table (--table, data.table), or move that file out of the folder."
                )
        return annotate(rows).warn(*warnings)

    def has_overlay(self, path: Path) -> bool:
        """Whether an EDF+ file without signals supplies notes for the recording."""
        return any(self._overlays(file, path) for file in self._beside[path])

    def _overlays(self, file: Path, path: Path) -> bool:
        if file not in self._layouts or file in self._unmatched:
            return False
        layout, header = self._layouts[file], read_header(path)
        days = {layout.start_date, header.start and header.start.date()} - {None}
        return (layout.start_time or time()) == (header.start_time or time()) and len(days) < 2

    def _may_mark_seizures(self, file: Path, path: Path) -> bool:
        try:
            if file in self._layouts:
                texts = {text for _, _, text in read_annotations(file)}
            else:
                lines = [file.name[len(bare(path).name) :], *read_text(file).lines]
                texts = {cell for line in lines for cell in re.split("[\t,;]", line)}
        except InputError:
            return True
        verdicts = (self._reader.ruling(t) or judge(t, self._reader.seizure_text) for t in texts)
        return any(verdict.meaning not in _SILENT for verdict in verdicts)


def without_signals(path: Path) -> Layout | None:
    """The header of an EDF+ or BDF+ file that holds notes only. None for any other file."""
    with contextlib.suppress(InputError, OSError), open_binary(path) as file:
        layout = read_layout(path, file)
        return layout if all(signal.is_annotations for signal in layout.signals) else None
    return None


def _is_predicted(file: Path) -> bool:
    """Whether `predict` wrote the file, which it does beside a table of window scores."""
    match = _PREDICTED.fullmatch(file.name)
    stems = (match[1], f"{match[1]}_eeg") if match else ()
    return any(file.with_name(stem + WINDOW_SCORES).exists() for stem in stems)
