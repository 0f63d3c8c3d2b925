"""Reads seizures from marks, which are the notes of a recording or the rows of BIDS events."""

import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from jaxsz.annotations.events import Annotation, UnreadSeizures, annotate
from jaxsz.annotations.labels import seizure_code
from jaxsz.annotations.meaning import BOUNDARIES, Meaning, Verdict, judge
from jaxsz.annotations.pairing import Mark, pair_marks
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.annotations.text import quote
from jaxsz.annotations.vocabulary import fold, seizure_names
from jaxsz.errors import InputError, unknown
from jaxsz.text import CODE_PAGE

MarkSetting = str | Mapping[str, str]
"""What texts mean, as `"GTC=seizure:tcsz,Push*=ignore"` or as a mapping of the same."""

Notes = Iterable[tuple[float, float | None, str]]
"""The annotations of a recording, as (onset_s, duration_s, text)."""

ONE_SAMPLE_S = 0.02
"""Formats that count in samples give a point in time this duration or less."""

_RULINGS = ("seizure", "start", "end", "remark", "denied", "ignore")
_ENTRY = re.compile(r"(.+?)=\s*([^\W\d_]+(?::[^,;=]*)?)\s*(?:[,;]|$)", re.DOTALL)
# Those of Windows, DOS, Unix and the Macintosh.
_ALL_CODE_PAGES = (
    *(f"cp{number}" for number in (874, 932, 936, 949, 950, *range(1250, 1259))),
    *(f"cp{number}" for number in (737, 850, 852, 857, 862, 866)),
    *(f"iso8859_{number}" for number in (2, 5, 6, 7)),
    *("koi8_u", "euc_jp", "mac_roman", "mac_cyrillic"),
)


@dataclass(frozen=True)
class TextReading:
    """How one distinct text of a corpus's notes or rows was read."""

    text: str
    count: int
    read_as: str
    """A value of `Meaning`."""
    type: str | None = None
    chosen: bool = False
    """Whether the `marks` setting gave the meaning."""


class MarkReader:
    """Judges the texts of one corpus, and keeps count of them.

    Args:
        seizure_text: The words for a seizure, joined by `|`. None stands for the usual ones.
        marks: The user's rulings, which come before any other reading.
    """

    def __init__(self, seizure_text: str | None = None, marks: MarkSetting | None = None) -> None:
        seizure_names(seizure_text)
        self.seizure_text = seizure_text
        self._rulings = dict(_parse(marks or {}))
        self._unused = dict.fromkeys(self._rulings)
        self._seen: Counter[TextReading] = Counter()

    def ruling(self, text: str) -> Verdict | None:
        """The meaning that the `marks` setting gives `text`, if any. An exact entry beats a `*`."""
        if not self._rulings:
            return None
        key = fold(text)
        patterns = [key] if key in self._rulings else self._rulings
        if (pattern := next((p for p in patterns if _matches(p, key)), None)) is None:
            return None
        self._unused.pop(pattern, None)
        meaning, kind = self._rulings[pattern]
        own = judge(text, self.seizure_text)
        return Verdict(meaning, kind or own.type, own.number, own.view)

    def count(self, text: str, verdict: Verdict) -> None:
        """Counts one occurrence of `text` with this verdict, for `readings`."""
        is_typed = verdict.meaning in (Meaning.SEIZURE, Meaning.START) and verdict.type != UNTYPED
        kind, chosen = verdict.type if is_typed else None, self.ruling(text) is not None
        self._seen[TextReading(text, 0, verdict.meaning.value, kind, chosen)] += 1

    def seizures(self, notes: Notes, source: str) -> Annotation:
        """The seizures in one recording's notes. Messages begin with `source`."""
        marks = self._marks(notes, source)
        for mark in marks:
            self.count(mark.text, mark.verdict)
        rows, warnings = pair_marks(marks)
        return annotate(rows).warn(*warnings)

    def require_none(self, notes: Notes, source: str) -> None:
        """Raises `UnreadSeizures` if a note marks a seizure in a recording said to have none.

        A doubt or a detector's alarm counts only if a seizure text is given.
        """
        marks = self._marks(notes, source)
        if marked := [mark for mark in marks if mark.verdict.meaning in BOUNDARIES]:
            raise UnreadSeizures(
                f"{marked[0].where}: the note marks a seizure, but the recording is given as "
                "seizure-free. Add the seizure to its table or annotation file, or set the note "
                f"aside with --marks (data.marks), as in {quote(marked[0].text + '=ignore')}.",
                max(1, sum(mark.verdict.meaning is not Meaning.END for mark in marked)),
            )
        if self.seizure_text:
            pair_marks(marks)

    def _marks(self, notes: Notes, source: str) -> list["Mark"]:
        marks = []
        for onset_s, duration_s, text in notes:
            verdict = self.ruling(text) or _judge_note(text, self.seizure_text)
            length_s = duration_s if duration_s and abs(duration_s) > ONE_SAMPLE_S else 0.0
            where = f"{source}, {quote(text)} at {onset_s:.10g} s"
            marks.append(Mark(where, onset_s, length_s, text, verdict))
        return marks

    def readings(self) -> tuple[TextReading, ...]:
        """Every distinct text so far: those that bear on seizures first, then by their count."""
        order: list[str] = sorted(Meaning, key=lambda meaning: meaning is Meaning.OTHER)
        counted = (replace(reading, count=count) for reading, count in self._seen.items())
        return tuple(sorted(counted, key=lambda each: (order.index(each.read_as), -each.count)))

    def require_match(self) -> None:
        """Refuses a seizure text that matched nothing, if a usual word for a seizure does match."""
        if any(each.read_as in BOUNDARIES for each in self._seen):
            return
        for each in self._seen:
            if each.read_as == Meaning.OTHER and judge(each.text).meaning in BOUNDARIES:
                raise InputError(
                    f"No annotation marks a seizure with {self.seizure_text!r}, but "
                    f"{quote(each.text)} seems to mark one. Correct --seizure-text "
                    "(data.seizure_text), or set that text aside with --marks (data.marks)."
                )

    def leftovers(self) -> Iterator[str]:
        """Warnings about the settings that matched no text. Raises as `require_match` does."""
        if self.seizure_text and not any(each.read_as in BOUNDARIES for each in self._seen):
            self.require_match()
            seen = ", ".join(quote(each.text) for each, _ in self._seen.most_common(8))
            yield (
                f"No annotation marks a seizure with {self.seizure_text!r}, so none was found. "
                f"The commonest texts are: {seen or 'none'}."
            )
        yield from (f"--marks (data.marks): no note or row reads {quote(t)}." for t in self._unused)


