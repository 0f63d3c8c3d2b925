"""The rows of a BIDS `events.tsv`, read by their words, their HED tags and their sidecars.

The tags for seizures are those of the SCORE library schema (Hermes et al. 2025).
"""

import functools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from jaxsz.annotations.columns import understand
from jaxsz.annotations.events import UnreadSeizures
from jaxsz.annotations.labels import is_background, seizure_code, szcore_type
from jaxsz.annotations.marks import ONE_SAMPLE_S, MarkReader
from jaxsz.annotations.meaning import BOUNDARIES, Kind, Meaning, Verdict, judge, kind
from jaxsz.annotations.pairing import Mark, pair_marks
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.tables import Table, filled, heading_key, read_table
from jaxsz.annotations.text import Text, quote, read_text
from jaxsz.annotations.vocabulary import Role, flag, read_words
from jaxsz.errors import InputError

_LABELS = (
    *("eventType", "trial_type", "HED_annotations", "value"),
    *("annotation", "label", "description", "event"),
)
# These qualify an event, and never say whether it is a seizure.
_QUALIFIERS = re.compile(
    "onset|(recording)?duration|channels?|confidence|datetime|sample|stimfile"
    "|laterali[sz]ation|locali[sz]ation|vigilance"
)
_TAG = re.compile(r"\bepileptic-seizure\b|seizure-pnes", re.IGNORECASE)
_OBJECTIONS = (Meaning.DENIED, Meaning.DOUBTED)
_SILENT = Verdict(Meaning.OTHER)

# What stands below these tags is free text, or a name.
_TAKES_TEXT = re.compile(r"description|label|id|def|def-expand|definition|other-.*")
_SEIZURE = re.compile(r"(.*-)?seizure|epileptic-spasm.*")
_MIMIC = re.compile(r".*(pnes|non-?epileptic|psychogenic).*")
_NOT_ICTAL = re.compile(r".*(post|pre|inter)-?ictal.*")
_DOUBT = re.compile(r"possible|probable|uncertain|suspected|questionable")
_EDGES = {"onset": Meaning.START, "offset": Meaning.END, "inset": Meaning.REMARK}
_DEFINITION = re.compile(r"definition/([\w-]+)[^,()]*,\s*(\((?:[^()]|\([^()]*\))*\))")


class Events(NamedTuple):
    """What one annotation file says."""

    seizures: list[tuple[str, Seizure]]
    warnings: list[str]
    durations_s: set[float]
    """The lengths that it gives the recording."""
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
    table = read_table(text, "onset", "duration")
    try:
        sidecar, damage = read_sidecar(text.path.parent, text.path.stem), None
    except InputError as error:
        sidecar, damage = {}, error
    columns = _Columns(reader, sidecar, table)
    if not columns.label and not columns.may_name_seizures():
        raise damage or InputError(
            f"{text.path} has no column 'eventType'. It needs eventType, trial_type or HED, or a "
            "column whose JSON sidecar says which values are seizures."
        )
    times = ("onset", "duration", "recordingDuration")
    notation = table.notation(*times)
    marks, lengths, strangers = [], set(), []
    for where, onset, duration, length, *cells in table.named(*times, *columns.headings):
        duration_s = notation.seconds(filled(duration) or "0", where)
        if filled(length):
            lengths.add(notation.seconds(length, where))
        elif abs(duration_s) <= ONE_SAMPLE_S:  # SzCORE's files hold no points in time.
            duration_s = 0.0
        cell = columns.read(where, cells, is_point=not duration_s)
        if cell.verdict.meaning is not Meaning.SEIZURE:
            where += f", {quote(cell.text)}"
        onset_s = notation.seconds(filled(onset), where)
        marks.append(Mark(where, onset_s, duration_s, cell.text, cell.verdict))
        if cell.verdict.meaning is Meaning.OTHER and not (
            cell.is_explained or _is_known(cell.text)
        ):
            strangers.append(marks[-1])
    if damage and strangers:
        raise damage
    seizures, warnings = pair_marks(marks)
    if strangers and not reader.seizure_text:
        raise UnreadSeizures(
            f"{strangers[0].where}: the label is not known, and may mean a seizure. Give the words "
            "that do with --seizure-text (data.seizure_text), or say what this one means with "
            f"--marks (data.marks), as in {quote(strangers[0].text + '=ignore')}.",
            len(seizures),
        )
    if damage:
        warnings.append(f"{damage} The labels were read without it.")
    if not table.rows:
        warnings.append(f"{text.path} has no rows; read as free of seizures.")
    return Events(seizures, warnings, lengths, "channel" in map(heading_key, table.headings))


