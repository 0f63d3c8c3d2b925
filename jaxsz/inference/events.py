"""A detector's events in one recording: finding them, typing them, and their SzCORE file."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsz.inference.model import Model
from jaxsz.inference.windows import ScoredWindows
from jaxsz.signals.eeg import LeadReader
from jaxsz.storage import write_csv

_COLUMNS = (
    "onset",
    "duration",
    "eventType",
    "confidence",
    "channels",
    "dateTime",
    "recordingDuration",
)
# As the epilepsy2bids converter translates TUSZ's types.
_SZCORE_CODES = {
    "absz": "sz_gen_nm",
    "atsz": "sz_gen_m_atonic",
    "cnsz": "sz_gen_m_clonic",
    "cpsz": "sz_foc_ia",
    "fnsz": "sz_foc",
    "gnsz": "sz_gen",
    "mysz": "sz_gen_nm_myoclonic",
    "spsz": "sz_foc_a",
    "tcsz": "sz_gen_m_tonicClonic",
    "tnsz": "sz_gen_m_tonic",
}
_PIECE_S = 60


class Event(NamedTuple):
    """A detected seizure."""

    onset_s: float
    offset_s: float
    confidence: float
    type: str | None = None


def with_type(event: Event, model: Model, reader: LeadReader) -> Event:
    """The event with the class that a type model finds most probable over its windows."""
    length, piece = model.card.windowing.length, round(_PIECE_S * reader.rate_hz)
    start, stop = (round(seconds * reader.rate_hz) for seconds in event[:2])
    # An event shorter than a window is widened about its centre.
    start = max(0, min(start, (start + stop - length) // 2, reader.samples - length))
    stop = min(reader.samples, max(stop, start + length))
    scorer = model.scorer(reader)
    parts = [
        scorer.push(reader.read(at, min(at + piece, stop))) for at in range(start, stop, piece)
    ]
    windows = ScoredWindows.join([*parts, scorer.flush()])
    return typed(event, model.classes, windows.probabilities)


def typed(
    event: Event, types: Sequence[str], probabilities: Float[np.ndarray, "windows types"]
) -> Event:
    """The event with the type that is most probable over these windows, if any has a score."""
    totals = np.nansum(probabilities, axis=0)
    return event._replace(type=types[totals.argmax()] if totals.any() else None)


def write_events(
    path: Path, events: Sequence[Event], duration_s: float, start: datetime | None, has_types: bool
) -> None:
    """Writes SzCORE's `events.tsv`. With `has_types`, a last column has the model's own class."""
    recording = ["n/a", f"{start:%Y-%m-%d %H:%M:%S}" if start else "n/a", f"{duration_s:.2f}"]
    rows = [
        [
            f"{event.onset_s:.2f}",
            f"{round(event.offset_s, 2) - round(event.onset_s, 2):.2f}",
            _szcore_code(event.type or ""),
            f"{event.confidence:.3f}",
            *recording,
            event.type or "n/a",
        ]
        for event in events
    ] or [["0.00", f"{duration_s:.2f}", "bckg", "n/a", *recording, "n/a"]]
    header = [*_COLUMNS, "type"] if has_types else _COLUMNS
    write_csv(path, header, (row[: len(header)] for row in rows), delimiter="\t")


def _szcore_code(name: str) -> str:
    return name if name.startswith("sz_") else _SZCORE_CODES.get(name, "sz")
