"""The notes stored with a recording, in any format: their text, and the breaks that they mark."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxsz.errors import InputError
from jaxsz.text import decode

JOIN = re.compile(r"(\w+/)?(((BAD|EDGE)[ _]*)?boundary|New Segment\b.*|-99(\.0)?)", re.IGNORECASE)
"""How MNE, EEGLAB, ERPLAB and BrainVision mark a join between two stretches. Exports keep these."""
RESUMED = re.compile(
    r"(\w+/)?(Segment: *REC START\b.*|Recording (resumed|restarted))", re.IGNORECASE
)
"""How a recorder's export notes that it began again. That is a join, unless it follows a gap."""
SKIP = re.compile(r"(\w+/)?BAD_ACQ_SKIP", re.IGNORECASE)
"""How MNE marks samples that it made up for a stretch that was not acquired."""

_PLACEHOLDER = "P_COMMENT"
_REMEDY = "Export the recording with its notes as UTF-8 text, or list its seizures in a table."


class Note(NamedTuple):
    """An event, in seconds from the first sample."""

    onset_s: float
    duration_s: float | None
    text: str


def stored_note(onset_s: float, duration_s: float | None, text: bytes) -> Note:
    """A note whose encoding is not known yet. `understood` decodes it."""
    return Note(onset_s, duration_s, text.decode("utf-8", "surrogateescape"))


def understood(path: Path, notes: Sequence[Note]) -> tuple[Note, ...]:
    """All of a file's notes, decoded and in order of onset.

    Raises:
        InputError: The words of a note cannot be known. It might mark a seizure.
    """
    stored = dict.fromkeys(note.text for note in notes if re.search("[\udc80-\udcff]", note.text))
    decoded = dict(zip(stored, _from_code_page(path, list(stored)), strict=True))
    for note in notes:
        if note.text.strip().startswith(_PLACEHOLDER):
            raise InputError(
                f"{path}: The note at {note.onset_s:g} s says {_PLACEHOLDER}. Nihon Kohden keeps "
                f"its words in a .CMT file, which jaxsz cannot read. {_REMEDY}"
            )
    notes = [note._replace(text=decoded.get(note.text, note.text)) for note in notes]
    return tuple(sorted(notes, key=lambda note: note.onset_s))


def _from_code_page(path: Path, texts: Sequence[str]) -> list[str]:
    """Decodes the texts that are not UTF-8 together, since one recorder has one code page."""
    joined = "".join(text.replace("\n", " ") + "\n" for text in texts)
    lines = (decode(joined.encode("utf-8", "surrogateescape")) or "").split("\n")[:-1]
    if len(lines) != len(texts):
        raise InputError(f"{path}: Its notes are in an encoding that is not known. {_REMEDY}")
    return lines
