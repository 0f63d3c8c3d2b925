"""The rows of a BIDS `events.tsv`, read by their words and by what their sidecars say of them."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

from jaxsz.annotations.hed import definitions, judge_tags, szcore_type
from jaxsz.annotations.labels import is_background, seizure_code
from jaxsz.annotations.marks import Mark, pair_marks
from jaxsz.annotations.meaning import BOUNDARIES, Meaning, Verdict, judge
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.seizure_text import ONE_SAMPLE_S, MarkReader
from jaxsz.annotations.sidecars import read_sidecar
from jaxsz.annotations.tables import Row, Table, heading_key, possible_headers, read_table
from jaxsz.annotations.text import Text, quote
from jaxsz.errors import InputError

_LABELS = ("eventType", "trial_type", "HED_annotations", "value")
_OTHER_LABELS = ("annotation", "label", "description", "event")
_COLUMNS = {
    "onset": ("onset",),
    "duration": ("duration",),
    "label": (*_LABELS, *_OTHER_LABELS),
    "channel": ("channel",),
    "length": ("recordingDuration",),
}
# These qualify an event, and never say whether it is a seizure.
_QUALIFIERS = re.compile(
    "onset|(recording)?duration|channels?|confidence|datetime|sample|stimfile"
    "|laterali[sz]ation|locali[sz]ation|vigilance"
)
_TAG = re.compile(r"\bepileptic-seizure\b|seizure-pnes", re.IGNORECASE)
_NO = ("0", "0.0", "false", "no", "n")
_OBJECTIONS = (Meaning.DENIED, Meaning.DOUBTED)
_SILENT = Verdict(Meaning.OTHER)


@dataclass(frozen=True)
class Events:
    """What one `events.tsv` says."""

    seizures: list[tuple[str, Seizure]]
    warnings: list[str]
    durations_s: set[float]
    """The distinct values of the `recordingDuration` column."""
    per_channel: bool


@dataclass(frozen=True)
class _Cell:
    text: str
    """The value in the label column, and `heading/value` in any other."""
    verdict: Verdict
    is_explained: bool = False
    """Whether the verdict comes from the user, HED tags or a sidecar."""


def read_bids_events(text: Text, reader: MarkReader) -> Events:
    """The seizures in an `events.tsv`. `reader` applies the user's settings and counts texts."""
    table, label, others = _table(text)
    try:
        sidecar, damage = read_sidecar(text.path.parent, text.path.stem), None
    except InputError as error:
        sidecar, damage = {}, error
    columns = _Columns(reader, sidecar, label, others)
    if not label and not columns.may_name_seizures(table.rows):
        raise damage or InputError(
            f"{text.path} has no column 'eventType'. It needs eventType, trial_type or HED, or a "
            "column whose JSON sidecar says which values are seizures."
        )
    notation = table.notation("onset", "duration", "length")
    marks = []
    strangers = defaultdict(list)
    for row in table.rows:
        onset_s = notation.seconds(row["onset"], row.where)
        duration_s = notation.seconds(row["duration"] or "0", row.where)
        # SzCORE's files, which give the recording's length, hold no points in time.
        if abs(duration_s) <= ONE_SAMPLE_S and not row["length"]:
            duration_s = 0.0
        cell = columns.read(row, is_point=not duration_s)
        marks.append(Mark(row.where, onset_s, duration_s, cell.text, cell.verdict))
        is_known = cell.is_explained or cell.verdict.meaning is not Meaning.OTHER
        if cell.text and not (is_known or is_background(cell.text)):
            strangers[cell.text].append(row.where)
    if damage and strangers:
        raise damage
    seizures, warnings = pair_marks(map(_named, marks))
    warnings += [
        f"{places[0]}: unknown label {quote(name)} in {len(places)} of {len(table.rows)} rows; "
        "not counted as a seizure. If it is one, say so with --marks (data.marks)."
        for name, places in strangers.items()
    ]
    if damage:
        warnings.append(f"{damage} The labels were read without it.")
    if not table.rows:
        warnings.append(f"{text.path} has no rows; read as free of seizures.")
    lengths = {notation.seconds(row["length"], row.where) for row in table.rows if row["length"]}
    return Events(seizures, warnings, lengths, "channel" in table.fields)


def _named(mark: Mark) -> Mark:
    """Quotes a mark's text in its location for messages, unless it is a plain seizure."""
    is_plain = mark.verdict.meaning is Meaning.SEIZURE
    return mark if is_plain else replace(mark, where=f"{mark.where}, {quote(mark.text)}")


