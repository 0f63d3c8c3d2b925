"""Annotation files of one recording: NEDC's `.csv`, `.tse` and `.lbl`, and BIDS `events.tsv`."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from jaxsz.annotations.bids_events import read_bids_events
from jaxsz.annotations.events import Annotation, annotate, clip
from jaxsz.annotations.labels import is_background, seizure_code
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.seizure_text import MarkReader
from jaxsz.annotations.tables import read_table
from jaxsz.annotations.text import Notation, Text, quote, read_text
from jaxsz.errors import InputError
from jaxsz.folders import find_files
from jaxsz.storage import user_path

ANNOTATION_SUFFIXES = (".csv_bi", ".csv", ".tse", ".tse_bi", ".lbl", ".lbl_bi", "events.tsv")
"""How the names of annotation files end. Of several for one recording, prefer the earliest."""

WINDOW_SCORES = "_windows.csv"
"""How the name of a table of scores from `predict` ends. Such a table is no annotation."""

_CSV_COLUMNS = {
    "channel": ("channel",),
    "onset": ("start_time",),
    "offset": ("stop_time",),
    "label": ("label",),
}
_DURATION_LINE = re.compile(r'\s*"?#\s*duration\s*[=:](.*)', re.IGNORECASE)
_LBL_ROW = re.compile(r"label\s*=\s*\{([^[]*)\[([^]]*)\]\s*\};?", re.IGNORECASE)
_LBL_SYMBOL = re.compile(r"(\d{1,4})\s*:\s*'([^']*)'", re.ASCII)


@dataclass(frozen=True)
class _Row:
    where: str
    onset_s: float
    offset_s: float
    label: str


@dataclass(frozen=True)
class _Contents:
    seizures: list[tuple[str, Seizure]]
    warnings: list[str]
    duration_s: float | None = None
    per_channel: bool = False


def find_annotation_files(paths: Iterable[str | Path]) -> list[Path]:
    """Each of `paths` that is a file, and the annotation files below those that are folders."""
    return find_files(paths, ANNOTATION_SUFFIXES, "annotation files")


def read_events(path: str | Path, reader: MarkReader | None = None) -> Annotation:
    """The seizures in one annotation file, merged over channels and cut to its stated duration.

    `reader` brings the user's settings for the rows of BIDS, and counts their texts.
    """
    path = user_path(path)
    contents = _parse(path, reader)
    merged = annotate(contents.seizures, per_channel=contents.per_channel)
    annotation = merged.warn(*contents.warnings)
    if contents.duration_s is None:
        return replace(clip(annotation, float("inf"), path), duration_s=None)
    if contents.duration_s <= 0:
        raise InputError(f"{path} gives the recording {contents.duration_s:g} s. Correct that.")
    return clip(annotation, contents.duration_s, path)


def read_seizure_rows(path: Path) -> tuple[list[Seizure], list[str]]:
    """A file's seizure rows without merging their channels, and any warnings."""
    contents = _parse(path)
    rows = contents.seizures
    # Merge only to detect reversed and empty rows. The caller decides between the types.
    merged = annotate(((at, replace(row, type=UNTYPED)) for at, row in rows), per_channel=True)
    return [row for _, row in rows], [*contents.warnings, *merged.warnings]


def _parse(path: Path, reader: MarkReader | None = None) -> _Contents:
    if path.suffix.lower() == ".tsv":
        text = read_text(path)
        events = read_bids_events(text, reader or MarkReader())
        duration_s = _single(events.durations_s, text)
        return _Contents(events.seizures, events.warnings, duration_s, events.per_channel)
    parse = _PARSERS.get(path.suffix.lower().removesuffix("_bi"))
    if parse is None:
        raise InputError(f"{path} is not an annotation file: {', '.join(ANNOTATION_SUFFIXES)}.")
    return parse(read_text(path))


def _contents(
    text: Text, rows: list[_Row], duration_s: float | None = None, per_channel: bool = False
) -> _Contents:
    seizures = []
    strangers: dict[str, list[str]] = {}
    for row in rows:
        if code := seizure_code(row.label):
            seizures.append((row.where, Seizure(row.onset_s, row.offset_s, code)))
        elif not is_background(row.label):
            strangers.setdefault(row.label, []).append(row.where)
    warnings = [
        f"{places[0]}: unknown label {quote(label)} in {len(places)} of {len(rows)} rows; "
        "not counted as a seizure. Seizures are seiz, sz, sz_... or a TUSZ type."
        for label, places in strangers.items()
    ]
    if not rows:
        warnings.append(f"{text.path} has no rows; read as free of seizures.")
    return _Contents(seizures, warnings, duration_s, per_channel)


