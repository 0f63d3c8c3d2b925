"""Opening a corpus: recognising its kind, then reading each recording or saying why not."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxsz.annotations.columns import ColumnSetting
from jaxsz.annotations.events import Annotation, UnreadSeizures, clip
from jaxsz.annotations.marks import MarkSetting
from jaxsz.console import warn
from jaxsz.corpora.bids import Bids, is_marked_in_rows, require_missing_events
from jaxsz.corpora.custom import Custom
from jaxsz.corpora.epilepsiae import Epilepsiae
from jaxsz.corpora.patients import infer_patient, settle_names
from jaxsz.corpora.physionet import ChbMit, Siena
from jaxsz.corpora.placing import reached_by_seizures
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.corpora.recording import (
    SYNTHETIC_MARKER,
    Corpus,
    Recording,
    Skipped,
    patients_in_two_parts,
)
from jaxsz.corpora.tusz import Tusz
from jaxsz.errors import InputError
from jaxsz.folders import find_files
from jaxsz.signals.edf_events import is_annotation_file
from jaxsz.signals.eeg import SIGNAL_SUFFIXES, is_signal_file, read_header, second_copies
from jaxsz.signals.vendor_files import VENDORS, ending, first_part, main_file, vendor_of
from jaxsz.storage import user_path
from jaxsz.user_code import explain, resolve

READERS: dict[str, type[Reader]] = {
    "tusz": Tusz,
    "bids": Bids,
    "chbmit": ChbMit,
    "siena": Siena,
    "epilepsiae": Epilepsiae,
}
"""The corpora that are recognised by the names of their files. Any other is `custom`."""

_DURATION_TOLERANCE_S = 1.0
OwnReader = str | type[Reader] | Callable[[Path], Corpus]


def find_signal_files(paths: Iterable[str | Path]) -> list[Path]:
    """Each of `paths` that is a file, and the EEG files below those that are folders."""
    named = [user_path(path) for path in paths]
    files = _without_companions(named)
    recordings = [path for path in files if not is_annotation_file(path)]
    if files and not recordings:
        raise InputError(f"{files[0]} holds annotations only. Name the file with the signals.")
    eeg = [path for path in recordings if path in named or not Bids.ignores(path)]
    if recordings and not eeg:
        raise InputError(f"{recordings[0]} holds no EEG, by its name, and no other file was found.")
    return eeg


def _without_companions(paths: Sequence[Path]) -> list[Path]:
    """The recordings that `paths` name or contain. A companion is replaced by its main file."""
    named = {path for path in paths if not path.is_dir()}
    files = find_files(paths, SIGNAL_SUFFIXES, "EEG")
    kept = [path for path in files if not vendor_of(path) or is_signal_file(path) or path in named]
    present = set(kept)
    kept = [path for path in kept if first_part(path) not in present or is_signal_file(path)]
    copies = second_copies(path for path in kept if path not in named)
    for doubt in _passed_over(copies):
        warn(doubt)
    if files and not kept:
        raise InputError(f"{files[0]} is no recording that can be read, and no other was found.")
    return list(dict.fromkeys(main_file(path) for path in kept if path not in copies))


def _passed_over(copies: Mapping[Path, Path]) -> list[str]:
    return [
        f"{copy} is passed over, as another form of {original.name}. If it is not, rename it."
        for copy, original in copies.items()
    ]


def open_corpus(
    root: str | Path,
    *,
    table: str | Path | None = None,
    seizure_text: str | None = None,
    reader: OwnReader | None = None,
    columns: ColumnSetting | None = None,
    marks: MarkSetting | None = None,
    missing_events: str | None = None,
) -> Corpus:
    """Reads the headers and annotations of a corpus, or of any folder inside one.

    What cannot be read is listed in `Corpus.skipped`, and counted on standard error.

    Args:
        root: The folder. Its kind is recognised from its contents.
        table: A table of seizures, for one's own recordings.
        seizure_text: The words for a seizure in their notes or in the rows of BIDS, joined by `|`.
        reader: For another kind of corpus: a subclass of `jaxsz.corpora.reader.Reader`, a function
            from the folder to a `Corpus`, or the `package.module:Name` of either.
        columns: What the table's columns hold, where its headings do not tell, as in
            `{"Begin": "onset:ms", "kind": "seizure:sz|gtc", "notes": "ignore"}`.
        marks: What the texts of notes or rows mean, where they are misread or not understood, as
            in `{"GTC": "seizure:tcsz", "Push*": "ignore"}`.
        missing_events: What a BIDS run without an `_events.tsv` is: `seizure-free`, or `unlabelled`
            to skip it. A dataset that has such runs needs one of the two.

    Raises:
        InputError: No recording can be used.
    """
    corpus = read_corpus(
        root,
        table=table,
        seizure_text=seizure_text,
        reader=reader,
        columns=columns,
        marks=marks,
        missing_events=missing_events,
    )
    if not corpus.recordings:
        raise InputError(
            f"No recording in {corpus.root} can be used ({len(corpus.skipped)} skipped). "
            + "".join(skipped.reason for skipped in corpus.skipped[:1])
        )
    if corpus.skipped or corpus.warnings:
        lost = sum(skipped.seizures for skipped in corpus.skipped)
        warn(
            f"{corpus.root}: recordings skipped: {len(corpus.skipped)}, seizures in them: {lost}, "
            f"warnings: {len(corpus.warnings)}. `jaxsz describe` lists them."
        )
    return corpus


def read_corpus(
    root: str | Path, *, reader: OwnReader | None = None, only: Path | None = None, **settings: Any
) -> Corpus:
    """As `open_corpus`, but prints nothing, and does not fail if every recording is skipped.

    With `only`, reads that one file of `root` and enters no subfolder.
    """
    own: Any = resolve(reader, "The reader") if isinstance(reader, str) and reader else reader
    root = user_path(root)
    if own and not (isinstance(own, type) and issubclass(own, Reader)):
        return _from_function(own, root)
    if not os.path.exists(root):  # noqa: PTH110 (Path.exists raises below an unreadable folder)
        raise InputError(f"{root} does not exist. Check the path.")
    if not root.is_dir():
        raise InputError(f"{root} is a file. Name the folder that holds the recordings.")
    folder = Folder.at(root, recursive=only is None, **settings)
    if not folder.signals:
        raise InputError(
            f"{folder.root} holds no EEG: no file below it ends in {', '.join(SIGNAL_SUFFIXES)}. "
            "Name the folder of an unpacked corpus."
        )
    if not own:
        kind = recognise(folder, [only] if only else folder.signals)
        return _read_folder(READERS.get(kind, Custom)(folder), kind, only)
    if (folder.table or folder.seizure_text) and not own.takes_table:
        raise InputError(f"{own.__name__} finds the seizures itself. Leave out the table and text.")
    with _users_code(own):
        return _read_folder(own(folder), own.__name__, only)


def _from_function(function: Callable[[Path], Corpus], root: Path) -> Corpus:
    with _users_code(function):
        corpus = function(root)
    if not isinstance(corpus, Corpus):
        raise InputError(
            f"The reader {function.__name__} must be a subclass of Reader, or return a Corpus as "
            f"corpus_from_arrays does. It returned {type(corpus).__name__}."
        )
    # With its folder, the recordings keep distinct names when several corpora are joined.
    return replace(corpus, root=root.resolve()) if corpus.kind == "arrays" else corpus


@contextlib.contextmanager
def _users_code(reader: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise explain(error, f"The reader {reader.__name__} failed") from error


def _read_folder(reader: Reader, kind: str, only: Path | None) -> Corpus:
    folder, mark_reader = reader.folder, reader.mark_reader
    runs = reader.without_events() if isinstance(reader, Bids) and not only else []
    require_missing_events(runs, folder.missing_events)
    listed = set(reader.annotated())
    absent = {path for path in listed if reader.claims(path) and not folder.find(path)}
    outcomes = []
    copies = second_copies([] if only else folder.signals)
    copies = {copy: original for copy, original in copies.items() if copy not in listed}
    warnings = _passed_over(copies)
    uncut: dict[Path, Annotation] = {}
    for path in [only] if only else sorted({*folder.signals, *absent} - copies.keys()):
        if not reader.ignores(path):
            outcomes.append(_read_recording(reader, kind, path, warnings, uncut))
    settled = settle_names([each for each in outcomes if isinstance(each, Recording)])
    reached = reached_by_seizures(settled, uncut)
    skipped = [each for each in outcomes if isinstance(each, Skipped)]
    skipped += [Skipped(each.name, why, len(each.seizures)) for each, why in reached.items()]
    leftovers = () if only else [*reader.leftovers(), *mark_reader.leftovers()]
    if folder.columns and not (reader.columns or folder.table):
        raise InputError(
            f"--columns (data.columns) describes a table of seizures, but {folder.root} is read "
            "without one. Name it with --table (data.table), or leave the setting out."
        )
    warnings = [*reader.warnings, *leftovers, *patients_in_two_parts(settled), *warnings]
    synthetic = any(path.name == SYNTHETIC_MARKER for path in folder.files) or any(
        os.path.lexists(parent / SYNTHETIC_MARKER) for parent in folder.root.parents
    )
    return Corpus(
        root=folder.root,
        kind=kind,
        recordings=tuple(each for each in settled if each not in reached),
        skipped=tuple(replace(each, reason=shorten(each.reason, folder.root)) for each in skipped),
        warnings=tuple(dict.fromkeys(shorten(warning, folder.root) for warning in warnings)),
        synthetic=synthetic,
        columns=reader.columns,
        texts=mark_reader.readings(),
    )


def shorten(message: str, root: Path) -> str:
    """Makes the paths in a message relative to `root`."""
    return message.replace(f"{root}{os.sep}", "")


def recognise(folder: Folder, signals: Sequence[Path]) -> str:
    """The key in `READERS` of the corpus that `signals` are named after, or else `custom`."""
    # A few files in a vendor's format among EDF files do not decide what the corpus is.
    others = [path for path in signals if ending(path) in VENDORS]
    native = [path for path in signals if ending(path) not in VENDORS and not Bids.ignores(path)]
    signals = native if others and len(native) >= len(others) else signals
    examples = {
        kind: example.relative_to(folder.root)
        for kind, reader in READERS.items()
        if (example := next(filter(reader.claims, signals), None))
    }
    by_notes = folder.seizure_text and not ([*examples] == ["bids"] and is_marked_in_rows(folder))
    if by_notes or (folder.table and not all(READERS[k].takes_table for k in examples)):
        return "custom"
    if len(examples) > 1:
        found = " and ".join(f"{kind} ({example})" for kind, example in examples.items())
        raise InputError(f"{folder.root} holds several corpora: {found}. Name the folder of one.")
    return next(iter(examples), "custom")


def _read_recording(
    reader: Reader, kind: str, path: Path, warnings: list[str], uncut: dict[Path, Annotation]
) -> Recording | Skipped:
    """Adds to `warnings`, and puts the annotation into `uncut` before it is cut to the signal."""
    name = Path(os.path.relpath(path, reader.folder.root)).as_posix()
    if not reader.claims(path):
        return Skipped(name, f"{path} is not named like the recordings of a {kind} corpus.")
    seizures = 0
    try:
        annotation = uncut[path] = reader.checked_annotation(path)
        seizures, stated_s = len(annotation.seizures), annotation.duration_s
        if not os.path.lexists(path):
            raise InputError(f"{path} is annotated, but the file is missing.")
        header = read_header(path)
        if stated_s is not None and abs(stated_s - header.duration_s) > _DURATION_TOLERANCE_S:
            raise InputError(
                f"{path} lasts {header.duration_s:.10g} s, but its annotation says {stated_s:.10g} "
                "s, so the labels may be those of another stretch. Restore the file, or correct "
                "the annotation's length."
            )
        (patient, is_known), split = _patient(reader, path), reader.split(path)
        annotation = clip(annotation, header.duration_s, path)
    except InputError as error:
        lost = error.seizures if isinstance(error, UnreadSeizures) else seizures
        return Skipped(name, str(error), lost)
    warnings += [*(f"{path}: {text}" for text in header.warnings), *annotation.warnings]
    found = Recording(path, name, patient, header.duration_s, annotation.seizures, split)
    return replace(found, patient_known=is_known)


def _patient(reader: Reader, path: Path) -> tuple[str, bool]:
    """Who was recorded, and whether that is known. A file named as in a known corpus says so."""
    folder = reader.folder
    published = (kind(Folder(folder.root, ())) for kind in READERS.values() if kind.claims(path))
    for each in itertools.chain([reader], published):
        if (name := each.patient(path)) is not None:
            return name, True
    # Users of notes are told to give each patient a subfolder. A table has a column for that.
    code = reader.patient_codes.get(path, "")
    name, is_known = infer_patient(folder.root, path, code, by_folder=not reader.columns)
    reader.warnings.append(
        "No table names the patients, so they are taken from sub- labels, EDF+ patient codes or "
        "subfolders. Check their number."
        if is_known
        else "Some recordings have no known patient, so they cannot be split by patient. Name "
        "them in a table with the columns file and patient."
    )
    return name, is_known
