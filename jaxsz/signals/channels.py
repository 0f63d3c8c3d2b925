"""Which channels of a recording are read: none that is bad, or that only looks like scalp EEG.

BIDS says so in `_channels.tsv`, and may mark joins in `_events.tsv`. Both count for every format.
"""

import contextlib
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from jaxsz.errors import InputError
from jaxsz.signals import electrodes
from jaxsz.signals.edf_header import parse_number
from jaxsz.signals.notes import JOIN, RESUMED, SKIP, Note
from jaxsz.signals.source import Header, Source, read_text
from jaxsz.signals.vendor_files import bare

# The recording's own folder, its session's, its subject's, and the root.
_BIDS_LEVELS = 4


def usable_channels(source: Source, path: Path) -> tuple[Header, list[int]]:
    """The header of the channels that may be read, and their positions in the source.

    A depth contact or an eye channel that is called C3 or F7 must not pass for the scalp's. BIDS's
    tables for `path` overrule the file's own types, and add to its marks.
    """
    header, table = source.header, bids_table(path, "channels.tsv")
    kinds, bad = list(source.kinds or ["eeg"] * len(header.channels)), set(source.bad)
    for index, row in enumerate(_rows(table, header.channels) if table else ()):
        if (kind := row.get("type", "")) not in ("", "n/a"):
            kinds[index] = "eeg" if kind == "ref" else kind
        if row.get("status") == "bad":
            bad.add(index)
    others = {
        index: f"{label} ({kind})"
        for index, (label, kind) in enumerate(zip(header.channels, kinds, strict=True))
        if kind != "eeg" and electrodes.parse_label(label)
    }
    left_out = why_left_out([header.channels[index] for index in sorted(bad)], others.values())
    if not (picks := sorted(set(range(len(kinds))) - bad - others.keys())):
        raise InputError(f"{path}: {' '.join(left_out)} Correct this if they are scalp EEG.")
    return replace(
        header,
        channels=tuple(header.channels[index] for index in picks),
        rates_hz=tuple(header.rates_hz[index] for index in picks),
        units=tuple(header.units[index] for index in picks),
        marks=(*header.marks, *breaks) if (breaks := _breaks(path)) else header.marks,
        warnings=header.warnings + left_out,
        left_out=" ".join(left_out),
    ), picks


def why_left_out(bad: Collection[str], others: Collection[str]) -> tuple[str, ...]:
    """A sentence on the channels that are marked bad, and one on those that are not EEG, if any."""
    causes = {"marked bad": bad, "their type is not EEG": others}
    return tuple(f"Left out, as {why}: {', '.join(of):.200}." for why, of in causes.items() if of)


def bids_tables(path: Path) -> list[Path]:
    """The tables of BIDS that bear on a recording's samples."""
    events = bids_table(path, "events.tsv") if _breaks(path) else None
    return [table for table in (bids_table(path, "channels.tsv"), events) if table]


def bids_table(path: Path, suffix: str) -> Path | None:
    """The table, such as `channels.tsv`, that applies to a recording named `*_eeg`.

    By BIDS's rule of inheritance, it is the nearest one up the tree whose name has no entity that
    the recording's lacks. Of several in a folder, the one with the most entities applies. A name
    that keeps the recording's `_eeg`, as some converters write it, comes after one that does not.
    """
    *entities, kind = bare(path).name.split("_")
    if kind != "eeg" or not entities:
        return None
    for folder in Path(os.path.normpath(path.absolute())).parents[:_BIDS_LEVELS]:
        names: list[str] = []
        with contextlib.suppress(OSError):
            names = os.listdir(folder)  # noqa: PTH208
        parts = [name.split("_") for name in names if name.endswith(suffix)]
        ranks = {
            "_".join(own): (len({*own} - {kind}), kind not in own)
            for own in parts
            if own[-1] == suffix and {*own[:-1]} <= {*entities, kind}
        }
        best = sorted(name for name, rank in ranks.items() if rank == max(ranks.values()))
        if best[1:]:
            raise InputError(f"{path}: {' and '.join(best)} in {folder} both apply. Keep one.")
        if best or "dataset_description.json" in names:
            return folder / best[0] if best else None
    return None


def _read_table(table: Path) -> list[dict[str, str]]:
    """The rows by their headings, all in lower case."""
    lines = filter(str.strip, read_text(table).lower().splitlines())
    cells = [[cell.strip(' "') for cell in line.split("\t")] for line in lines]
    return [dict(zip(cells[0], row, strict=False)) for row in cells[1:]]


def _breaks(path: Path) -> list[Note]:
    """The joins and skips in a recording's `_events.tsv`. Its faults are left to the corpus."""
    try:
        rows = _read_table(table) if (table := bids_table(path, "events.tsv")) else []
    except InputError:
        return []
    return [
        Note(onset_s, parse_number(row.get("duration", "")), text)
        for row in rows
        for heading, text in row.items()
        if heading in ("trial_type", "value") or parse_number(text) is None
        if any(mark.fullmatch(text) for mark in (JOIN, RESUMED, SKIP))
        if (onset_s := parse_number(row.get("onset", ""))) is not None
    ]


def _rows(table: Path, labels: Sequence[str]) -> list[dict[str, str]]:
    """Each channel's row in lower case, found by its label, its lead or its electrode, or `{}`."""
    rows = _read_table(table)
    if not any("name" in row for row in rows):
        raise InputError(f"{table}: It lists no channel's `name`. Separate its columns with tabs.")
    exact = {electrodes.plain(row.get("name", "")): row for row in reversed(rows)}
    taken = set(map(electrodes.plain, labels))
    loose = {electrodes.parse_label(name): row for name, row in exact.items() if name not in taken}

    def row_of(label: str) -> dict[str, str]:
        if row := exact.get(electrodes.plain(label)):
            return row
        pair = electrodes.parse_label(label)
        return loose.get(pair) or loose.get((pair[0], electrodes.UNNAMED), {}) if pair else {}

    return [row_of(label) for label in labels]