def _csv(text: Text) -> _Contents:
    table = read_table(text, _CSV_COLUMNS, ["onset", "offset", "label"])
    notation = table.notation("onset", "offset")
    rows = []
    for row in table.rows:
        if not row.cells.get("label"):
            raise InputError(f"{row.where} has no label. Write bckg, seiz or a seizure type.")
        onset_s, offset_s = (notation.seconds(row[time], row.where) for time in ("onset", "offset"))
        rows.append(_Row(row.where, onset_s, offset_s, row.cells["label"]))
    durations = {
        notation.seconds(match[1].strip(' \t",;|'), text.where(index))
        for index, line in enumerate(text.lines)
        if (match := _DURATION_LINE.match(line))
    }
    per_channel = any(row["channel"].upper() not in ("TERM", "") for row in table.rows)
    return _contents(text, rows, _single(durations, text), per_channel)


def _single(durations: set[float], text: Text) -> float | None:
    if len(durations) > 1:
        raise InputError(
            f"{text.path} gives the recording both {min(durations):.10g} s and "
            f"{max(durations):.10g} s. Keep one recording to a file."
        )
    return durations.pop() if durations else None


def _statements(text: Text) -> Iterator[tuple[str, str]]:
    """The lines that are neither blank nor comments, from the version line on if there is one."""
    lines = [line.strip() for line in text.lines]
    version = (i + 1 for i, line in enumerate(lines) if line.lower().startswith("version"))
    start = next(version, 0)
    for index, line in enumerate(lines):
        is_title = index < start and not re.match(r"[\d.+-]+\s+[\d.+-]", line)
        if line and not line.startswith("#") and not is_title:
            yield text.where(index), line


def _tse(text: Text) -> _Contents:
    lines = [(where, line.split()) for where, line in _statements(text)]
    notation = Notation.of(word for _, words in lines for word in words[:2])
    rows = []
    for where, words in lines:
        if len(words) < 3 or (len(words) > 3 and len(words) % 2):
            raise InputError(f"{where}: expected start, stop, label and probability.")
        onset_s, offset_s = (notation.seconds(word, where) for word in words[:2])
        label = _likeliest(words[2::2], words[3::2], where) if len(words) > 4 else words[2]
        rows.append(_Row(where, onset_s, offset_s, label))
    # The format has no duration, but rows that tile the recording end where it does.
    edges = [(0.0, 0.0), *sorted((row.onset_s, row.offset_s) for row in rows)]
    tiles = edges[-1][1] > 0 and all(abs(a[1] - b[0]) < 1e-3 for a, b in pairwise(edges))
    return _contents(text, rows, edges[-1][1] if tiles else None)


def _lbl(text: Text) -> _Contents:
    symbols: list[str] = []
    rows = []
    for where, line in _statements(text):
        key = line.partition("=")[0].replace(" ", "").lower()
        if key == "symbols[0]":
            numbered = sorted((int(number), name) for number, name in _LBL_SYMBOL.findall(line))
            symbols = [name for _, name in numbered]
        elif not re.fullmatch(r"montage|number_of_levels|(level|symbols)\[\d+\]", key):
            match = _LBL_ROW.fullmatch(line)
            fields, weights = (match[1].split(","), match[2].split(",")) if match else ([], [])
            if len(fields) != 6 or len(weights) != len(symbols):
                raise InputError(
                    f"{where}: expected label = {{level, sublevel, start, stop, channel, [...]}} "
                    "with one probability for each entry of symbols[0]."
                )
            onset_s, offset_s = (Notation().seconds(field, where) for field in fields[2:4])
            rows.append(_Row(where, onset_s, offset_s, _likeliest(symbols, weights, where)))
    return _contents(text, rows, per_channel=True)


def _likeliest(labels: list[str], probabilities: list[str], where: str) -> str:
    try:
        weights = [float(word.replace(",", ".")) for word in probabilities]
    except ValueError:
        raise InputError(f"{where}: a probability is not a number.") from None
    return labels[max(range(len(weights)), key=weights.__getitem__)]


_PARSERS: dict[str, Callable[[Text], _Contents]] = {
    ".csv": _csv,
    ".tse": _tse,
    ".lbl": _lbl,
}
