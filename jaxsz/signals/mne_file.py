"""A BrainVision, EEGLAB, FIF, Nihon Kohden or Persyst file, as a `Source`."""

import contextlib
import gzip
import io
import re
import shutil
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxsz.errors import InputError
from jaxsz.signals.mne_raw import microvolts_of
from jaxsz.signals.notes import Note
from jaxsz.signals.source import Frames, Header, open_binary, read_frames
from jaxsz.signals.vendor_files import VENDORS, ending, first_part
from jaxsz.signals.vendors import OPENERS, Contents, all_events

# Older releases scale some Nihon Kohden channels 3,750 times too large.
_OLDEST_MNE = (1, 11)
# MNE's log level, Python's warning filters and standard output belong to the whole process.
_LOCK = threading.RLock()
# MNE's warnings that jaxsz repeats in its own words, or that concern data which it never reads.
_IRRELEVANT = re.compile(
    "naming conventions|'boundary' events|head radius|fiducial|[Cc]oordinate|position|DataPoints"
    "|No (PNT|LOG) file|containing channel definitions|preload|Unknown types|expanding outside"
)
# What MNE's errors and warnings mean. A group names the file at fault, if not the main one.
_FAULTS = {
    r"Invalid tag.*[/\\](\S+\.fif\S*)": "{} is cut short. Copy or export it again.",
    r"Invalid tag|tag directory missing|buffer could not": "{} is cut short. Copy it again.",
    r"FileNotFound.*[/\\](.+?\.fdt)\b": "Its companion {} is missing. Put it beside this file.",
    r"next file .*[/\\](.+) does not exist": "Its part {} is missing. Put it beside this file.",
    r"TypeError.* trials|No raw data|Could not find measurement": "It holds no continuous "
    "recording, but epochs, averages or other results. Give the raw file.",
    r"NotImplementedError.*7\.3": "For a MATLAB 7.3 file, MNE needs `pip install pymatreader`.",
}

_known: dict[Path, tuple[object, Header, Contents]] = {}
"""Each recording's `_stamp` and description, as MNE is slow to read a header."""


class MneFile(Frames):
    """A recording that MNE reads, a block at a time. Only one thread at a time calls MNE."""

    def __init__(self, path: Path) -> None:
        self._path, self._raw = path, None
        known = _known.get(path.absolute())
        if not known or known[0] != _stamp(path, known[2]):
            header, contents = _describe(path)
            known = _known[path.absolute()] = _stamp(path, contents), header, contents
        _, self.header, self._contents = known
        self.kinds, self.bad = self._contents.kinds, self._contents.bad
        self.files = (*self._contents.companions, path)
        self.without_notes = self._contents.without_notes

    def annotations(self) -> Sequence[Note]:
        return self._contents.notes

    def _block(self, channels: list[int], start: int, stop: int) -> Real[np.ndarray, "rows n"]:
        if matrix := self._contents.matrix:
            return read_frames(self._path, *matrix, len(self.kinds), start, stop)[channels]
        with _mne(self._path) as (mne, _):
            self._raw = self._open(mne) if self._raw is None else self._raw
            return microvolts_of(self._raw, channels, start, stop, self._path)

    def _open(self, mne: Any) -> Any:
        if ending(self._path) != ".fif.gz" or self.files[1:]:
            return _open(mne, self._path)[0]
        # For each block, MNE would unpack all that comes before it again.
        folder = Path(tempfile.mkdtemp(prefix="jaxsz-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with gzip.open(self._path) as packed, (folder / "raw.fif").open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        return _open(mne, folder / "raw.fif")[0]


def is_later_part(path: Path) -> bool:
    """Whether a file is a later part of a split FIF recording.

    The first part lists the later ones. If it cannot be read, the file's name decides.
    """
    first = first_part(path)
    try:
        return first is not None and any(file.name == path.name for file in MneFile(first).files)
    except InputError:
        return first is not None and first.exists()


def _stamp(path: Path, contents: Contents) -> object:
    """Changes if a file of the recording does. Its folder changes if a companion is added."""
    with contextlib.suppress(OSError):
        states = map(Path.stat, (path.parent, path, *contents.companions))
        return [(state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in states]
    return object()


def _describe(path: Path) -> tuple[Header, Contents]:
    with open_binary(path), _mne(path) as (mne, said):
        raw, contents = _open(mne, path)
    rate_hz, length = float(raw.info["sfreq"]), int(raw.n_times)
    if length < 1:
        data = next(iter(contents.companions), path)
        raise InputError(f"{path}: {data.name} holds no samples. Copy or export it again.")
    omitted = [text for text in said if text.startswith("MNE: Omitted")]
    if omitted and ending(path) == ".set":
        said.remove(omitted[0])
        with _mne(path) as (mne, _):
            contents.notes = all_events(mne, raw, path)
    if late := sum(note.onset_s * rate_hz > length for note in contents.notes):
        said.append(f"{late} note(s) lie after the end of the signal, which may be cut short.")
    return Header.at_one_rate(
        path,
        contents.labels,
        rate_hz,
        length,
        units=tuple(contents.units),
        start=contents.start,
        start_time=contents.start.time() if contents.start else contents.start_time,
        warnings=(*contents.warnings, *said),
        marks=(*contents.notes, *(Note(time_s, None, "boundary") for time_s in contents.joins_s)),
    ), contents


def _open(mne: Any, path: Path) -> tuple[Any, Contents]:
    with tempfile.TemporaryDirectory(prefix="jaxsz-") as scratch:
        return OPENERS[VENDORS[ending(path)]](mne, path.absolute(), Path(scratch))


@contextlib.contextmanager
def _mne(path: Path) -> Iterator[tuple[Any, list[str]]]:
    """Yields the silenced `mne` module, and a list that receives its warnings on exit.

    An exception from MNE is raised as an `InputError`.
    """
    vendor = VENDORS[ending(path)]
    said: list[str] = []
    failure = ""
    with _LOCK:
        try:
            import mne
        except ImportError:
            mne = None
        if not mne or tuple(map(int, re.findall(r"\d+", mne.__version__)[:2])) < _OLDEST_MNE:
            raise InputError(
                f"{path}: {vendor} files are read with MNE 1.11 or later, which is not installed. "
                'In a clone of jaxsz, run pip install ".[mne]".'
            )
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(io.StringIO()),
            mne.use_log_level("warning"),
        ):
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield mne, said
            except (InputError, MemoryError):
                raise
            except Exception as error:  # MNE raises whatever a damaged file leads to.
                failure = f"{type(error).__name__}: {error}"
    heard = [warning for warning in caught if warning.category is RuntimeWarning]
    for text in (*(str(warning.message) for warning in heard), failure):
        for words, fault in _FAULTS.items():
            if match := re.search(words, " ".join(text.split())):
                raise InputError(f"{path}: {fault.format(*match.groups(), path.name)}")
    if failure:
        raise InputError(
            f"{path}: MNE cannot read it as {vendor} ({' '.join(failure.split()):.300}). If it or "
            "a companion is cut short, copy it again. Or export it as EDF+."
        )
    # MNE attributes a warning to the calling file, which tells ours from those of other threads.
    ours = (str(w.message) for w in heard if Path(w.filename).parent == Path(__file__).parent)
    said += (f"MNE: {' '.join(text.split())}" for text in ours if not _IRRELEVANT.search(text))
