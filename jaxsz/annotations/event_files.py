"""Annotation files of one recording: NEDC's `.csv`, `.tse` and `.lbl`, and BIDS `events.tsv`."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from jaxsz.annotations.bids_events import Events, read_bids_events
from jaxsz.annotations.events import Annotation, UnreadSeizures, annotate, clip
from jaxsz.annotations.labels import is_background, seizure_code
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.seizure import Seizure
from jaxsz.annotations.tables import filled, read_table
from jaxsz.annotations.text import Notation, Text, quote, read_text
from jaxsz.errors import InputError
from jaxsz.folders import find_files
from jaxsz.storage import user_path

ANNOTATION_SUFFIXES = (".csv_bi", ".csv", ".tse", ".tse_bi", ".lbl", ".lbl_bi", "events.tsv")
"""How the names of annotation files end. Of several for one recording, prefer the earliest."""

WINDOW_SCORES = "_windows.csv"
"""How the name of a table of scores from `predict` ends. Such a table is no annotation."""

UNSCORED_COLUMN, UNSCORED_COMMENT = "unscoredDuration", "# unscored = "
"""Where the tables of `predict` give the seconds about which they say nothing."""

_DURATION_LINE = re.compile(r'\s*"?#\s*duration\s*[=:](.*)', re.IGNORECASE)
_LBL_ROW = re.compile(r"label\s*=\s*\{([^[]*)\[([^]]*)\]\s*\};?", re.IGNORECASE)
_LBL_SYMBOL = re.compile(r"(\d{1,4})\s*:\s*'([^']*)'", re.ASCII)

_Row = tuple[str, Seizure]
"""A row's location for messages, and its times with its label as the type."""


def find_annotation_files(paths: Iterable[str | Path]) -> list[Path]:
    """Each of `paths` that is a file, and the annotation files below those that are folders."""
    return find_files(paths, ANNOTATION_SUFFIXES, "annotation files")


def read_events(
    path: str | Path, reader: MarkReader | None = None, *, is_hypothesis: bool = False
) -> Annotation:
    """The seizures in one annotation file, merged over channels and cut to its stated duration.

    `reader` brings the user's settings for the rows of BIDS, and counts their texts. Only a
    hypothesis may state unscored time, which in a reference would pass for background.
    """
    path = user_path(path)
    contents = read_rows(path, reader, is_hypothesis)
    merged = annotate(contents.seizures, per_channel=contents.per_channel)
    annotation = merged.warn(*contents.warnings)
    if not contents.durations_s:
        return replace(clip(annotation, float("inf"), path), duration_s=None)
    shortest_s, longest_s = min(contents.durations_s), max(contents.durations_s)
    if shortest_s != longest_s:
        raise InputError(
            f"{path} gives the recording both {shortest_s:.10g} s and {longest_s:.10g} s. "
            "Keep one recording to a file."
        )
    if shortest_s <= 0:
        raise InputError(f"{path} gives the recording {shortest_s:g} s. Correct that.")
    return clip(annotation, shortest_s, path)


def stated_unscored_s(text: Text) -> float:
    """The seconds that a table of events says were not scored. 0 if it does not say."""
    lines = text.lines
    stated = [line.split()[3:4] for line in lines if line.startswith(UNSCORED_COMMENT)]
    if lines and UNSCORED_COLUMN in lines[0]:
        stated += [[row.get(UNSCORED_COLUMN, "")] for row in csv.DictReader(lines, delimiter="\t")]
    numbers = [cell for cells in stated for cell in cells if cell and cell != "n/a"]
    if not all(re.fullmatch(r"\d+(\.\d*)?", number) for number in numbers):
        raise InputError(f"{text.path} does not give its unscored time as seconds. Correct that.")
    return max(map(float, numbers), default=0)


def require_all_scored(path: Path, unscored_s: float, seizures: int) -> None:
    """Raises `UnreadSeizures` for a reference that says nothing about some of its time."""
    if unscored_s:
        raise UnreadSeizures(
            f"{path} says that {unscored_s:g} s were not scored, so it is no reference for that "
            "time. Review it and add any seizures. Then delete the column, comment or notes that "
            "state the unscored time.",
            seizures,
        )


