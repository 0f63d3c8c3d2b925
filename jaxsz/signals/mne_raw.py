"""An MNE `Raw` object, as a `Source`. The caller has imported MNE, so this module need not."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.signals.arrays import ArraySamples, Samples, is_plausible
from jaxsz.signals.edf_annotations import Note
from jaxsz.signals.resample import check_rate
from jaxsz.signals.source import Header

UV_PER_VOLT = 1e6

# The annotations with which EEGLAB, BrainVision and MNE mark a join between two stretches.
_JOINS = frozenset({"boundary", "New Segment", "New Segment/", "BAD boundary", "EDGE boundary"})
_SKIP = "BAD_ACQ_SKIP"


@dataclass(frozen=True)
class Breaks:
    """Where a recording is not continuous, in samples.

    No time is inserted at a join, because these formats' events count the samples that are stored.
    """

    rate_hz: float
    joins: tuple[int, ...]
    """The first sample after each interruption that takes no room in the file."""
    skips: tuple[tuple[int, int], ...]
    """The stretches that were not acquired, and that MNE fills with zeros."""

    @classmethod
    def of(
        cls, notes: Iterable[Note], rate_hz: float, length: int, joins_s: Iterable[float] = ()
    ) -> "Breaks":
        """The joins and skips that `notes` mark, with further joins at the times `joins_s`."""
        times_s, skips = list(joins_s), set()
        for onset_s, duration_s, text in notes:
            if text in _JOINS:
                times_s.append(onset_s)
            elif text == _SKIP:
                start = max(0, round(onset_s * rate_hz))
                skips.add((start, min(length, start + max(1, round((duration_s or 0) * rate_hz)))))
        # A join is marked on the sample after it, or half a sample before that.
        joins = {math.ceil(time_s * rate_hz - 0.25) for time_s in times_s}
        return cls(rate_hz, tuple(sorted(j for j in joins if 0 < j < length)), tuple(sorted(skips)))

    @property
    def joins_s(self) -> tuple[float, ...]:
        return tuple(join / self.rate_hz for join in self.joins)

    @property
    def gaps_s(self) -> tuple[tuple[float, float], ...]:
        return tuple((start / self.rate_hz, stop / self.rate_hz) for start, stop in self.skips)

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.joins:
            return ()
        return (
            f"The recording was interrupted {len(self.joins)} time(s), first at "
            f"{self.joins_s[0]:g} s. No window spans such a join. Times count the stored samples, "
            "and so fall behind the clock.",
        )

    def blank(
        self, samples: Float[np.ndarray, "channels n"], start: int
    ) -> Float[np.ndarray, "channels n"]:
        """Writes NaN over each skip and one sample of each join, in a block from sample `start`."""
        for low, high in (*self.skips, *((join, join + 1) for join in self.joins)):
            samples[:, max(0, low - start) : max(0, high - start)] = np.nan
        return samples


def notes_of(raw: Any) -> tuple[Note, ...]:
    """A `Raw`'s annotations, in seconds from its first sample."""
    first_s = float(raw.first_time)
    return tuple(
        Note(float(each["onset"]) - first_s, float(each["duration"]), str(each["description"]))
        for each in raw.annotations
    )


def start_of(raw: Any) -> datetime | None:
    """When a `Raw`'s first sample was taken."""
    start = raw.info["meas_date"]
    return start and start.replace(tzinfo=None) + timedelta(seconds=float(raw.first_time))


class RawSamples(Samples):
    """The EEG channels of a `Raw` that are not marked bad. Its samples may still be on disk.

    Times count from its first sample, whatever `first_samp` is.
    """

    def __init__(self, raw: Any, name: str) -> None:
        self.name, self._raw, self._state = name, raw, _state(raw)
        rate_hz = float(raw.info["sfreq"])
        check_rate(rate_hz, f"{name}: The sampling rate")
        kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        eeg = [label for label, kind in kinds.items() if kind == "eeg"]
        bad = [label for label in eeg if label in raw.info["bads"]]
        labels = tuple(str(label) for label in eeg if label not in bad)
        if not labels:
            raise InputError(
                f"{name}: No channel has the type 'eeg' without being marked bad. Use "
                "raw.set_channel_types, or clear raw.info['bads']."
            )
        self._picks = [raw.ch_names.index(label) for label in labels]
        self._length = int(raw.n_times)
        marked = (f"Left out, as marked bad: {', '.join(bad)}.",) if bad else ()
        others = ", ".join(label for label in kinds if label not in eeg)
        self.left_out = " ".join(
            [f"{text} raw.interpolate_bads() would restore them." for text in marked]
            + [f"Left out, as not of the type 'eeg': {others:.200}."] * bool(others)
        )
        start = start_of(raw)
        self._breaks = Breaks.of(notes_of(raw), rate_hz, self._length)
        self.header = Header(
            channels=labels,
            rates_hz=(rate_hz,) * len(labels),
            units=("V",) * len(labels),
            duration_s=self._length / rate_hz,
            start=start,
            start_time=start.time() if start else None,
            gaps=self._breaks.gaps_s,
            warnings=marked + self._breaks.warnings,
            joins_s=self._breaks.joins_s,
        )
        if not is_plausible(span_uv := self._typical_span()):
            raise InputError(
                f"{name}: The signal typically spans {span_uv / UV_PER_VOLT:.2g} V in a second, "
                "and scalp EEG spans 1e-05 to 0.001. A Raw holds volts: if it was made from µV, "
                "multiply those by 1e-6. If they were volts, do not."
            )

    def annotations(self) -> tuple[Note, ...]:
        """The `Raw`'s annotations, in seconds from its first sample."""
        return notes_of(self._raw)

    def _block(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        if _state(self._raw) != self._state:
            raise InputError(
                f"{self.name}: The Raw's channels, rate or length have changed since it was given. "
                "Call corpus_from_arrays again."
            )
        try:
            volts = self._raw.get_data(picks=self._picks, start=start, stop=stop)
        except OSError as error:
            raise InputError(f"{self.name}: MNE cannot read the Raw's file: {error}") from None
        if np.iscomplexobj(volts):
            raise InputError(f"{self.name}: The Raw holds complex numbers. Give the real signal.")
        return self._breaks.blank(volts * UV_PER_VOLT, start)


def samples_of(signal: Any, channels: Any, rate_hz: Any, name: str | None = None) -> Samples:
    """The source for a `Raw`, or for an array with its labels and rate. None means not given."""
    mne = sys.modules.get("mne")
    if mne and isinstance(signal, mne.io.BaseRaw):
        file = next(iter(signal.filenames), None)
        name = name or (Path(file).name if file else "The Raw")
        if channels is not None or rate_hz is not None:
            raise InputError(f"{name}: A Raw has its own channels and rate_hz. Leave them out.")
        return RawSamples(signal, name)
    name = name or "The array"
    if type(signal).__module__.startswith("mne."):
        raise InputError(f"{name}: It is MNE's {type(signal).__name__}. Give the continuous Raw.")
    if channels is None or rate_hz is None:
        raise InputError(
            f"{name}: An array needs channels, the label of each row, and rate_hz, its sampling "
            "rate. Give both, or an MNE Raw."
        )
    return ArraySamples(signal, channels, rate_hz, name)


def _state(raw: Any) -> tuple[Any, ...]:
    """The properties of a `Raw` that the header depends on, and that MNE can change in place."""
    info = raw.info
    return tuple(raw.ch_names), tuple(info["bads"]), info["sfreq"], raw.first_samp, raw.n_times
