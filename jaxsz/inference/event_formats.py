"""The files that hold a detector's events: SzCORE's table, NEDC's, and EDF+ annotations. No JAX.

None of them calls unscored time background, and each says how much of it there is.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path
from typing import NamedTuple

from jaxsz.annotations.event_files import UNSCORED_COLUMN, UNSCORED_COMMENT
from jaxsz.signals.edf_events import EVENTS_ENDING, write_annotation_file
from jaxsz.storage import write_csv, write_text

Span = tuple[float, float]

UNSCORED_NOTE = "Not scored"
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
# SzCORE's evaluator stops at any other code, and some corpora have such.
_OFFICIAL_CODE = re.compile(
    r"""sz(
        _foc(_f2b|_a|_ia|_(a|ia|ua)(_um
            |_m(_(automatisms|atonic|clonic|spasms|hyperkinetic|myoclonic|tonic))?
            |_nm(_(autonomic|behavior|cognitive|emotional|sensory))?))?
        |_gen(_m(_(tonicClonic|clonic|tonic|myoTC|myoAtonic|atonic|spasms))?
            |_nm(_(typical|atypical|myoclonic|eyelidMyio))?)?
        |_uo(_m(_(tonicClonic|spasms))?|_nm(_behavior)?)?
    )?""",
    re.VERBOSE,
)


class Event(NamedTuple):
    """A detected seizure."""

    onset_s: float
    offset_s: float
    confidence: float
    type: str | None = None


@dataclass(frozen=True)
class Findings:
    """A recording's events, and what their files say about the recording."""

    name: str
    events: Sequence[Event]
    duration_s: float
    start_date: date | None = None
    start_time: time | None = None
    has_types: bool = False
    channels: Sequence[Sequence[str]] = ()
    """For each event, the leads that show it. Empty if the model does not score leads."""
    unscored: Sequence[Span] = ()
    """The onset and offset of each stretch that no scored window covers."""

    @property
    def unscored_s(self) -> float:
        return sum(offset_s - onset_s for onset_s, offset_s in self.unscored)

    @property
    def background(self) -> list[Span]:
        """The scored time outside events. Empty if that goes without saying, as in TUSZ's files."""
        if self.events and not self.unscored:
            return []
        return outside([*self.unscored, *(event[:2] for event in self.events)], self.duration_s)


def outside(spans: Sequence[Span], duration_s: float) -> list[Span]:
    """The stretches of a recording, of 10 ms or more, that none of the spans covers."""
    free, reached_s = [], 0.0
    for onset_s, offset_s in sorted([*spans, (duration_s, duration_s)]):
        if round(onset_s - reached_s, 6) >= 0.01 and onset_s <= duration_s:
            free.append((reached_s, onset_s))
        reached_s = max(reached_s, offset_s)
    return free


def szcore_code(name: str) -> str:
    """The narrowest code in SzCORE's list that covers a class, which is `sz` for most names."""
    code = _SZCORE_CODES.get(name, name)
    while code and not _OFFICIAL_CODE.fullmatch(code):
        code = code.rpartition("_")[0]
    return code or "sz"


def _write_tsv(path: Path, found: Findings) -> None:
    """SzCORE's seven columns, then any types, then any unscored time."""
    day, moment = found.start_date, found.start_time
    start = f"{datetime.combine(day, moment):%Y-%m-%d %H:%M:%S}" if day and moment else "n/a"
    channels = found.channels or [()] * len(found.events)
    stretches = [
        (*e[:2], szcore_code(e.type or ""), f"{e.confidence:.3f}", ",".join(leads), e.type or "")
        for e, leads in zip(found.events, channels, strict=True)
    ] + [(*span, "bckg", "", "", "") for span in found.background]
    header = [*_COLUMNS, *["type"] * found.has_types, *[UNSCORED_COLUMN] * bool(found.unscored)]
    rows = []
    for onset_s, offset_s, *labels, kind in sorted(stretches):
        times = f"{onset_s:.2f}", f"{round(offset_s, 2) - round(onset_s, 2):.2f}"
        cells = [*times, *labels, start, f"{found.duration_s:.2f}", *[kind] * found.has_types]
        rows.append([cell or "n/a" for cell in [*cells, f"{found.unscored_s:.2f}"][: len(header)]])
    write_csv(path, header, rows, delimiter="\t")


def _write_csv_bi(path: Path, found: Findings) -> None:
    rows = [(*event[:2], "seiz", event.confidence) for event in found.events]
    rows += [(*span, "bckg", 1) for span in found.background]
    lines = [
        "# version = csv_v1.0.0",
        f"# bname = {' '.join(found.name.split())}",
        f"# duration = {found.duration_s:.4f} secs",
        "# montage_file = nedc_eas_default_montage.txt",
        *[f"{UNSCORED_COMMENT}{found.unscored_s:.4f} secs"] * bool(found.unscored),
        "# detector = jaxsz",
        "#",
        "channel,start_time,stop_time,label,confidence",
        *(f"TERM,{on:.4f},{off:.4f},{label},{p:.4f}" for on, off, label, p in sorted(rows)),
    ]
    write_text(path, "\n".join(lines) + "\n")


def _write_edf(path: Path, found: Findings) -> None:
    notes = [
        (
            event.onset_s,
            event.offset_s - event.onset_s,
            f"Seizure alarm {event.confidence:.2f}" + (f": {event.type}" if event.type else ""),
        )
        for event in found.events
    ]
    notes += [(onset_s, offset_s - onset_s, UNSCORED_NOTE) for onset_s, offset_s in found.unscored]
    write_annotation_file(path, sorted(notes), found.start_date, found.start_time, "jaxsz")


class EventFormat(NamedTuple):
    """One value of `predict --events`."""

    ending: str
    write: Callable[[Path, Findings], None]


FORMATS = {
    "tsv": EventFormat("_events.tsv", _write_tsv),
    "csv_bi": EventFormat(".csv_bi", _write_csv_bi),
    "edf": EventFormat(EVENTS_ENDING, _write_edf),
}
