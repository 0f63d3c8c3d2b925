"""A BrainVision, EEGLAB, FIF, Nihon Kohden or Persyst file, as a `Source`."""

import contextlib
import functools
import gzip
import io
import itertools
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
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.signals import vendor_files
from jaxsz.signals.gaps import finite_or_nan
from jaxsz.signals.mne_raw import UV_PER_VOLT
from jaxsz.signals.notes import Note
from jaxsz.signals.resample import check_rate
from jaxsz.signals.source import (
    BLOCK_VALUES,
    MAX_CHANNELS,
    Header,
    check_duration,
    open_binary,
    read_frames,
    sample_at,
)
from jaxsz.signals.vendors import OPENERS, Contents, all_events

_VOLTS = frozenset({"V", "mV", "µV", "uV", "nV"})
# Older releases scale some Nihon Kohden channels 3,750 times too large.
_OLDEST_MNE = (1, 11)
# MNE's log level, Python's warning filters and standard output belong to the whole process.
_LOCK = threading.RLock()
# MNE's warnings that jaxsz repeats in its own words, or that concern data which it never reads.
_IRRELEVANT = re.compile(
    "naming conventions|'boundary' events|head radius|fiducial|[Cc]oordinate|position|DataPoints"
    "|No (PNT|LOG) file|containing channel definitions|preload|Unknown types|expanding outside"
)
_CUT_SHORT = re.compile("Invalid tag|tag directory missing|buffer could not be read")

_Stamp = list[tuple[int, int, int] | None]
_Facts = tuple[Header, Contents]
"""Everything about a file except its samples. It is cached, as MNE is slow to read it."""