def _table(text: Text) -> tuple[Table, str, list[str]]:
    """The table, the heading of its label column, and the headings of its other columns.

    A row holds the cell of such another column under the key `/heading`.
    """
    headers = (cells for _, _, cells in possible_headers(text))
    header = next((h for h in headers if {"onset", "duration"} <= {*map(heading_key, h)}), [])
    by_key = {heading_key(heading): heading for heading in header}
    label = next((by_key[key] for key in map(heading_key, _COLUMNS["label"]) if key in by_key), "")
    others = [
        heading
        for key, heading in by_key.items()
        if key and heading != label and not _QUALIFIERS.fullmatch(key)
        # Beside SzCORE's columns, `type` is a model's class, which may be called anything.
        if not (key == "type" and "recordingduration" in by_key)
    ]
    further = {f"/{heading}": (heading,) for heading in others}
    return read_table(text, _COLUMNS | further, ["onset", "duration"]), label, others


class _Columns:
    """Reads a row from its label, and from the other columns where they have more to say."""

    def __init__(
        self, reader: MarkReader, sidecar: Mapping[str, Any], label: str, others: Sequence[str]
    ) -> None:
        self._reader, self._label, self._others = reader, label, others
        self._sidecar = {name: own for name, own in sidecar.items() if isinstance(own, dict)}
        tags = (own.get("HED") for own in self._sidecar.values())
        self._defined = definitions(
            str(string) for hed in tags for string in (hed.values() if _is_map(hed) else [hed])
        )

    def may_name_seizures(self, rows: Sequence[Row]) -> bool:
        """Whether, without a label column, some column is known to tell seizures from the rest."""
        for heading in self._others:
            entry = self._sidecar.get(heading, {})
            listed = [v for key in ("HED", "Levels") if _is_map(entry.get(key)) for v in entry[key]]
            values = {*listed, *(row[f"/{heading}"] for row in rows)} - {""}
            cells = (self._cell(heading, value) for value in values)
            if heading == "HED" or any(c.is_explained and c.verdict != _SILENT for c in cells):
                return True
        return False

    def read(self, row: Row, is_point: bool) -> _Cell:
        """The cell that decides what the row is."""
        values = {heading: row[f"/{heading}"] for heading in self._others if row[f"/{heading}"]}
        others = [self._cell(heading, value) for heading, value in values.items()]
        others = [cell for cell in others if cell.verdict.meaning is not Meaning.OTHER]
        written = row.cells.get("label", "")
        if self._label and not written and not others:
            raise InputError(f"{row.where} has no event type. Write bckg, sz or a seizure type.")
        label = self._cell(self._label, written) if written else _Cell("", _SILENT)
        for cell in [label, *others] if written else others:
            self._reader.count(cell.text, cell.verdict)
        cell = self._decide(label, [c for c in others if c.verdict.meaning is not Meaning.IGNORE])
        if is_point and cell.verdict.meaning is Meaning.SEIZURE:
            # `seizure` in one column, and `onset` or `offset` in another.
            edges = {judge(f"sz {value}").meaning for value in values.values()}
            if len(edges := edges & {Meaning.START, Meaning.END}) == 1:
                return replace(cell, verdict=replace(cell.verdict, meaning=edges.pop()))
        return cell

    def _decide(self, label: _Cell, others: list[_Cell]) -> _Cell:
        ruled = [cell for cell in [label, *others] if self._reader.ruling(cell.text)]
        if refusal := [c for c in ruled if c.verdict.meaning in (Meaning.DENIED, Meaning.IGNORE)]:
            return refusal[0]
        counted = [cell for cell in [label, *others] if cell.verdict.meaning in BOUNDARIES]
        if not counted:
            is_mute = label.verdict.meaning is Meaning.OTHER and not is_background(label.text)
            return others[0] if others and is_mute else label
        first = next((cell for cell in counted if cell in ruled), counted[0])
        objections = [cell for cell in [label, *others] if cell.verdict.meaning in _OBJECTIONS]
        if objections or (first is not label and is_background(label.text)):
            text = (objections or [first])[0].text
            return _Cell(text, Verdict(Meaning.UNCLEAR, disputes=True))
        if label.verdict.meaning in (Meaning.REMARK, Meaning.UNRELATED) and first not in ruled:
            return label
        verdicts = [cell.verdict for cell in [first, *counted]]
        kind = next((v.type for v in verdicts if v.type != UNTYPED), UNTYPED)
        edge = next((v.meaning for v in verdicts if v.meaning is not Meaning.SEIZURE), None)
        meaning = edge or Meaning.SEIZURE
        return replace(first, verdict=replace(first.verdict, meaning=meaning, type=kind))

    def _cell(self, heading: str, value: str) -> _Cell:
        is_label = heading == self._label
        text = value if is_label else f"{heading}/{value}"
        if ruling := self._reader.ruling(text):
            return _Cell(text, ruling, True)
        if heading == "HED":
            return _Cell(text, judge_tags(value, self._defined), True)
        own = self._by_words(value)
        if (described := self._by_sidecar(heading, value, own)) is not None:
            return _Cell(text, described, True)
        if is_label:
            return _Cell(text, _SILENT if is_background(value) else own)
        return _Cell(text, _unexplained(heading, value, own))

    def _by_words(self, value: str) -> Verdict:
        if _TAG.search(value):
            # Tags in a label give no type, so that models trained on them keep their classes.
            return replace(judge_tags(value, self._defined), type=UNTYPED)
        verdict = judge(value, self._reader.seizure_text)
        if verdict.meaning is Meaning.UNMATCHED:
            verdict = judge(value)
        return verdict

    def _by_sidecar(self, heading: str, value: str, own: Verdict) -> Verdict | None:
        """The meaning of `value` by the sidecar's HED tags or `Levels`. None if they add nothing.

        `own` is the meaning of the value's own words, which the sidecar may refine or contradict.
        """
        entry = self._sidecar.get(heading, {})
        hed, levels = entry.get("HED"), entry.get("Levels")
        tags = hed.get(value) if _is_map(hed) else hed
        level = levels.get(value) if _is_map(levels) else None
        level = level.get("Description") if _is_map(level) else level
        said = judge_tags(tags, self._defined) if isinstance(tags, str) else _SILENT
        if said == _SILENT and isinstance(level, str):
            said = self._by_description(level)
            if own.meaning in BOUNDARIES:
                # Prose may hedge about a code whose meaning is fixed.
                is_code = seizure_code(value) not in (None, UNTYPED)
                if said.meaning in _OBJECTIONS and not is_code:
                    return Verdict(Meaning.UNCLEAR, disputes=True)
                said = replace(said, type=UNTYPED) if said.meaning in BOUNDARIES else _SILENT
        if is_background(value) and not (tags and said.meaning in BOUNDARIES):
            return None
        if said == _SILENT:
            is_described = isinstance(level, str) or (_is_map(hed) and tags)
            return _SILENT if is_described and own == _SILENT else None
        if own.meaning in _OBJECTIONS and said.meaning in BOUNDARIES:
            return Verdict(Meaning.UNCLEAR, disputes=True)
        if own.meaning in (*BOUNDARIES, Meaning.REMARK) and said.meaning in BOUNDARIES:
            meaning = said.meaning if own.meaning is Meaning.SEIZURE else own.meaning
            kind = said.type if own.type == UNTYPED else own.type
            return replace(own, meaning=meaning, type=kind)
        return said

    def _by_description(self, description: str) -> Verdict:
        """Reads the first sentence of a level's description."""
        sentence = re.split(r"(?<=\w{3})\.\s", description)[0]
        verdict = judge(sentence, self._reader.seizure_text)
        if verdict.meaning in (Meaning.OTHER, Meaning.UNMATCHED):
            verdict = judge(sentence)
        is_counted = verdict.meaning in BOUNDARIES
        return replace(verdict, type=szcore_type(sentence)) if is_counted else verdict


def _unexplained(heading: str, value: str, own: Verdict) -> Verdict:
    """A further column that no sidecar explains can raise a doubt, but cannot make a seizure."""
    if value.lower() in _NO:
        is_flag = re.fullmatch(r"(is_?)?(seizure|sz|ictal)", heading, re.IGNORECASE)
        return Verdict(Meaning.DENIED) if is_flag else _SILENT
    if own.meaning in _OBJECTIONS:
        return own
    if judge(f"sz ({value})").meaning is Meaning.DOUBTED:
        return Verdict(Meaning.DOUBTED)
    is_named = own.meaning in (*BOUNDARIES, Meaning.UNMATCHED)
    is_named |= judge(heading).meaning is Meaning.SEIZURE and not is_background(value)
    return Verdict(Meaning.UNMATCHED) if is_named else _SILENT


def _is_map(value: object) -> TypeGuard[dict[str, Any]]:
    return isinstance(value, dict)
