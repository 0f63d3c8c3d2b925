"""Signal files of any format, and arrays, as leads in microvolts at one rate."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float, Float32

from jaxsz.console import warn
from jaxsz.errors import InputError
from jaxsz.signals import electrodes, epilepsiae, vendor_files
from jaxsz.signals.arrays import Samples
from jaxsz.signals.channels import bids_tables, usable_channels
from jaxsz.signals.edf import EdfFile
from jaxsz.signals.edf_events import is_annotation_file
from jaxsz.signals.edf_header import is_edf_plus
from jaxsz.signals.gaps import bridge, longest_bridge
from jaxsz.signals.mne_file import MneFile, is_later_part
from jaxsz.signals.montage import (
    derive,
    has_only_contacts,
    montage_leads,
    recorded_leads,
    references,
)
from jaxsz.signals.notes import Note, understood
from jaxsz.signals.pipeline import Mixer
from jaxsz.signals.quality import MOST_UV, Survey, check_band, low_rate
from jaxsz.signals.resample import Resampler, check_rate
from jaxsz.signals.source import (
    BLOCK_VALUES,
    Header,
    Source,
    microvolts_per,
    nearest_sample,
    sample_at,
)
from jaxsz.storage import user_path

SIGNAL_SUFFIXES = (".edf", ".bdf", ".data", *vendor_files.VENDORS)
"""The extensions of recordings, in lower case. An EPILEPSIAE block is listed by its `.data`."""

MAX_SIGNAL_BYTES = 8 << 30
"""The largest signal that `read_eeg` holds in memory."""

MAX_GAPS_S, MAX_GAP_RATIO = 86_400, 10
"""A recording's gaps may last this long in all, or this many times its signal if that is more."""


@dataclass(frozen=True, eq=False)
class Eeg:
    """A whole recording."""

    signal: Float32[np.ndarray, "leads samples"]
    """In µV, with NaN in gaps that are too long to bridge, and at joins."""
    leads: tuple[str, ...]
    rate_hz: float
    warnings: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    """The labels of the channels that are in no lead."""


def read_eeg(
    path: str | os.PathLike[str] | Samples,
    montage: str | Sequence[str] | None = None,
    rate_hz: float | None = None,
) -> Eeg:
    """Reads a file into memory, and prints any warnings about it.

    It may be EDF, BDF or EPILEPSIAE, or with the extra `mne` BrainVision, EEGLAB, FIF, Nihon Kohden
    or Persyst.

    Args:
        path: The file, or the `source` of a `Recording`.
        montage: A montage's name or a list of leads. By default the EEG channels as recorded.
        rate_hz: By default the highest rate among the channels in use.

    Returns:
        The `Eeg`.

    Raises:
        InputError: The file cannot be read, or its channels cannot supply the leads in µV.
    """
    reader = LeadReader(path, montage, rate_hz)
    size = 4 * len(reader.leads) * reader.samples
    if size > MAX_SIGNAL_BYTES:
        raise InputError(
            f"{reader.path}: The signal would take {size / 2**30:.0f} GiB, and the limit is "
            f"{MAX_SIGNAL_BYTES >> 30}. Read it in blocks with jaxsz.signals.eeg.LeadReader."
        )
    signal = np.empty((len(reader.leads), reader.samples), np.float32)
    for start in range(0, reader.samples, reader._block):
        reader._surveyed(signal[:, start : start + reader._block], start)
    warnings = reader.warnings + (_passed_over(reader) if montage is None else ())
    for warning in warnings:
        warn(f"{reader.path}: {warning}")
    unused = tuple(reader.header.channels[channel] for channel in reader.unused)
    return Eeg(signal, reader.leads, reader.rate_hz, warnings, unused)


def _passed_over(reader: "LeadReader") -> tuple[str, ...]:
    """A warning about the channels that could be EEG, and are not among the recorded leads."""
    channels, units = reader.header.channels, reader.header.units
    labels = [
        channels[index] + " (again)" * (channels[index] in channels[:index])
        for index in reader.unused
        if electrodes.may_be_eeg(channels[index]) and _may_be_voltage(units[index])
    ]
    return (
        f"Left out, as they name no further scalp electrode or pair: {', '.join(labels)}. To read "
        "a channel, list its label in the montage.",
    ) * bool(labels)


