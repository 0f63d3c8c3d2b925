"""The seizures in a recording's notes, which may lie in the recording or in a file beside it."""

import contextlib
import mimetypes
import re
from collections import defaultdict
from datetime import time
from pathlib import Path

from jaxsz.annotations.event_files import WINDOW_SCORES
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.meaning import Meaning, judge
from jaxsz.annotations.seizure_table import open_seizure_table
from jaxsz.annotations.text import read_text
from jaxsz.corpora.own_table import by_recording, seizure_tables
from jaxsz.corpora.reader import Folder
from jaxsz.errors import InputError
from jaxsz.signals.edf_header import Layout, read_layout
from jaxsz.signals.eeg import read_annotations, read_header
from jaxsz.signals.notes import Note
from jaxsz.signals.source import open_binary
from jaxsz.signals.vendor_files import COMPANIONS, bare, ending

_NOTE_WORDS = "annot|event|label|mark|note|scoring|seiz"
# What follows a recording's name in that of a file which holds notes, be it text or not.
_OF_NOTES = re.compile(f"{_NOTE_WORDS}|ann|evt|lbl|mrk|txt|[ct]sv|tse|xml|xls|doc")
_PREDICTED = re.compile(r"(.*?)(_events\.(tsv|edf)|\.csv_bi|_windows\.csv|\.html)")
_SILENT = (Meaning.OTHER, Meaning.DENIED, Meaning.UNRELATED, Meaning.IGNORE)


class Notes:
    """Reads the notes of a folder's recordings.

    An EDF+ file without signals adds its notes to the recording that it is named after, if they
    start together. No other file is read. So none may mark a seizure that is named after the
    recording, or lies beside it with a name such as `notes.txt`, and no table may list one in it.
    """

    def __init__(self, folder: Folder, reader: MarkReader) -> None:
        self._reader = reader
        edfs = (path for path in folder.files if path.suffix.lower() in (".edf", ".bdf"))
        self._layouts = {path: own for path in edfs if (own := without_signals(path))}
        self._beside: dict[Path, list[Path]] = defaultdict(list)
        self._unmatched: list[Path] = []
        signals = (path for path in folder.signals if not path.name.endswith("annot.fif"))  # MNE's.
        recordings = [path for path in signals if path not in self._layouts]
        by_name = defaultdict(list)
        for path in recordings:
            by_name[bare(path).name.lower().removesuffix("_eeg")].append(path)
        given, tables = folder.table and folder.table.resolve(), seizure_tables(folder)
        for file in sorted({*folder.files} - {*recordings, *tables, given}):
            if _is_predicted(file):
                continue
            ends = [match.start() for match in re.finditer(r"[\W_]", file.name)]
            named = next(filter(None, (by_name.get(file.name[:i].lower()) for i in ends[::-1])), [])
            owners = [path for path in named if path.parent == file.parent] or named
            if file in self._layouts and len(owners) != 1:
                self._unmatched.append(file)
            if not owners and (file in self._layouts or re.match(_NOTE_WORDS, file.name.lower())):
                owners = [path for path in recordings if path.parent == file.parent]
            for path in owners or (recordings if file in self._layouts else ()):
                self._beside[path].append(file)
        self._listed_in: dict[Path, Path] = {}
        for table in (each for each in tables if each.resolve() != given):
            listed = recordings
            with contextlib.suppress(InputError):
                entries = by_recording(folder, table, open_seizure_table(table).entries)
                listed = [path for path, own in entries.items() if any(e.times for e in own)]
            self._listed_in |= dict.fromkeys(listed, table)

    def read(self, path: Path) -> list[Note]:
        """The notes of a recording, and those of the EDF+ files without signals that add to it."""
        added = [file for file in self._beside[path] if self._overlays(file, path)]
        return [note for file in (path, *added) for note in read_annotations(file)]

    def of(self, path: Path) -> Annotation:
        """The seizures that the notes of a recording mark.

        Raises:
            InputError: A note is in doubt, or a file that is not read may mark a seizure.
        """
        marked = self._reader.seizures(self.read(path), str(path))
        # Beside marked seizures, a text file or a table is taken for an export of them.
        if not marked.seizures and (table := self._listed_in.get(path)):
            raise InputError(
                f"{table} may list seizures of {path.name}, and is not read. Name it with --table "
                "(data.table), or move it out of the folder."
            )
        for file in self._beside[path]:
            is_unread = not (
                self._overlays(file, path) if file in self._layouts else marked.seizures
            )
            if is_unread and self._may_mark_seizures(file, path):
                raise InputError(
                    f"{file} may mark seizures of {path.name}, and is not read. List them in a "
                    "table (--table, data.table), or move that file out of the folder."
                )
        return marked

    def _overlays(self, file: Path, path: Path) -> bool:
        if file not in self._layouts or file in self._unmatched:
            return False
        layout, header = self._layouts[file], read_header(path)
        days = {layout.start_date, header.start and header.start.date()} - {None}
        return (layout.start_time or time()) == (header.start_time or time()) and len(days) < 2

    def _may_mark_seizures(self, file: Path, path: Path) -> bool:
        stem = re.escape(bare(path).name.lower().removesuffix("_eeg"))
        rest = re.sub(rf"^{stem}(?=[\W_])", "", file.name.lower())
        is_part = rest in map(str.lower, COMPANIONS.get(ending(path), ()))
        is_sidecar = file.name.startswith("sub-") and file.suffix == ".json"
        is_media = re.match("audio|image|video", mimetypes.guess_type(file.name)[0] or "")
        if is_part or is_sidecar or is_media:
            return False
        try:
            if file in self._layouts:
                texts = {text for _, _, text in read_annotations(file)}
            else:
                lines = [rest, *read_text(file).lines]
                texts = {cell for line in lines for cell in re.split("[\t,;]", line)}
        except InputError:
            return file in self._layouts or bool(_OF_NOTES.search(rest))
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
