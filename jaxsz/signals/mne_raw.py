"""An MNE `Raw` object, as a `Source`. The caller has imported MNE, so this module need not."""

import sys
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.signals.arrays import ArraySamples, Samples, is_plausible
from jaxsz.signals.channels import why_left_out
from jaxsz.signals.notes import Note
from jaxsz.signals.resample import check_rate
from jaxsz.signals.source import Header

UV_PER_VOLT = 1e6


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
        left_out = why_left_out(bad, [label for label in kinds if label not in eeg])
        start = start_of(raw)
        self.header = Header(
            channels=labels,
            rates_hz=(rate_hz,) * len(labels),
            units=("V",) * len(labels),
            duration_s=self._length / rate_hz,
            start=start,
            start_time=start.time() if start else None,
            warnings=why_left_out(bad, ()),
            left_out=" ".join(left_out) + " raw.interpolate_bads() restores bad ones." * bool(bad),
            marks=notes_of(raw),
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
        return volts * UV_PER_VOLT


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
