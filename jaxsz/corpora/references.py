"""The annotated seizures of single recordings, without reading the rest of their corpus."""

import contextlib
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from jaxsz.annotations.event_files import ANNOTATION_SUFFIXES, WINDOW_SCORES, read_events
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.marks import MarkReader, MarkSetting
from jaxsz.corpora.bids import Bids, is_marked_in_rows
from jaxsz.corpora.custom import Custom
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.registry import READERS
from jaxsz.errors import InputError
from jaxsz.folders import walk
from jaxsz.signals.vendor_files import bare
from jaxsz.storage import user_path

_ENDINGS = tuple(end if end.startswith(".") else f"_{end}" for end in ANNOTATION_SUFFIXES)


class References:
    """Looks up the recordings among or below `paths`, as `open_corpus` would read them.

    A folder is listed once, and a table read once for it. No other recording is opened.

    Raises:
        InputError: `table` cannot be read.
    """

    def __init__(
        self,
        paths: Iterable[str | Path],
        table: str | Path | None = None,
        seizure_text: str | None = None,
        columns: str | None = None,
        marks: MarkSetting | None = None,
        missing_events: str | None = None,
    ) -> None:
        self._table, self._text = user_path(table) if table else None, seizure_text or None
        self._columns = columns or None
        self._settings = self._table, self._text, self._columns, marks, missing_events
        self._mark_reader = MarkReader(self._text, marks)
        self._in_rows: dict[Path, bool] = {}
        named = [user_path(path) for path in paths]
        self._trees = {path for path in named if path.is_dir()}
        self._folders: dict[Path, Folder] = {}
        self._readers: dict[tuple[Path, type[Reader]], Reader | InputError] = {}
        if self._table and named:
            root = named[0] if named[0] in self._trees else named[0].parent
            signals = [named[0]] if root != named[0] else self._folder(root).signals
            for signal in signals[:1]:
                self._reader(root, self._kind(root, signal))

    def of(self, path: Path, ignored: Collection[Path] = ()) -> Annotation | None:
        """The recording's seizures, from its corpus's reader or else an annotation file beside it.

        Returns None if neither exists. Files in `ignored` are not taken for annotations.

        Raises:
            InputError: Its annotation file cannot be read, or the given table or seizure text does
                not give its seizures.
        """
        root = next((folder for folder in path.parents if folder in self._trees), path.parent)
        stated = self._table or self._text or self._columns
        with contextlib.nullcontext() if stated else contextlib.suppress(InputError):
            reader = self._reader(root, self._kind(root, path))
            return reader.annotation(reader.folder.root / path.relative_to(root))
        others = {file.resolve() for file in ignored}
        stems = (bare(path).name, bare(path).name.removesuffix("_eeg"))
        for file in (path.with_name(stem + ending) for ending in _ENDINGS for stem in stems):
            if os.path.lexists(file) and file.resolve() not in others:
                return read_events(file, self._mark_reader)
        return None

    def _kind(self, root: Path, path: Path) -> type[Reader]:
        kind = next((reader for reader in READERS.values() if reader.claims(path)), Custom)
        if kind is Bids and self._text:
            if root not in self._in_rows:
                self._in_rows[root] = is_marked_in_rows(self._folder(root))
            return Bids if self._in_rows[root] else Custom
        return Custom if self._text or (self._table and not kind.takes_table) else kind

    def _folder(self, root: Path) -> Folder:
        if root not in self._folders:
            files = walk(root.resolve(), recursive=root in self._trees)
            # Leave out the scores that `predict` wrote. There may be thousands to search.
            kept = tuple(file for file in files if not file.name.endswith(WINDOW_SCORES))
            self._folders[root] = Folder(root.resolve(), kept, *self._settings)
        return self._folders[root]

    def _reader(self, root: Path, kind: type[Reader]) -> Reader:
        if (root, kind) not in self._readers:
            try:
                self._readers[root, kind] = kind(self._folder(root))
            except InputError as error:
                self._readers[root, kind] = error
        if isinstance(reader := self._readers[root, kind], InputError):
            raise InputError(str(reader))
        return reader