def _may_be_voltage(unit: str) -> bool:
    return not unit or microvolts_per(unit) is not None


def read_header(path: str | os.PathLike[str] | Samples) -> Header:
    """Describes a signal file without reading its samples."""
    return _usable(path)[1]


def read_annotations(path: str | os.PathLike[str]) -> tuple[Note, ...]:
    """The events stored with a recording. Plain EDF and EPILEPSIAE blocks have none.

    Raises:
        InputError: The file cannot be read, or the words of a note cannot be known.
    """
    path = user_path(path)
    return understood(path, _open(path).annotations())


def why_no_annotations(path: Path) -> str:
    """Why a recording cannot hold annotations, such as `is not EDF+ or BDF+`. Empty if it can."""
    if file := _mne_file(path):
        return file.without_notes
    return "" if is_edf_plus(path) else "is not EDF+ or BDF+"


def is_signal_file(path: Path) -> bool:
    """Whether a file is a recording, and not a companion or the events that `predict` wrote."""
    ending = vendor_files.ending(path)
    if ending == ".eeg":
        return vendor_files.is_recording(path)
    return ending in SIGNAL_SUFFIXES and not is_annotation_file(path) and not is_later_part(path)


def second_copies(paths: Iterable[Path]) -> dict[Path, Path]:
    """Maps each vendor file that duplicates a recording of the same name to the file to read.

    An export beside its original would otherwise count twice, and could lie on both sides of a
    split.
    """
    ranks = {ending: rank for rank, ending in enumerate(SIGNAL_SUFFIXES)}
    first: dict[Path, Path] = {}
    copies = {}
    for path in sorted(paths, key=lambda path: ranks.get(vendor_files.ending(path), -1)):
        original = first.setdefault(vendor_files.bare(path), path)
        if original != path and vendor_files.ending(path) in vendor_files.VENDORS:
            copies[path] = original
    return copies


def signal_files(path: Path) -> tuple[Path, ...]:
    """Every file that the signal at `path` depends on. The recording's main file comes last."""
    if _is_epilepsiae(path):
        return epilepsiae.block_files(path)
    *companions, main = file.files if (file := _mne_file(path)) else (path,)
    return *companions, *bids_tables(main), main


def left_out(source: str | os.PathLike[str] | Samples) -> str:
    """A sentence on the channels left out as bad or not EEG, to prefix an error. Empty if none."""
    return f"{read_header(source).left_out} ".lstrip()


def _is_epilepsiae(path: Path) -> bool:
    return path.suffix.lower() in epilepsiae.SUFFIXES


def _mne_file(path: Path) -> MneFile | None:
    main = vendor_files.main_file(path)
    return MneFile(main) if vendor_files.vendor_of(main) else None


def _open(path: Path) -> Source:
    if _is_epilepsiae(path):
        return epilepsiae.EpilepsiaeBlock(path)
    return _mne_file(path) or EdfFile(path)


def _usable(path: str | os.PathLike[str] | Samples) -> tuple[Source, Header, Sequence[int]]:
    """A source, the header of its usable channels, and their positions in the source."""
    if isinstance(path, Samples):
        return path, path.header, range(len(path.header.channels))
    source = _open(path := user_path(path))
    if not source.header.channels:
        raise InputError(f"{path}: The file holds annotations only. Name the one with the signals.")
    return source, *usable_channels(source, path)


