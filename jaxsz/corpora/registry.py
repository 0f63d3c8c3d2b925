"""Opening a corpus: recognising its kind, then reading each recording or saying why not."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxsz.annotations.events import clip
from jaxsz.console import warn
from jaxsz.corpora.bids import Bids
from jaxsz.corpora.chbmit import ChbMit
from jaxsz.corpora.custom import Custom
from jaxsz.corpora.epilepsiae import Epilepsiae
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.recording import SYNTHETIC_MARKER, Corpus, Recording, Skipped
from jaxsz.corpora.siena import Siena
from jaxsz.corpora.tusz import Tusz
from jaxsz.errors import InputError
from jaxsz.folders import find_files, walk
from jaxsz.signals.eeg import SIGNAL_SUFFIXES, read_header
from jaxsz.storage import user_path

READERS: dict[str, type[Reader]] = {
    "tusz": Tusz,
    "bids": Bids,
    "chbmit": ChbMit,
    "siena": Siena,
    "epilepsiae": Epilepsiae,
}
"""The corpora that are recognised by the names of their files. Any other is `custom`."""

_DURATION_TOLERANCE_S = 1.0


def find_signal_files(paths: Iterable[str | Path]) -> list[Path]:
    """Each of `paths` that is a file, and the EEG files below those that are folders."""
    return find_files(paths, SIGNAL_SUFFIXES, "EEG")


def open_corpus(
    root: str | Path, *, table: str | Path | None = None, seizure_text: str | None = None
) -> Corpus:
    """Reads the headers and annotations of a corpus, or of any folder inside one.

    `table` names a table of seizures, and `seizure_text` the EDF+ annotations that mark them.
    What cannot be read is listed in `Corpus.skipped`, and counted on standard error.
    """
    corpus = read_corpus(root, table=table, seizure_text=seizure_text)
    if not corpus.recordings:
        raise InputError(
            f"No recording in {corpus.root} can be used ({len(corpus.skipped)} skipped). "
            f"{corpus.skipped[0].reason}"
        )
    if corpus.skipped or corpus.warnings:
        lost = sum(skipped.seizures for skipped in corpus.skipped)
        warn(
            f"{corpus.root}: recordings skipped: {len(corpus.skipped)}, seizures in them: {lost}, "
            f"warnings: {len(corpus.warnings)}. `jaxsz describe` lists them."
        )
    return corpus


def read_corpus(
    root: str | Path,
    *,
    table: str | Path | None = None,
    seizure_text: str | None = None,
    only: Path | None = None,
) -> Corpus:
    """As `open_corpus`, but silent, and content with a corpus in which everything is skipped.

    With `only`, reads that one file of `root` and enters no subfolder.
    """
    folder = _list_folder(user_path(root), table, seizure_text, recursive=only is None)
    kind = _recognise(folder, [only] if only else folder.signals)
    reader = READERS.get(kind, Custom)(folder)
    absent = {path for path in reader.annotated() if reader.claims(path) and not folder.find(path)}
    recordings, skipped = [], []
    warnings: list[str] = []
    for path in [only] if only else sorted({*folder.signals, *absent}):
        if reader.ignores(path):
            continue
        outcome, doubts = _read_recording(reader, kind, path)
        warnings += doubts
        if isinstance(outcome, Recording):
            recordings.append(outcome)
        else:
            skipped.append(outcome)
    leftovers = () if only else reader.leftovers()
    warnings = [*reader.warnings, *leftovers, *_patients_in_two_parts(recordings), *warnings]
    synthetic = any(path.name == SYNTHETIC_MARKER for path in folder.files) or any(
        os.path.lexists(parent / SYNTHETIC_MARKER) for parent in folder.root.parents
    )
    return Corpus(
        root=folder.root,
        kind=kind,
        recordings=tuple(recordings),
        skipped=tuple(replace(each, reason=shorten(each.reason, folder.root)) for each in skipped),
        warnings=tuple(dict.fromkeys(shorten(warning, folder.root) for warning in warnings)),
        synthetic=synthetic,
    )


def shorten(message: str, root: Path) -> str:
    """Makes a message call the files below `root` by their names in the corpus."""
    return message.replace(f"{root}{os.sep}", "")


def _list_folder(
    root: Path, table: str | Path | None, seizure_text: str | None, recursive: bool
) -> Folder:
    if not os.path.exists(root):  # noqa: PTH110 (Path.exists raises below an unreadable folder)
        raise InputError(f"{root} does not exist. Check the path.")
    if not root.is_dir():
        raise InputError(f"{root} is a file. Name the folder that holds the recordings.")
    root = root.resolve()
    table = user_path(table) if table else None
    folder = Folder(root, tuple(walk(root, recursive=recursive)), table, seizure_text or None)
    if not folder.signals:
        raise InputError(
            f"{root} holds no EEG: no file below it ends in {', '.join(SIGNAL_SUFFIXES)}. "
            "Name the folder of an unpacked corpus."
        )
    return folder


def _recognise(folder: Folder, signals: Sequence[Path]) -> str:
    examples = {
        kind: example.relative_to(folder.root)
        for kind, reader in READERS.items()
        if (example := next(filter(reader.claims, signals), None))
    }
    if folder.seizure_text or (folder.table and not all(READERS[k].takes_table for k in examples)):
        return "custom"
    if len(examples) > 1:
        found = " and ".join(f"{kind} ({example})" for kind, example in examples.items())
        raise InputError(f"{folder.root} holds several corpora: {found}. Name the folder of one.")
    return next(iter(examples), "custom")


def _read_recording(
    reader: Reader, kind: str, path: Path
) -> tuple[Recording | Skipped, Sequence[str]]:
    name = Path(os.path.relpath(path, reader.folder.root)).as_posix()
    if not reader.claims(path):
        return Skipped(name, f"{path} is not named like the recordings of a {kind} corpus."), ()
    seizures = 0
    try:
        annotation = reader.annotation(path)
        seizures = len(annotation.seizures)
        if not os.path.lexists(path):
            raise InputError(f"{path} is annotated, but the file is missing.")
        header = read_header(path)
        patient, split = reader.patient(path), reader.split(path)
    except InputError as error:
        return Skipped(name, str(error), seizures), ()
    stated_s = annotation.duration_s
    if stated_s is not None and abs(stated_s - header.duration_s) > _DURATION_TOLERANCE_S:
        annotation = annotation.warn(
            f"{path} lasts {header.duration_s:.10g} s, but its annotation says {stated_s:.10g} s."
        )
    annotation = clip(annotation, header.duration_s, path)
    recording = Recording(path, name, patient, header.duration_s, annotation.seizures, split)
    return recording, [*(f"{path}: {text}" for text in header.warnings), *annotation.warnings]


def _patients_in_two_parts(recordings: Iterable[Recording]) -> list[str]:
    parts = defaultdict(set)
    for recording in recordings:
        if recording.split:
            parts[recording.patient].add(recording.split)
    return [
        f"Patient {patient} is in more than one official part: {', '.join(sorted(names))}."
        for patient, names in sorted(parts.items())
        if len(names) > 1
    ]
