"""Pairing the marks of starts and ends into seizures, and finding the marks that do not fit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from jaxsz.annotations.events import UnreadSeizures, overlapping
from jaxsz.annotations.meaning import BOUNDARIES, Meaning, Verdict, judge
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.text import quote

_MARKER_S = 1.0  # Viewers give a point in time a width of up to this.
_REPEAT_S = 2.0  # Marks this close are one mark, made twice.
_MENTION_S = 30.0  # A bare `Seizure` this soon after an onset is the same seizure.
_NEAR_S = 120.0  # Clinical and EEG times of one seizure, or a seizure and a remark on it.
_USUAL_S = 600.0  # A longer seizure with unknown notes in it may be two.

_NOT_COUNTED = {
    Meaning.DENIED: "denies a seizure, or tells of another state; not counted as one.",
    Meaning.DOUBTED: "doubts a seizure; taken for a remark on the seizure around it.",
    Meaning.UNRELATED: "tells of no event; not counted as a seizure.",
    Meaning.UNMATCHED: "is not the seizure text; taken for a remark on the seizure around it.",
    Meaning.UNCLEAR: "was not understood; taken for a remark on the seizure around it.",
}


@dataclass(frozen=True)
class Mark:
    """One note or row. A point in time has a duration of 0."""

    where: str
    onset_s: float
    duration_s: float
    text: str
    verdict: Verdict

    @property
    def offset_s(self) -> float:
        """The time at which the mark ends."""
        return round(self.onset_s + self.duration_s, 6)


@dataclass
class _Found:
    """A seizure with the marks that open it and, unless it has a duration, those that end it."""

    starts: list[Mark]
    offset_s: float
    ends: list[Mark] = field(default_factory=list)

    @property
    def onset_s(self) -> float:
        return self.starts[0].onset_s

    def holds(self, mark: Mark, margin_s: float = _REPEAT_S) -> bool:
        return self.onset_s - margin_s <= mark.onset_s and mark.offset_s <= self.offset_s + margin_s

    def row(self) -> tuple[str, Seizure]:
        first, *others = self.starts
        named = [first, *(mark for mark in others if mark.verdict.meaning is Meaning.START)]
        types = (mark.verdict.type for mark in named if mark.verdict.type != UNTYPED)
        return first.where, Seizure(self.onset_s, self.offset_s, next(types, UNTYPED))


def pair_marks(marks: Iterable[Mark]) -> tuple[list[tuple[str, Seizure]], list[str]]:
    """One recording's seizures, each with its location for messages, and warnings on other marks.

    Raises:
        UnreadSeizures: A seizure lacks its start or end, or a mark that matters was not understood.
    """
    # Where one seizure ends as the next starts, the end comes first.
    ordered = sorted(marks, key=lambda m: (m.onset_s, m.verdict.meaning is not Meaning.END))
    boundaries = list(_without_widths([m for m in ordered if m.verdict.meaning in BOUNDARIES]))
    spans = [_Found([mark], mark.offset_s) for mark in boundaries if mark.duration_s]
    pairs, unpaired = _pair([mark for mark in boundaries if not mark.duration_s], spans)
    found = sorted([*spans, *pairs], key=lambda each: each.onset_s)
    rows = [each.row() for each in found]
    others = [mark for mark in ordered if mark.verdict.meaning not in BOUNDARIES]
    faults = unpaired + [(mark, why) for mark in others if (why := _fault(mark, found))]
    if faults := faults + [fault for pair in pairs for fault in _hidden_gap(pair, others)]:
        # What was not understood comes first, because it is often why a mark has no partner.
        mark, fault = max(faults, key=lambda each: each[0].verdict.meaning is Meaning.UNCLEAR)
        raise UnreadSeizures(
            f"{mark.where}: {fault} Correct the marks, or say what this text means with --marks "
            f"(data.marks), as in {quote(mark.text + '=ignore')}; the other meanings are seizure, "
            "start, end, remark and denied.",
            len(overlapping((row, where) for where, row in rows)) + len(unpaired),
        )
    return rows, _warnings(others)


def _without_widths(marks: Sequence[Mark]) -> Iterator[Mark]:
    """Sets to 0 each duration that is only a marker's display width, not a seizure's length."""
    widths = {mark.duration_s for mark in marks if mark.verdict.meaning is Meaning.END}
    for i, mark in enumerate(marks):
        # A real seizure can be this brief. Only a start, or an end that follows, shows otherwise.
        is_open = mark.verdict.meaning is Meaning.START or any(
            each.verdict.meaning is Meaning.END and each.onset_s <= mark.onset_s + _USUAL_S
            for each in marks[i + 1 : i + 2]
        )
        is_point = mark.duration_s in widths or (is_open and 0 < mark.duration_s <= _MARKER_S)
        yield replace(mark, duration_s=0.0) if is_point else mark


def _pair(points: list[Mark], spans: list[_Found]) -> tuple[list[_Found], list[tuple[Mark, str]]]:
    """Pairs starts with ends. Returns the seizures, and each unpaired mark with the reason."""
    pairs: list[_Found] = []
    faults = []
    opened: list[Mark] = []
    for mark in [*points, None]:
        if opened and not (mark and _continues(opened, mark, spans)):
            faults.append((opened[0], "the seizure has no duration and no end."))
            opened = []
        if mark is None:
            break
        if mark.verdict.meaning is not Meaning.END:
            # A start within a seizure that has a duration adds nothing to it.
            if opened or not any(_starts_within(mark, span) for span in spans):
                opened.append(mark)
        elif opened:
            pairs.append(_Found(opened, mark.onset_s, [mark]))
            opened = []
        elif seizure := next((s for s in [*pairs[-1:], *spans[::-1]] if _also_ends(mark, s)), None):
            if mark.onset_s > seizure.offset_s + _REPEAT_S:
                seizure.offset_s = mark.onset_s
            seizure.ends.append(mark)
        else:
            faults.append((mark, "it ends a seizure whose onset is not marked."))
    return pairs, faults


def _starts_within(mark: Mark, span: _Found) -> bool:
    is_inside = span.onset_s - _REPEAT_S <= mark.onset_s < span.offset_s
    return is_inside and _numbers_agree(span.starts, mark)


def _numbers_agree(marks: Iterable[Mark], mark: Mark) -> bool:
    return len({each.verdict.number for each in (*marks, mark)} - {None}) <= 1


def _continues(opened: list[Mark], mark: Mark, spans: list[_Found]) -> bool:
    """Whether `mark` belongs to the seizure that `opened` began."""
    first, verdict = opened[0], mark.verdict
    gap_s = mark.onset_s - first.onset_s
    if not _numbers_agree(opened, mark):
        return False
    if verdict.meaning is Meaning.END:
        # The end may instead belong to a later seizure that has its own duration.
        later = (s for s in spans if s.onset_s > first.onset_s + _MENTION_S)
        ending = (s for s in later if abs(s.offset_s - mark.onset_s) <= _REPEAT_S)
        return all(s.starts[0].verdict.describes for s in ending)
    if any(mark.onset_s - each.onset_s <= _REPEAT_S for each in opened):
        return True
    is_numbered = verdict.number is not None and verdict.number == first.verdict.number
    if is_numbered or gap_s <= _lag_s(opened, mark):
        return gap_s <= _NEAR_S
    if verdict.meaning is Meaning.START:
        return False
    if first.verdict.meaning is Meaning.START:
        return gap_s <= (_USUAL_S if verdict.describes else _MENTION_S)
    return verdict.describes and not first.verdict.describes and gap_s <= _NEAR_S


def _also_ends(mark: Mark, seizure: _Found) -> bool:
    """Whether `mark` repeats the end of `seizure`, or adds its clinical or EEG counterpart."""
    late_s = mark.onset_s - seizure.offset_s
    if mark.onset_s <= seizure.onset_s or not _numbers_agree(seizure.starts + seizure.ends, mark):
        return False
    return abs(late_s) <= _REPEAT_S or late_s <= _lag_s(seizure.ends or seizure.starts, mark)


def _lag_s(earlier: list[Mark], mark: Mark) -> float:
    """The most seconds by which `mark` may follow `earlier` as its clinical or EEG counterpart.

    The result is minus infinity if `mark` is of the same kind as an earlier one.
    """
    views = {each.verdict.view for each in earlier}
    if mark.verdict.view in views:
        return float("-inf")
    return _NEAR_S if mark.verdict.view and any(views) else _NEAR_S / 2


def _fault(mark: Mark, found: list[_Found]) -> str | None:
    """Why a mark that is no start or end makes the `found` seizures doubtful, if it does."""
    verdict = mark.verdict
    if verdict.meaning is Meaning.GARBLED:
        return "its encoding was not recognised. Export the notes as UTF-8."
    if verdict.meaning is Meaning.UNMATCHED and not any(s.holds(mark) for s in found):
        return "it seems to name a seizure, but not by the seizure text (--seizure-text)."
    if verdict.meaning is Meaning.DOUBTED and not any(s.holds(mark) for s in found):
        return "it doubts a seizure, so its time is neither a seizure nor background."
    if verdict.meaning is Meaning.REMARK and not any(s.holds(mark, _NEAR_S) for s in found):
        return "it tells of a seizure whose start and end are not marked."
    if verdict.meaning is Meaning.UNCLEAR:
        around = (s for s in found if s.holds(mark))
        is_remark = any(
            s.starts[0].duration_s or (s.offset_s - s.onset_s <= _USUAL_S and not verdict.has_edge)
            for s in around
        )
        if verdict.disputes:
            return "it contradicts its sidecar or another column of its row."
        return None if is_remark else "the text was not understood."
    may_delimit = verdict.has_edge and verdict.meaning in (Meaning.DOUBTED, Meaning.UNMATCHED)
    if verdict.disputes or may_delimit:
        inside = (s for s in found if s.onset_s <= mark.onset_s < s.offset_s)
        if any(verdict.disputes or not s.starts[0].duration_s for s in inside):
            return "it lies in a marked seizure, and puts that seizure or its times in doubt."
    return None


def _hidden_gap(pair: _Found, others: list[Mark]) -> list[tuple[Mark, str]]:
    """Finds a bare `End` followed by a bare `Onset` inside `pair`, which may be two seizures."""
    end = None
    for mark in others:
        if mark.verdict.meaning is Meaning.OTHER and pair.onset_s < mark.onset_s < pair.offset_s:
            meaning = judge(f"sz {mark.text}").meaning
            if end and meaning is Meaning.START:
                return [(end, "it may end the seizure around it, since another onset follows.")]
            end = mark if meaning is Meaning.END else end
    return []


def _warnings(marks: list[Mark]) -> list[str]:
    by_text: dict[str, list[Mark]] = {}
    for mark in marks:
        if mark.verdict.meaning in _NOT_COUNTED:
            by_text.setdefault(mark.text, []).append(mark)
    return [
        f"{first.where} {_NOT_COUNTED[first.verdict.meaning]}"
        + f" The text occurs {len(rest) + 1} times." * bool(rest)
        for first, *rest in by_text.values()
    ]