@functools.lru_cache(maxsize=4096)
def _judge_note(text: str, seizure_text: str | None) -> Verdict:
    """As `judge`, but `GARBLED` where the note's bytes name a seizure in another code page."""
    verdict = judge(text, seizure_text)
    if verdict.meaning is not Meaning.OTHER or text.isascii():
        return verdict
    stored = text.encode(CODE_PAGE, errors="replace")
    others = {stored.decode(page, errors="replace") for page in _ALL_CODE_PAGES}
    foreign = [name for name in seizure_names(seizure_text) if name[3:] or not name.isascii()]
    names = any(name in other for other in map(fold, others) for name in foreign)
    return Verdict(Meaning.GARBLED) if names or "\ufffd" in text else verdict


def _matches(pattern: str, text: str) -> bool:
    """`*` stands for anything. `?` and brackets occur in notes, and stand for themselves."""
    return bool(re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), text))


def _parse(setting: MarkSetting) -> Iterator[tuple[str, tuple[Meaning, str]]]:
    if isinstance(setting, str) and not _ENTRY.sub("", setting).strip():
        entries = _ENTRY.findall(setting)
    elif isinstance(setting, Mapping):
        entries = [(str(text), str(meaning)) for text, meaning in setting.items()]
    else:
        raise InputError(
            f"Cannot read --marks (data.marks) {setting!r}. Write TEXT=MEANING with commas between "
            f"entries, as in 'GTC=seizure,Push*=ignore'. The meanings are {', '.join(_RULINGS)}."
        )
    seen: dict[str, str] = {}
    for text, value in entries:
        meaning, _, kind = (part.strip() for part in value.partition(":"))
        if meaning.lower() not in _RULINGS:
            raise unknown(f"meaning of {quote(text)} in --marks (data.marks):", meaning, _RULINGS)
        if seen.setdefault(fold(text), fold(value)) != fold(value):
            raise InputError(f"--marks (data.marks) gives {quote(text)} two meanings. Keep one.")
        yield fold(text), (Meaning(meaning.lower()), seizure_code(kind) or kind.lower())