def read_rows(path: Path, reader: MarkReader | None = None, is_hypothesis: bool = False) -> Events:
    """What an annotation file says, before the rows of its channels are merged."""
    parse = {".csv": _csv, ".tse": _tse, ".lbl": _lbl}.get(path.suffix.lower().removesuffix("_bi"))
    if parse is None and path.suffix.lower() != ".tsv":
        raise InputError(f"{path} is not an annotation file: {', '.join(ANNOTATION_SUFFIXES)}.")
    text = read_text(path)
    contents = parse(text) if parse else read_bids_events(text, reader or MarkReader())
    if not is_hypothesis:
        require_all_scored(path, stated_unscored_s(text), len(contents.seizures))
    return contents


def _contents(text: Text, rows: list[_Row], durations_s: set[float], per_channel: bool) -> Events:
    coded = [(where, row, seizure_code(row.type)) for where, row in rows]
    seizures = [(where, replace(row, type=code)) for where, row, code in coded if code]
    for where, row, code in coded:
        if not (code or is_background(row.type)):
            raise UnreadSeizures(
                f"{where}: the label {quote(row.type)} is not known, and may mean a seizure. "
                "Write bckg, seiz, sz_... or a TUSZ type.",
                len(annotate(seizures, per_channel=True).seizures),
            )
    warnings = [f"{text.path} has no rows; read as free of seizures."] * (not rows)
    return Events(seizures, warnings, durations_s, per_channel)


def _csv(text: Text) -> Events:
    table = read_table(text, "start_time", "stop_time", "label")
    notation = table.notation("start_time", "stop_time")
    rows = []
    for where, start, stop, label in table.named("start_time", "stop_time", "label"):
        if not label:
            raise InputError(f"{where} has no label. Write bckg, seiz or a seizure type.")
        onset_s, offset_s = (notation.seconds(filled(cell), where) for cell in (start, stop))
        rows.append((where, Seizure(onset_s, offset_s, label)))
    durations_s = {
        notation.seconds(match[1].strip(' \t",;|'), text.where(index))
        for index, line in enumerate(text.lines)
        if (match := _DURATION_LINE.match(line))
    }
    per_channel = any(
        filled(name).upper() not in ("TERM", "") for _, name in table.named("channel")
    )
    return _contents(text, rows, durations_s, per_channel)


def _statements(text: Text) -> Iterator[tuple[str, str]]:
    """The lines that are neither blank nor comments, from the version line on if there is one."""
    lines = [line.strip() for line in text.lines]
    version = (i + 1 for i, line in enumerate(lines) if line.lower().startswith("version"))
    start = next(version, 0)
    for index, line in enumerate(lines):
        is_title = index < start and not re.match(r"[\d.+-]+\s+[\d.+-]", line)
        if line and not line.startswith("#") and not is_title:
            yield text.where(index), line


def _tse(text: Text) -> Events:
    lines = [(where, line.split()) for where, line in _statements(text)]
    notation = Notation.of(word for _, words in lines for word in words[:2])
    rows = []
    for where, words in lines:
        if len(words) < 3 or (len(words) > 3 and len(words) % 2):
            raise InputError(f"{where}: expected start, stop, label and probability.")
        onset_s, offset_s = (notation.seconds(word, where) for word in words[:2])
        label = _likeliest(words[2::2], words[3::2], where) if len(words) > 4 else words[2]
        rows.append((where, Seizure(onset_s, offset_s, label)))
    # The format has no duration, but rows that tile the recording end where it does.
    edges = [(0.0, 0.0), *sorted((row.onset_s, row.offset_s) for _, row in rows)]
    tiles = edges[-1][1] > 0 and all(abs(a[1] - b[0]) < 1e-3 for a, b in pairwise(edges))
    return _contents(text, rows, {edges[-1][1]} if tiles else set(), per_channel=False)


def _lbl(text: Text) -> Events:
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
            rows.append((where, Seizure(onset_s, offset_s, _likeliest(symbols, weights, where))))
    return _contents(text, rows, set(), per_channel=True)


def _likeliest(labels: list[str], probabilities: list[str], where: str) -> str:
    try:
        weights = [float(word.replace(",", ".")) for word in probabilities]
    except ValueError:
        raise InputError(f"{where}: a probability is not a number.") from None
    return labels[max(range(len(weights)), key=weights.__getitem__)]
