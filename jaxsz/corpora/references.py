"""The annotated seizures of single recordings, without reading the rest of their corpus."""

import contextlib
import functools
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from jaxsz.annotations.event_files import ANNOTATION_SUFFIXES, read_events
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.marks import MarkReader
from jaxsz.corpora.custom import Custom
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.registry import READERS, recognise
from jaxsz.errors import InputError
from jaxsz.signals.vendor_files import bare
from jaxsz.storage import user_path

_ENDINGS = tuple(end if end.startswith(".") else f"_{end}" for end in ANNOTATION_SUFFIXES)


class References:
    """Looks up the recordings among or below `paths`, as `open_corpus` with `settings` reads them.

    A folder is listed once, and a table read once for it. No other recording is opened.

    Raises:
        InputError: The `table` of the settings cannot be read.
    """

    def __init__(self, paths: Iterable[str | Path], **settings: Any) -> None:
        named = [user_path(path) for path in paths]
        self._trees = {path for path in named if path.is_dir()}
        self._folder = functools.cache(lambda at: Folder.at(at, at in self._trees, **settings))
        self._readers: dict[tuple[Folder, str], Reader | InputError] = {}
        self._is_stated = any(map(settings.get, ("table", "seizure_text", "columns")))
        self._mark_reader = MarkReader(settings.get("seizure_text") or None, settings.get("marks"))
        for path in named[:1] if settings.get("table") else ():
            is_tree = path in self._trees
            folder = self._folder(path if is_tree else path.parent)
            for signal in folder.signals[:1] if is_tree else [folder.root / path.name]:
                self._reader(folder, signal)

    def of(self, path: Path, ignored: Collection[Path] = ()) -> Annotation | None:
        """The recording's seizures, from its corpus's reader or else an annotation file beside it.

        Returns None if neither exists. Files in `ignored` are not taken for annotations.

        Raises:
            InputError: Its annotation file cannot be read, or the given table or seizure text does
                not give its seizures.
        """
        root = next((folder for folder in path.parents if folder in self._trees), path.parent)
        with contextlib.nullcontext() if self._is_stated else contextlib.suppress(InputError):
            folder = self._folder(root)
            own = folder.root / path.relative_to(root)
            return self._reader(folder, own).checked_annotation(own)
        others = {file.resolve() for file in ignored}
        stems = (bare(path).name, bare(path).name.removesuffix("_eeg"))
        for file in (path.with_name(stem + ending) for ending in _ENDINGS for stem in stems):
            if os.path.lexists(file) and file.resolve() not in others:
                return read_events(file, self._mark_reader)
        return None

    def _reader(self, folder: Folder, path: Path) -> Reader:
        kind = recognise(folder, [path])
        if (folder, kind) not in self._readers:
            try:
                self._readers[folder, kind] = READERS.get(kind, Custom)(folder)
            except InputError as error:
                self._readers[folder, kind] = error
        if isinstance(reader := self._readers[folder, kind], InputError):
            raise InputError(str(reader))
        return reader