class MneFile:
    """A recording that MNE reads, a block at a time. Only one thread at a time calls MNE."""

    def __init__(self, path: Path) -> None:
        self._path, self._raw = path, None
        self.header, self._contents = _facts(path)
        self.files = (*self._contents.companions, path)
        self.without_notes = self._contents.without_notes

    def notes(self) -> Sequence[Note]:
        """The markers, events or comments as stored."""
        return self._contents.notes

    def check(self, channel: int) -> tuple[str, ...]:
        label, unit = self.header.channels[channel], self.header.units[channel]
        if unit not in _VOLTS:
            raise InputError(
                f"{self._path}: Channel {label!r} has the unit {unit!r}, which is not nV, µV, mV "
                "or V, so its microvolts cannot be known. Choose a montage without this channel."
            )
        return ()

    def read(
        self, channels: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channels samples"]:
        # MNE reads all channels to get any, so the block size depends on all of them. Blocks also
        # end at each join, because MNE misreads across Nihon Kohden's data blocks.
        step = max(1, BLOCK_VALUES // len(self.header.channels))
        joins = [sample_at(time_s, self.header.rates_hz[0]) for time_s in self.header.joins_s]
        cuts = {*range(start, stop, step), *(join for join in joins if start < join < stop), stop}
        samples = np.empty((len(channels), stop - start))
        for low, high in itertools.pairwise(sorted(cuts)):
            samples[:, low - start : high - start] = self._microvolts(list(channels), low, high)
        return finite_or_nan(samples)

    def _microvolts(self, picks: list[int], start: int, stop: int) -> Float[np.ndarray, "picks n"]:
        contents = self._contents
        if contents.matrix:
            width = len(contents.labels)
            return read_frames(self._path, *contents.matrix, width, start, stop)[picks]
        with _mne(self._path) as (mne, _):
            raw = self._raw = self._open(mne) if self._raw is None else self._raw
            volts = raw.get_data(picks=picks, start=start, stop=stop)
        if np.iscomplexobj(volts):
            raise InputError(f"{self._path}: It holds complex numbers. Give the real signal.")
        return volts * UV_PER_VOLT

    def _open(self, mne: Any) -> Any:
        if vendor_files.ending(self._path) != ".fif.gz" or self.files[1:]:
            return _open(mne, self._path)[0]
        # For each block, MNE would unpack all that comes before it again.
        with _scratch() as (folder, owners):
            with gzip.open(self._path) as packed, (folder / "raw.fif").open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            owners.append(mne.io.read_raw_fif(folder / "raw.fif", allow_maxshield="yes"))
            return owners[0]


def is_later_part(path: Path) -> bool:
    """Whether a file is a later part of a split FIF recording.

    The first part lists the later ones. If it cannot be read, the file's name decides.
    """
    first = vendor_files.first_part(path)
    try:
        return first is not None and any(file.name == path.name for file in MneFile(first).files)
    except InputError:
        return first is not None and first.exists()


def _facts(path: Path) -> _Facts:
    """The file's `_Facts`, cached until one of the recording's files changes."""
    memory = _memory(path.absolute())
    if memory:
        watched, stamp, facts = memory[0]
        if _stamp(watched) == stamp:
            return facts
    facts = _read_facts(path)
    watched = [path, *facts[1].companions, *facts[1].absent]
    memory[:] = [(watched, _stamp(watched), facts)]
    return facts


@functools.lru_cache(maxsize=8192)
def _memory(path: Path) -> list[tuple[list[Path], _Stamp, _Facts]]:
    """The slot in which `_facts` caches its result for `path`. It starts empty."""
    return []


def _stamp(files: Sequence[Path]) -> _Stamp:
    stamp: _Stamp = []
    for file in files:
        try:
            state = file.stat()
            stamp.append((state.st_size, state.st_mtime_ns, state.st_ctime_ns))
        except OSError:
            stamp.append(None)
    return stamp


def _read_facts(path: Path) -> _Facts:
    with open_binary(path):
        if vendor_files.ending(path) == ".eeg" and not vendor_files.is_nihon_kohden(path):
            raise InputError(
                f"{path}: It is not a Nihon Kohden file. If it is BrainVision's data, its header "
                f"{path.stem}.vhdr is missing: put that beside it. Export other formats as EDF+."
            )
    with _mne(path) as (mne, said):
        raw, contents = _open(mne, path)
        rate_hz, length = float(raw.info["sfreq"]), int(raw.n_times)
    if length < 1:
        data = next(iter(contents.companions), path)
        raise InputError(f"{path}: {data.name} holds no samples. Copy or export it again.")
    check_rate(rate_hz, f"{path}: The sampling rate")
    check_duration(path, length / rate_hz)
    omitted = [text for text in said if text.startswith("MNE: Omitted")]
    if omitted and vendor_files.ending(path) == ".set":
        said.remove(omitted[0])
        with _mne(path) as (mne, _):
            contents.notes = all_events(mne, raw, path)
    if late := sum(note.onset_s > length / rate_hz for note in contents.notes):
        said.append(f"{late} note(s) lie after the end of the signal, which may be cut short.")
    if len(contents.labels) > MAX_CHANNELS:
        raise InputError(f"{path}: It has over {MAX_CHANNELS} channels. Export fewer.")
    header = Header(
        channels=tuple(contents.labels),
        rates_hz=(rate_hz,) * len(contents.labels),
        units=tuple(contents.units),
        duration_s=length / rate_hz,
        start=contents.start,
        start_time=contents.start_time,
        warnings=(*contents.warnings, *said),
        kinds=contents.kinds,
        bad=contents.bad,
        marks=(*contents.notes, *(Note(time_s, None, "boundary") for time_s in contents.joins_s)),
    )
    return header, contents


def _open(mne: Any, path: Path) -> tuple[Any, Contents]:
    with _scratch() as (folder, owners):
        opener = OPENERS[vendor_files.VENDORS[vendor_files.ending(path)]]
        raw, contents = opener(mne, path.absolute(), folder)
        owners.append(raw)
    return raw, contents


@contextlib.contextmanager
def _scratch() -> Iterator[tuple[Path, list[Any]]]:
    """Yields a temporary folder and a list.

    If the caller appends an object to the list, the folder lasts until that object is collected.
    """
    folder = Path(tempfile.mkdtemp(prefix="jaxsz-"))
    owners: list[Any] = []
    try:
        yield folder, owners
    finally:
        if owners:
            weakref.finalize(owners[0], shutil.rmtree, folder, ignore_errors=True)
        else:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _mne(path: Path) -> Iterator[tuple[Any, list[str]]]:
    """Yields the silenced `mne` module, and a list that receives its warnings on exit.

    An exception from MNE is raised as an `InputError`.
    """
    vendor = vendor_files.VENDORS[vendor_files.ending(path)]
    said: list[str] = []
    failure = None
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
                failure = f"{type(error).__name__}: {' '.join(str(error).split()):.300}"
    # MNE attributes a warning to the calling file, which tells ours from those of other threads.
    here = Path(__file__).parent
    for warning in (w for w in caught if w.category is RuntimeWarning):
        text = " ".join(str(warning.message).split())
        if _CUT_SHORT.search(text):
            part = re.search(r"[^/\\ ]+\.fif(-\d+)?(\.gz)?", text)
            name = part[0] if part else path.name
            raise InputError(f"{path}: {name} is cut short. Copy or export it again.")
        if Path(warning.filename).parent == here and not _IRRELEVANT.search(text):
            said.append(f"MNE: {text}")
    if failure:
        raise InputError(
            f"{path}: MNE cannot read it as {vendor} ({failure}). If it or a companion is cut "
            "short, copy it again. Or export it as EDF+."
        )