class _Share:
    """What the channels of one sampling rate add to the leads."""

    def __init__(
        self,
        source: Source,
        header: Header,
        weights: Float[np.ndarray, "leads stored_channels"],
        rate_hz: float,
    ) -> None:
        self._source, self._channels = source, np.flatnonzero(weights.any(axis=0)).tolist()
        self._mix: Mixer | None = Mixer(weights[:, self._channels])
        if (np.count_nonzero(weights, axis=1) == 1).all() and weights.min() >= 0:
            self._channels, self._mix = weights.argmax(axis=1).tolist(), None
        source_hz = source.header.rates_hz[self._channels[0]]
        self.resample, self._longest = Resampler(source_hz, rate_hz), longest_bridge(source_hz)
        self.inputs = nearest_sample(header.duration_s, source_hz)
        ends = [nearest_sample(time_s, source_hz) for gap in header.gaps for time_s in gap]
        self._gaps = np.array(ends, int).reshape(-1, 2)
        self._joins = np.array([sample_at(time_s, source_hz) for time_s in header.joins_s], int)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "leads n"]:
        first, last = self.resample.span(start, stop)
        if may_have_gaps := len(self._gaps) or self._source.may_hold_nan:
            first, last = first - 2 * self._longest, last + self._longest
        first, last = max(first, 0), min(last, self.inputs)
        leads = self._source.read(self._channels, first, last)
        leads = self._mix(leads) if self._mix else leads
        for low, high in self._gaps[(self._gaps[:, 1] > first) & (self._gaps[:, 0] < last)] - first:
            leads[:, max(low, 0) : high] = np.nan
        if may_have_gaps:
            leads = bridge(leads, self._longest)
        # A join is never bridged, because any time may have passed.
        leads[:, self._joins[(self._joins >= first) & (self._joins < last)] - first] = np.nan
        return self.resample(leads, first, start, stop)