class _Columns:
    """Reads a row from its label, and from the other columns where they have more to say."""

    def __init__(self, reader: MarkReader, sidecar: Mapping[str, Any], table: Table) -> None:
        self._reader, self._table = reader, table
        by_key = {heading_key(heading): heading for heading in table.headings}
        self.label = next((by_key[key] for key in map(heading_key, _LABELS) if key in by_key), "")
        self._others = [
            heading
            for key, heading in by_key.items()
            if key and heading != self.label and not _QUALIFIERS.fullmatch(key)
            # Beside SzCORE's columns, `type` is a model's class, which may be called anything.
            if not (key == "type" and "recordingduration" in by_key)
        ]
        self.headings = [self.label, *self._others]
        self._sidecar = {name: own for name, own in sidecar.items() if isinstance(own, dict)}
        tags = (own.get("HED") for own in self._sidecar.values())
        self._defined = _definitions(
            str(string) for hed in tags for string in (hed.values() if _is_map(hed) else [hed])
        )

    def may_name_seizures(self) -> bool:
        """Whether, without a label column, some column is known to tell seizures from the rest."""
        for heading in self._others:
            entry = self._sidecar.get(heading, {})
            listed = [v for key in ("HED", "Levels") if _is_map(entry.get(key)) for v in entry[key]]
            values = {*listed, *(filled(cell) for _, cell in self._table.named(heading))} - {""}
            cells = (self._cell(heading, value) for value in values)
            if heading == "HED" or any(c.is_explained and c.verdict != _SILENT for c in cells):
                return True
        return False

    def read(self, where: str, cells: Sequence[str], is_point: bool) -> _Cell:
        """Of a row's cells under `headings`, the one that decides what the row is."""
        written, *rest = cells
        values = {h: cell for h, cell in zip(self._others, rest, strict=True) if filled(cell)}
        others = [self._cell(heading, value) for heading, value in values.items()]
        label = self._cell(self.label, written) if written else _Cell("", _SILENT)
        is_explained = any(cell.is_explained for cell in [label, *others])
        others = [cell for cell in others if cell.verdict.meaning is not Meaning.OTHER]
        if self.label and not (filled(written) or others or is_explained):
            ruling = f", or pass --marks {quote(written + '=ignore')} (data.marks)" * bool(written)
            raise InputError(
                f"{where} has no event type. Write bckg, sz or a seizure type{ruling}."
            )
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
        code = next((v.type for v in verdicts if v.type != UNTYPED), UNTYPED)
        edge = next((v.meaning for v in verdicts if v.meaning is not Meaning.SEIZURE), None)
        meaning = edge or Meaning.SEIZURE
        return replace(first, verdict=replace(first.verdict, meaning=meaning, type=code))

    def _cell(self, heading: str, value: str) -> _Cell:
        is_label = heading == self.label
        text = value if is_label else f"{heading}/{value}"
        if ruling := self._reader.ruling(text):
            return _Cell(text, ruling, True)
        if heading == "HED":
            return _Cell(text, _judge_tags(value, self._defined), True)
        own = self._by_words(value)
        if (described := self._by_sidecar(heading, value, own)) is not None:
            return _Cell(text, described, True)
        if is_label:
            return _Cell(text, _SILENT if is_background(value) else own)
        return _Cell(text, _unexplained(heading, value, own))

    def _by_words(self, value: str) -> Verdict:
        if _TAG.search(value):
            # Tags in a label give no type, so that models trained on them keep their classes.
            return replace(_judge_tags(value, self._defined), type=UNTYPED)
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
        said = _judge_tags(tags, self._defined) if isinstance(tags, str) else _SILENT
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
            code = said.type if own.type == UNTYPED else own.type
            return replace(own, meaning=meaning, type=code)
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
    column = understand(heading)
    asks = column.role in ("seizure", "for", "verdict") or "label" in column.words
    if flag(value) is False:
        return Verdict(Meaning.DENIED) if asks else _SILENT
    if flag(value) and column.role in ("against", "aside"):
        return Verdict(Meaning.DENIED)
    if own.meaning in _OBJECTIONS:
        return own
    if judge(f"sz ({value})").meaning is Meaning.DOUBTED:
        return Verdict(Meaning.DOUBTED)
    is_named = own.meaning in (*BOUNDARIES, Meaning.UNMATCHED)
    is_named |= judge(heading).meaning is Meaning.SEIZURE and not is_background(value)
    return Verdict(Meaning.UNMATCHED) if is_named else _SILENT


