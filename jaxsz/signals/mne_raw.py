"""An MNE `Raw` object, as a `Source`. The caller has imported MNE, so this module need not."""

import sys
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.signals.arrays import ArraySamples, Samples
from jaxsz.signals.channels import why_left_out
from jaxsz.signals.notes import Note
from jaxsz.signals.source import Header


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


def microvolts_of(
    raw: Any, picks: list[int], start: int, stop: int, name: object
) -> Float[np.ndarray, "picks n"]:
    """Samples `start` to `stop` of a `Raw`'s channels. `name` names it in an error."""
    try:
        volts = raw.get_data(picks=picks, start=start, stop=stop)
    except OSError as error:
        raise InputError(f"{name}: MNE cannot read the Raw's file: {error}") from None
    if np.iscomplexobj(volts):
        raise InputError(f"{name}: It holds complex numbers. Give the real signal.")
    return volts * 1e6


class RawSamples(Samples):
    """The EEG channels of a `Raw` that are not marked bad. Its samples may still be on disk.

    Times count from its first sample, whatever `first_samp` is.
    """

    def __init__(self, raw: Any, name: str) -> None:
        self.name, self._raw, self._state = name, raw, _state(raw)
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
        self.header = Header.at_one_rate(
            name,
            labels,
            float(raw.info["sfreq"]),
            self._length,
            start=start_of(raw),
            warnings=why_left_out(bad, ()),
            left_out=" ".join(left_out) + " raw.interpolate_bads() restores bad ones." * bool(bad),
            marks=notes_of(raw),
        )
        self._check_unit(
            remedy="A Raw holds volts: if it was made from µV, multiply those by 1e-6. If they "
            "were volts, do not."
        )

    def _block(self, channels: list[int], start: int, stop: int) -> Float[np.ndarray, "rows n"]:
        if _state(self._raw) != self._state:
            raise InputError(
                f"{self.name}: The Raw's channels, rate or length have changed since it was given. "
                "Call corpus_from_arrays again."
            )
        picks = [self._picks[channel] for channel in channels]
        return microvolts_of(self._raw, picks, start, stop, self.name)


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
