"""The files that hold a detector's events."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from jaxsz.inference.events import Event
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
