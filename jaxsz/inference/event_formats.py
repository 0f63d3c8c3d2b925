"""The files that hold a detector's events: SzCORE's table, NEDC's, and EDF+ annotations."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsz.inference.events import Event
from jaxsz.inference.windows import ScoredWindows
from jaxsz.signals.edf_events import EVENTS_ENDING, write_annotation_file
from jaxsz.storage import write_csv, write_text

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
_SHARE_OF_TOP_LEAD = 0.5
_CSV_BI_MARK = "# detector = jaxsz"
_EDF_MARK = "jaxsz"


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


class EventFormat(NamedTuple):
    """One value of `predict --events`."""

    ending: str
    write: Callable[[Path, Findings], None]
    looks_own: Callable[[bytes], bool]
    """Whether a file with these first bytes could be the output of `write`, not a reference."""


def leads_showing(event: Event, windows: ScoredWindows, leads: Sequence[str]) -> list[str]:
    """The leads whose mean score in the event is at least half the best lead's, the best first."""
    scores = windows.during(event.onset_s, event.offset_s).lead_scores
    means = np.nansum(scores, axis=0) / np.maximum(1, np.isfinite(scores).sum(axis=0))
    least = _SHARE_OF_TOP_LEAD * means.max(initial=0)
    return [leads[i] for i in np.argsort(-means, kind="stable") if means[i] >= least > 0]


def write_events(
    path: Path,
    events: Sequence[Event],
    duration_s: float,
    start: datetime | None,
    has_types: bool,
    channels: Sequence[Sequence[str]] = (),
) -> None:
    """Writes SzCORE's `events.tsv`. With `has_types`, a last column has the model's own class."""
    recording = [f"{start:%Y-%m-%d %H:%M:%S}" if start else "n/a", f"{duration_s:.2f}"]
    rows = [
        [
            f"{event.onset_s:.2f}",
            f"{round(event.offset_s, 2) - round(event.onset_s, 2):.2f}",
            szcore_code(event.type or ""),
            f"{event.confidence:.3f}",
            ",".join(leads) or "n/a",
            *recording,
            event.type or "n/a",
        ]
        for event, leads in zip(events, channels or [()] * len(events), strict=True)
    ] or [["0.00", f"{duration_s:.2f}", "bckg", "n/a", "n/a", *recording, "n/a"]]
    header = [*_COLUMNS, "type"] if has_types else _COLUMNS
    write_csv(path, header, (row[: len(header)] for row in rows), delimiter="\t")


def szcore_code(name: str) -> str:
    """The narrowest code in SzCORE's list that covers a class, which is `sz` for most names."""
    code = _SZCORE_CODES.get(name, name)
    while code and not _OFFICIAL_CODE.fullmatch(code):
        code = code.rpartition("_")[0]
    return code or "sz"


def _write_tsv(path: Path, found: Findings) -> None:
    day, moment = found.start_date, found.start_time
    start = datetime.combine(day, moment) if day and moment else None
    write_events(path, found.events, found.duration_s, start, found.has_types, found.channels)


def _is_own_tsv(head: bytes) -> bool:
    """Whether a file has our columns and a confidence for each seizure, which references lack."""
    columns = "\t".join(_COLUMNS).encode()
    return head.startswith(columns) and not re.search(rb"\tsz\w*\tn/a\t", head)


def _write_csv_bi(path: Path, found: Findings) -> None:
    """Writes the seizures alone, or one row of background if there are none, as TUSZ does."""
    rows = [(*event[:2], "seiz", event.confidence) for event in found.events]
    lines = [
        "# version = csv_v1.0.0",
        f"# bname = {' '.join(found.name.split())}",
        f"# duration = {found.duration_s:.4f} secs",
        "# montage_file = nedc_eas_default_montage.txt",
        _CSV_BI_MARK,
        "#",
        "channel,start_time,stop_time,label,confidence",
        *(
            f"TERM,{onset_s:.4f},{offset_s:.4f},{label},{confidence:.4f}"
            for onset_s, offset_s, label, confidence in rows or [(0, found.duration_s, "bckg", 1)]
        ),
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
    write_annotation_file(path, notes, found.start_date, found.start_time, _EDF_MARK)


FORMATS = {
    "tsv": EventFormat("_events.tsv", _write_tsv, _is_own_tsv),
    "csv_bi": EventFormat(".csv_bi", _write_csv_bi, lambda head: _CSV_BI_MARK.encode() in head),
    "edf": EventFormat(
        EVENTS_ENDING, _write_edf, lambda head: _EDF_MARK.encode() in head[88:168].split()
    ),
}