@functools.lru_cache(maxsize=4096)
def _is_known(label: str) -> bool:
    """Whether a label that names no seizure is blank, or is made of known words."""
    words = read_words(label, place="cell")
    is_in_words = all(word.role is not Role.UNKNOWN for word in words)
    is_in_words &= any(word.text[1:].isalpha() for word in words)
    return not filled(label) or is_in_words or kind(label) is Kind.NONE


def _is_map(value: object) -> TypeGuard[dict[str, Any]]:
    return isinstance(value, dict)


def _definitions(strings: Iterable[str]) -> dict[str, str]:
    """The tags of each `(Definition/Name, (tags))` among HED strings, by name in lower case."""
    return dict(found for string in strings for found in _DEFINITION.findall(string.lower()))


def _judge_tags(hed: str, defined: Mapping[str, str]) -> Verdict:
    """Reads a HED string, in short or long form, with `Def/Name` standing for its definition."""
    hed = re.sub(r"\bdef/([\w-]+)", lambda m: f"{defined.get(m[1], m[0])},", hed.lower())
    tags, names = [], []
    for tag in re.split("[,()]", hed):
        path = re.sub(r"^[a-z]+:", "", tag.strip()).split("/")
        free = next((i for i, node in enumerate(path) if _TAKES_TEXT.fullmatch(node)), len(path))
        tags += path[:free]
        names += path[free + 1 :] if path[free : free + 1] != ["description"] else []
    if any(map(_MIMIC.fullmatch, tags)):
        return Verdict(Meaning.DENIED, disputes=True)
    seizures = list(filter(_SEIZURE.fullmatch, tags))
    if not seizures:
        is_named = any(judge(name).meaning is Meaning.SEIZURE for name in names)
        return Verdict(Meaning.UNMATCHED if is_named else Meaning.OTHER)
    if any(map(_NOT_ICTAL.fullmatch, tags)) or "no-seizure" in tags or "non-seizure" in tags:
        return Verdict(Meaning.DENIED)
    edges = {_EDGES[tag] for tag in tags if tag in _EDGES}
    if any(map(_DOUBT.fullmatch, tags)):
        return Verdict(Meaning.DOUBTED, has_edge=bool(edges))
    if len(edges) > 1:
        return Verdict(Meaning.UNCLEAR, has_edge=True)
    return Verdict(edges.pop() if edges else Meaning.SEIZURE, szcore_type(", ".join(seizures)))


def read_sidecar(folder: Path, stem: str) -> dict[str, Any]:
    """The metadata of the file in `folder` that is called `stem`, such as `sub-01_task-a_events`.

    A sidecar applies if it has the same suffix and no entity that `stem` lacks. For each key, the
    one that is nearest and has most entities holds.
    """
    *entities, suffix = stem.lower().split("_")
    metadata: dict[str, Any] = {}
    for level in reversed(_levels(folder.absolute())):
        named = ((path.stem.lower().split("_"), path) for path in level.glob(f"*{suffix}.json"))
        own = [(len(n), path) for n, path in named if n[-1] == suffix and {*n[:-1]} <= {*entities}]
        for _, path in sorted(own):
            metadata |= _read_object(path)
    return metadata


def _levels(folder: Path) -> list[Path]:
    """`folder` and those above it, up to the top of its dataset."""
    # At most: datatype, session, subject, dataset.
    levels = [folder, *folder.parents][:4]
    for i, level in enumerate(levels):
        if (level / "dataset_description.json").exists():
            return levels[: i + 1]
        if level.name.lower().startswith("sub-"):
            return levels[: i + 2]
    return [folder]


def _read_object(path: Path) -> dict[str, Any]:
    try:
        document = json.loads("\n".join(read_text(path).lines))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no JSON object. Correct it.")
    return document
