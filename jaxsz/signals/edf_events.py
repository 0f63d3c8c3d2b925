"""EDF+ files that hold annotations and no signal, which viewers lay over a recording."""

from collections.abc import Iterable
from datetime import date, time
from pathlib import Path

from jaxsz.errors import InputError
from jaxsz.signals.edf_header import MONTHS, read_layout
from jaxsz.signals.source import open_binary
from jaxsz.storage import atomic_open

EVENTS_ENDING = "_events.edf"


def is_annotation_file(path: Path) -> bool:
    """Whether a file is named `*_events.edf` and has no signal. Other names are not opened."""
    if not path.name.lower().endswith(EVENTS_ENDING):
        return False
    try:
        with open_binary(path) as file:
            return all(signal.is_annotations for signal in read_layout(path, file).signals)
    except InputError:
        return False


def write_annotation_file(
    path: Path,
    notes: Iterable[tuple[float, float, str]],
    start_date: date | None,
    start_time: time | None,
    equipment: str,
) -> None:
    """Writes (onset_s, duration_s, text), timed from a start, as one EDF+ record of no length.

    An unknown date is written as EDF+ prescribes, and an unknown time as midnight.
    """
    moment = start_time or time()
    # The header has whole seconds. The record's own onset gives the rest, and onsets include it.
    origin_s = moment.microsecond / 1e6
    lists = [f"+{_decimal(origin_s)}\x14\x14\0"] + [
        f"+{_decimal(origin_s + onset_s)}\x15{_decimal(duration_s)}\x14{_printable(text)}\x14\0"
        for onset_s, duration_s, text in notes
    ]
    record = "".join(lists).encode()
    record += bytes(len(record) % 2)
    day = start_date or date(1985, 1, 1)
    long_date = f"{day.day:02}-{MONTHS[day.month - 1]}-{day.year:04}" if start_date else "X"
    fields = [
        (0, 8),
        ("X X X X", 80),
        (f"Startdate {long_date} X X {equipment}", 80),
        (f"{day:%d.%m.%y}{moment:%H.%M.%S}", 16),
        (512, 8),  # The header's bytes.
        ("EDF+C", 44),
        (1, 8),  # Records.
        (0, 8),  # Seconds in each.
        (1, 4),  # Signals.
        ("EDF Annotations", 16 + 80 + 8),  # With neither transducer nor unit.
        *((limit, 8) for limit in (-1, 1, -32768, 32767)),
        ("", 80),
        (len(record) // 2, 8 + 32),
    ]
    with atomic_open(path, binary=True) as file:
        file.write("".join(f"{value:<{width}}" for value, width in fields).encode("ascii") + record)


def _decimal(seconds: float) -> str:
    return f"{seconds:.6f}".rstrip("0").rstrip(".")


def _printable(text: str) -> str:
    """Replaces control characters, which would end the annotation, with spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
