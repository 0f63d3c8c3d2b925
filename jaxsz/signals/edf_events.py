"""EDF+ files that hold annotations and no signal, which viewers lay over a recording."""

import io
from collections.abc import Iterable
from datetime import date, time
from pathlib import Path

from jaxsz.errors import InputError
from jaxsz.signals.edf_header import read_layout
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

    A date that is unknown, or outside EDF's years 1985 to 2084, is written as `Startdate X`. An
    unknown time is written as midnight.
    """
    import edfio

    known = start_date if start_date and 1985 <= start_date.year <= 2084 else None
    # An iterator, because edfio refuses an empty list, and a recording may have no event.
    texts = (edfio.EdfAnnotation(round(on, 6), round(s, 6), _printable(t)) for on, s, t in notes)
    recording = edfio.Recording(startdate=known, equipment_code=equipment)
    content = io.BytesIO()
    edfio.Edf([], recording=recording, starttime=start_time, annotations=texts).write(content)
    with atomic_open(path, binary=True) as file:
        file.write(content.getbuffer())


def _printable(text: str) -> str:
    """Replaces control characters, which would end the annotation, with spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
