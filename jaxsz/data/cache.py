"""The signal cache: each recording of a corpus as leads in µV at one rate, prepared once."""

import os
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from humanize import naturalsize
from jaxtyping import Float32

from jaxsz.console import progress, say
from jaxsz.corpora.recording import Corpus, Recording, Skipped
from jaxsz.data import cache_entry
from jaxsz.data.cache_entry import Entry, Ranges
from jaxsz.data.skips import (
    Unusable,
    all_skipped,
    check_skips,
    counted,
    fewer_leads,
    montage_advice,
    report_skips,
)
from jaxsz.disk import Need, check_space, size_of
from jaxsz.errors import InputError
from jaxsz.signals.eeg import LeadReader, left_out, read_header, signal_files
from jaxsz.signals.montage import (
    cannot_supply,
    fitting_leads,
    missing_leads,
    montage_leads,
    substitution,
)
from jaxsz.signals.resample import check_rate
from jaxsz.signals.vendor_files import vendor_of
from jaxsz.storage import cache_home, make_folder, removing_empty_folders, user_path

_SMALL_BYTES = 1 << 16
_OTHER_FOLDER = "Choose another folder with JAXSZ_CACHE or, in training, data.cache."

_Job = tuple[Recording, Sequence[str], Path]
"""A recording, the leads to compute, and the path of their cache entry."""


@dataclass(frozen=True)
class Signals:
    """The prepared recordings of a corpus. Threads can share it."""

    leads: tuple[str, ...]
    rate_hz: float
    any_leads: bool
    """Whether a recording may have fewer or other leads than these."""
    recordings: tuple[Recording, ...]
    """The usable recordings, in the corpus's order."""
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]
    lengths: tuple[int, ...]
    """Samples in each recording."""
    gaps: tuple[Ranges, ...]
    """For each recording, the ranges of samples in which some lead is not finite."""
    dropouts: tuple[Ranges, ...]
    """For each recording, the ranges of samples in which all leads are flat."""
    entries: tuple[Entry, ...] = field(repr=False)
    corpus: tuple[Recording, ...] = field(default=(), repr=False)
    """All the recordings that were offered, usable or not."""

    def array(self, index: int) -> Float32[np.ndarray, "leads samples"]:
        """A read-only, memory-mapped view of a recording. Its transpose is C-contiguous."""
        return self.entries[index].array()

    def gaps_by_choice(self, index: int) -> Sequence[Ranges]:
        """The gaps of each set of leads that the model can do with: all of them, or any one."""
        if self.any_leads and self.gaps[index]:
            return self.entries[index].lead_gaps
        return [self.gaps[index]]

    def extended(self, more: "Signals", numbers: Sequence[int]) -> "Signals":
        """These recordings, followed by some of `more`, which has the same leads and rate."""
        longer: dict[str, Any] = {
            name: (*getattr(self, name), *(getattr(more, name)[number] for number in numbers))
            for name in ("recordings", "lengths", "gaps", "dropouts", "entries")
        }
        return replace(self, **longer, skipped=more.skipped, warnings=more.warnings)

    def fingerprint(self, index: int) -> bytes:
        """Bytes that identify a recording's content, whatever its path.

        For a file they are 4 kB from its middle, and for an array a digest of all its samples. In a
        vendor's format each companion counts too, and a small companion counts whole.
        """
        recording = self.recordings[index]
        if recording.samples:
            return self.entries[index].path.parent.name.encode()
        if not vendor_of(recording.path):
            return _middle(recording.path)
        return b"".join(
            file.read_bytes() if file.stat().st_size <= _SMALL_BYTES else _middle(file)
            for file in signal_files(recording.path)
        )


