"""One recording to the three files of TUSZ v2: `.edf`, `.csv` and `.csv_bi`."""

import io
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path

import edfio
import numpy as np

from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.synthetic.scalp import ELECTRODES, Signal
from jaxsz.corpora.synthetic.waves import Wave
from jaxsz.signals.montage import MONTAGES
from jaxsz.storage import atomic_open, write_text

AVERAGE, LINKED_EARS = "01_tcp_ar", "02_tcp_le"
"""The montage folders, which name the reference."""

_TCP = [tuple(lead.split("-")) for lead in MONTAGES["tcp22"]]
_RANGE_UV = 5000
_RANGE_DIGITAL = 32767
_TRENDS = {"IBI": "sec", "BURSTS": "brst/min", "SUPPR": "%"}
"""Channels at 1 Hz, with their units."""


def write_edf(path: Path, signal: Signal, heart_uv: Wave, rate_hz: int, montage: str) -> None:
    """Writes whole seconds of EEG against the reference of `montage`, and non-EEG channels."""
    if montage == LINKED_EARS:
        reference = signal[[ELECTRODES.index("A1"), ELECTRODES.index("A2")]].mean(0)
        labels = [*(f"EEG {name}-LE" for name in ELECTRODES), "EEG EKG-LE", "PHOTIC PH"]
    else:
        reference = signal.mean(0)
        labels = [*(f"EEG {name}-REF" for name in ELECTRODES), "EEG EKG1-REF", "PHOTIC-REF"]
    live = np.vstack([signal - reference, heart_uv]) * (_RANGE_DIGITAL / _RANGE_UV)
    digital = np.rint(live.clip(-_RANGE_DIGITAL, _RANGE_DIGITAL)).astype(np.int16)
    rows = [*digital, np.zeros_like(digital[0])]
    channels = [_channel(*each, "uV", rate_hz) for each in zip(rows, labels, strict=True)]
    if montage == AVERAGE:
        trend = np.zeros(digital.shape[1] // rate_hz, np.int16)
        channels += [_channel(trend, label, unit, 1) for label, unit in _TRENDS.items()]
    content = io.BytesIO()
    edfio.Edf(channels, recording=edfio.Recording(startdate=date(2000, 1, 1))).write(content)
    with atomic_open(path, binary=True) as file:
        file.write(content.getbuffer())


def _channel(digital: np.ndarray, label: str, unit: str, rate_hz: int) -> edfio.EdfSignal:
    return edfio.EdfSignal.from_digital(
        digital,
        rate_hz,
        label=label,
        physical_dimension=unit,
        physical_range=(-_RANGE_UV, _RANGE_UV),
        digital_range=(-_RANGE_DIGITAL, _RANGE_DIGITAL),
    )


def write_annotations(
    edf: Path, duration_s: float, seizures: Mapping[Seizure, Mapping[str, float]]
) -> None:
    """Writes `.csv` and `.csv_bi`. `seizures` gives each seizure's onset at each electrode."""
    rows = []
    for pair in _TCP:
        channel, labelled_s = "-".join(pair), 0.0
        for seizure, onsets_s in seizures.items():
            if reached_s := [onsets_s[name] for name in pair if name in onsets_s]:
                rows.append((channel, labelled_s, min(reached_s), "bckg"))
                rows.append((channel, min(reached_s), seizure.offset_s, seizure.type))
                labelled_s = seizure.offset_s
        rows.append((channel, labelled_s, duration_s, "bckg"))
    _write_rows(edf.with_suffix(".csv"), duration_s, rows)
    events = [("TERM", seizure.onset_s, seizure.offset_s, "seiz") for seizure in seizures]
    _write_rows(edf.with_suffix(".csv_bi"), duration_s, events or [("TERM", 0, duration_s, "bckg")])


def _write_rows(
    path: Path, duration_s: float, rows: Sequence[tuple[str, float, float, str]]
) -> None:
    lines = [
        "# version = csv_v1.0.0",
        f"# bname = {path.stem}",
        f"# duration = {duration_s:.2f} secs",
        "#",
        "channel,start_time,stop_time,label,confidence",
        *(f"{name},{start:.4f},{stop:.4f},{label},1.0000" for name, start, stop, label in rows),
    ]
    write_text(path, "\n".join(lines) + "\n")