class LeadReader:
    """Reads any part of a file as leads, in memory that does not grow with the file.

    Constructing it checks that the file can supply the leads in µV. The arguments are those of
    `read_eeg`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Samples,
        montage: str | Sequence[str] | None = None,
        rate_hz: float | None = None,
    ) -> None:
        self.path = Path(path.name) if isinstance(path, Samples) else user_path(path)
        """The file, or for an array the name that messages use."""
        leads = None if montage is None else montage_leads(montage)
        if rate_hz is not None:
            check_rate(rate_hz, "rate_hz")
        source, header, picks = _usable(path)
        self.header = header
        self.duration_s = header.duration_s
        scalp = () if has_only_contacts(header.channels) else recorded_leads(header.channels)
        self.leads = leads or scalp or self._voltage_channels()
        try:
            weights = derive(header.channels, self.leads)
        except InputError as error:
            raise InputError(f"{self.path}: {left_out(path)}{error}") from None
        used = np.flatnonzero(weights.any(axis=0)).tolist()
        if not used:
            raise InputError(
                f"{self.path}: {self.leads[0]} is the reference, and so zero. List other leads too."
            )
        self.unused = sorted(set(range(len(header.channels))) - set(used))
        """The positions in the header of the channels that are in no lead."""
        self._measured = np.count_nonzero(weights, axis=1) > 0
        self._warnings = header.warnings
        for channel in used:
            label, unit = header.channels[channel], header.units[channel]
            if not _may_be_voltage(unit):
                raise InputError(
                    f"{self.path}: Channel {label!r} has the unit {unit!r}, which is not nV, µV, "
                    "mV or V. Export the file again, or choose a montage without this channel."
                )
            check_rate(header.rates_hz[channel], f"{self.path}: The rate of channel {label!r}")
            self._warnings += source.check(picks[channel])
        self._warnings = tuple(dict.fromkeys([*self._warnings, *self._doubts()]))
        rates_hz = sorted({header.rates_hz[channel] for channel in used})
        self.rate_hz = rates_hz[-1] if rate_hz is None else rate_hz
        check_band(rates_hz[0], self.rate_hz, self.leads, f"{self.path}: The signal")
        self._warnings += low_rate(rates_hz[0], rate_hz or 0)
        stored = np.zeros((len(weights), len(source.header.channels)))
        stored[:, picks] = weights
        self._shares = [
            _Share(source, header, stored * np.equal(source.header.rates_hz, own_hz), self.rate_hz)
            for own_hz in rates_hz
        ]
        self.samples = min(share.resample.length(share.inputs) for share in self._shares)
        values_per_s = max(len(used), len(self.leads)) * max(rates_hz[-1], self.rate_hz)
        self._block = max(1, int(BLOCK_VALUES / values_per_s)) * round(self.rate_hz)
        self._survey = self._new_survey()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Warnings about the file, and about the amplitudes that `blocks` has yielded so far."""
        return self._warnings + self._survey.warnings()

    def blocks(self) -> Iterator[Float32[np.ndarray, "leads n"]]:
        """The whole signal in µV, in consecutive pieces.

        Raises:
            InputError: After the last piece, if scalp leads are far too large to be EEG.
        """
        self._survey = self._new_survey()
        for start in range(0, self.samples, self._block):
            shape = len(self.leads), min(self._block, self.samples - start)
            yield self._surveyed(np.empty(shape, np.float32), start)
        typical_uv = self._survey.typical_uv()
        if typical_uv > MOST_UV and any(map(electrodes.parse_label, self.leads)):
            raise InputError(
                f"{self.path}: The signal typically spans {typical_uv:.2g} µV in a second, and "
                "scalp EEG spans 10 to 1,000. Correct its unit or its gain."
            )

    def read(self, start: int, stop: int) -> Float32[np.ndarray, "leads n"]:
        """Samples `start` to `stop` in µV, as `blocks` gives them.

        Args:
            start: The first sample, at `rate_hz`.
            stop: The sample after the last.
        """
        if not 0 <= start <= stop <= self.samples:
            raise InputError(
                f"{self.path}: Samples {start} to {stop} are not within its {self.samples}."
            )
        signal = np.empty((len(self.leads), stop - start), np.float32)
        for at in range(0, stop - start, self._block):
            self._fill(signal[:, at : at + self._block], start + at)
        return signal

    def _fill(self, block: Float32[np.ndarray, "leads n"], start: int) -> None:
        first, *others = (share.read(start, start + block.shape[1]) for share in self._shares)
        block[:] = sum(others, first)

    def _surveyed(
        self, block: Float32[np.ndarray, "leads n"], start: int
    ) -> Float32[np.ndarray, "leads n"]:
        self._fill(block, start)
        self._survey.add(block if self._measured.all() else block[self._measured])
        return block

    def _voltage_channels(self) -> tuple[str, ...]:
        """Every labelled channel in volts, for a file whose labels name no scalp electrode."""
        labels = [
            label
            for label, unit in zip(self.header.channels, self.header.units, strict=True)
            if label.strip("-. ") and _may_be_voltage(unit)
        ]
        if not labels:
            raise InputError(f"{self.path}: No channel has both a label and a unit of voltage.")
        return tuple(dict.fromkeys(montage_leads([label])[0] for label in labels))

    def _doubts(self) -> Iterator[str]:
        """Warnings about gaps, joins and references. Raises if the gaps are past their limit."""
        header = self.header
        if header.gaps:
            missing_s = sum(stop - start for start, stop in header.gaps)
            if missing_s > max(MAX_GAPS_S, MAX_GAP_RATIO * (header.duration_s - missing_s)):
                raise InputError(
                    f"{self.path}: It has {header.duration_s - missing_s:.0f} s of signal and "
                    f"{missing_s / 86_400:.3g} days of gaps. The limit is a day of gaps, or "
                    f"{MAX_GAP_RATIO} times the signal. Export its stretches as separate files."
                )
            yield (f"Nothing was recorded for {missing_s:g} s, in {len(header.gaps)} gap(s).")
        if header.joins_s:
            yield (
                f"The recording was interrupted {len(header.joins_s)} time(s), first at "
                f"{header.joins_s[0]:g} s. No window spans such a join. Times count the stored "
                "samples, and so fall behind the clock."
            )
        if len(against := references(header.channels, self.leads)) > 1:
            names = ", ".join(sorted(name or "an unnamed one" for name in against))
            yield (f"The leads are as recorded, against different references: {names}.")
        for lead in itertools.compress(self.leads, ~self._measured):
            yield (f"{lead} is the reference of the other electrodes, and so zero.")

    def _new_survey(self) -> Survey:
        ripple = max(share.resample.ripple for share in self._shares)
        return Survey(tuple(itertools.compress(self.leads, self._measured)), self.rate_hz, ripple)