def _middle(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(path.stat().st_size // 2)
        return file.read(4096)


def prepare(
    corpus: Corpus,
    montage: str | Sequence[str],
    rate_hz: float,
    *,
    folder: Path | None = None,
    strict: bool = False,
    any_leads: bool = False,
    workers: int = 0,
    setting: str = "the montage ",
) -> Signals:
    """Brings the cache up to date for a corpus, and reports what it had to leave out.

    Args:
        corpus: The recordings.
        montage: A montage's name or a list of leads.
        rate_hz: The rate of the prepared signals.
        folder: The cache, by default `signals` in `storage.cache_home()`.
        strict: Whether a recording that would be skipped is an error.
        any_leads: Whether each recording gives the leads that it can, which may be fewer.
        workers: Threads. 0 means one for each available core.
        setting: How the user would choose other leads, for the advice on skipped recordings. Empty
            for a saved model that is tied to its own.
    """
    leads = montage_leads(montage)
    check_rate(rate_hz, "The sampling rate")
    if workers < 0:
        raise InputError(f"workers is {workers}. Give a number of threads, or 0 for all cores.")
    folder, own, entries, unusable, jobs = _survey(folder, corpus, leads, rate_hz, any_leads)
    # Before the long work as well as after it, so that a wrong montage fails at once.
    check_skips(corpus, unusable, leads, strict, setting)
    if jobs:
        built = _build(folder, list(jobs.values()), rate_hz, workers or usable_cores())
        for index, result in zip(jobs, built, strict=True):
            if isinstance(result, Entry):
                entries[index] = result
            else:
                unusable[index] = result
        check_skips(corpus, unusable, leads, strict, setting)

    usable = sorted(entries)
    warnings = [
        f"{corpus[index].name}: {warning}"
        for index in usable
        for warning in (*substitution(own[index], leads), *entries[index].warnings)
    ]
    if fewer := [(corpus[i].name, own[i]) for i in usable if len(own[i]) < len(leads)]:
        warnings.append(fewer_leads(fewer, leads))
    signals = Signals(
        leads=leads,
        rate_hz=rate_hz,
        any_leads=any_leads,
        recordings=tuple(corpus[index] for index in usable),
        skipped=all_skipped(corpus, unusable),
        warnings=tuple(dict.fromkeys([*corpus.warnings, *warnings])),
        lengths=tuple(entries[index].samples for index in usable),
        gaps=tuple(entries[index].gaps for index in usable),
        dropouts=tuple(entries[index].dropouts for index in usable),
        entries=tuple(entries[index] for index in usable),
        corpus=tuple(corpus),
    )
    report_skips(
        signals.skipped, signals.warnings, montage_advice(corpus, unusable, leads, setting)
    )
    return signals


def outline_signals(
    corpus: Corpus,
    montage: str | Sequence[str],
    rate_hz: float,
    *,
    folder: Path | None = None,
    any_leads: bool = False,
) -> tuple[Signals, Need]:
    """A preview of `prepare`: the recordings and their lengths, and the disk space it would need.

    It reads only headers, and writes and prints nothing. The `Signals` have no arrays, gaps or
    dropouts.
    """
    leads = montage_leads(montage)
    folder, _, _, unusable, jobs = _survey(folder, corpus, leads, rate_hz, any_leads)
    usable = tuple(each for index, each in enumerate(corpus) if index not in unusable)
    lengths, whole = tuple(round(r.duration_s * rate_hz) for r in usable), ((),) * len(usable)
    signals = Signals(
        leads, rate_hz, any_leads, usable, (), (), lengths, whole, whole, (), tuple(corpus)
    )
    return signals, _need(folder, jobs.values(), rate_hz)


def _survey(
    folder: Path | None, corpus: Corpus, leads: tuple[str, ...], rate_hz: float, any_leads: bool
) -> tuple[Path, list[tuple[str, ...]], dict[int, Entry], dict[int, Unusable], dict[int, _Job]]:
    """The cache, each recording's leads, and by index those cached, unusable and to be built."""
    cache = (cache_home() / "signals" if folder is None else user_path(folder)).absolute()
    own = [_fitting(recording, leads) if any_leads else leads for recording in corpus]
    # Looking up an array hashes it, which releases the interpreter's lock.
    with ThreadPoolExecutor(usable_cores() if any(each.samples for each in corpus) else 1) as pool:
        found = [*enumerate(pool.map(partial(_look_up, cache, rate_hz=rate_hz), corpus, own))]
    return (
        cache,
        own,
        {n: each for n, each in found if isinstance(each, Entry)},
        {n: each for n, each in found if isinstance(each, Unusable)},
        {n: (corpus[n], own[n], each) for n, each in found if isinstance(each, Path)},
    )


def _need(folder: Path, jobs: Iterable[_Job], rate_hz: float) -> Need:
    """The disk space that `jobs` need, less what their folders hold and they will replace."""
    size = sum(
        max(0, 4 * rate_hz * len(leads) * recording.duration_s - size_of(path.parent))
        for recording, leads, path in jobs
    )
    return Need("signal cache", folder, size, _OTHER_FOLDER)


def _fitting(recording: Recording, leads: tuple[str, ...]) -> tuple[str, ...]:
    """The leads that a model which accepts any leads reads from this recording."""
    try:
        return fitting_leads(read_header(recording.source).channels, leads)
    except InputError:  # `_look_up` reports it.
        return leads


def _look_up(
    folder: Path, recording: Recording, leads: Sequence[str], rate_hz: float
) -> Entry | Unusable | Path:
    """The recording's entry if it is cached, or why it is unusable, or else the path to build."""
    try:
        path = cache_entry.entry_path(folder, recording.source, leads, rate_hz)
        if entry := cache_entry.load(path):
            return entry
        channels = read_header(recording.source).channels
        if lacking := missing_leads(channels, leads):
            return Unusable(left_out(recording.source) + cannot_supply(lacking, channels), channels)
        LeadReader(recording.source, leads, rate_hz)
    except InputError as error:
        return _unreadable(recording, error)
    return path


def _unreadable(recording: Recording, error: InputError) -> Unusable:
    return Unusable(str(error).removeprefix(f"{recording.path}: "))


@removing_empty_folders()
def _build(
    folder: Path, jobs: Sequence[_Job], rate_hz: float, workers: int
) -> list[Entry | Unusable]:
    """Builds entries in threads. NumPy and file access release the interpreter's lock."""
    make_folder(folder, _OTHER_FOLDER)
    cache_entry.remove_partial_files(folder)
    check_space([need := _need(folder, jobs, rate_hz)])
    size, stop = naturalsize(need.size), threading.Event()
    say(f"Preparing {counted(len(jobs), 'recording')} ({size}) in {folder}")

    def build(recording: Recording, leads: Sequence[str], path: Path) -> Entry | Unusable:
        def report(share: float) -> None:
            if stop.is_set():
                raise CancelledError
            advance(share * recording.duration_s)

        try:
            return cache_entry.build(path, LeadReader(recording.source, leads, rate_hz), report)
        except InputError as error:
            return _unreadable(recording, error)

    total_s = sum(recording.duration_s for recording, *_ in jobs)
    with progress("Preparing signals", total_s) as advance, ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(build, *zip(*jobs, strict=True)))
        except OSError as error:
            raise InputError(
                f"Cannot write to the signal cache {folder}: {error.strerror or error}. "
                f"These recordings need {size} in all. {_OTHER_FOLDER}"
            ) from None
        finally:
            stop.set()


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
