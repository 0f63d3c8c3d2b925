"""Reads seizures from free text, under the user's `seizure_text` and `marks` settings."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxsz.annotations.labels import seizure_code
from jaxsz.annotations.marks import Mark, pair_marks
from jaxsz.annotations.meaning import Meaning, Verdict, judge
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.text import quote
from jaxsz.annotations.words import fold, seizure_names
from jaxsz.errors import InputError, unknown

MarkSetting = str | Mapping[str, str]
"""What texts mean, as `"GTC=seizure:tcsz,Push*=ignore"` or as a mapping of the same."""

Notes = Iterable[tuple[float, float | None, str]]
"""The annotations of a recording, as (onset_s, duration_s, text)."""

ONE_SAMPLE_S = 0.02
"""Formats that count in samples give a point in time this duration or less."""

_RULINGS = ("seizure", "start", "end", "remark", "denied", "ignore")
_ENTRY = re.compile(r"(.+?)=\s*([^\W\d_]+(?::[^,;=]*)?)\s*(?:[,;]|$)", re.DOTALL)
_TEXTS_SHOWN = 30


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

    def seizures(self, notes: Notes, source: str) -> tuple[list[tuple[str, Seizure]], list[str]]:
        """The seizures in one recording's notes, each with its location, and any warnings."""
        marks = []
        for onset_s, duration_s, text in notes:
            verdict = self.ruling(text) or judge(text, self.seizure_text)
            self.count(text, verdict)
            length_s = duration_s if duration_s and abs(duration_s) > ONE_SAMPLE_S else 0.0
            where = f"{source}, {quote(text)} at {onset_s:.10g} s"
            marks.append(Mark(where, onset_s, length_s, text, verdict))
        return pair_marks(marks)

    def readings(self) -> tuple[TextReading, ...]:
        """Every distinct text so far: those that bear on seizures first, then by their count."""
        order: list[str] = sorted(Meaning, key=lambda meaning: meaning is Meaning.OTHER)
        counted = (replace(reading, count=count) for reading, count in self._seen.items())
        return tuple(sorted(counted, key=lambda each: (order.index(each.read_as), -each.count)))

    def unused(self) -> list[str]:
        """A warning for each ruling that no text has matched."""
        return [f"--marks (data.marks): no note or row reads {quote(t)}." for t in self._unused]


def seizures_in_notes(
    notes: Notes, seizure_text: str, source: str
) -> tuple[list[tuple[str, Seizure]], list[str]]:
    """The seizures in `(onset_s, duration_s, text)` notes, each with its location, and warnings."""
    return MarkReader(seizure_text).seizures(notes, source)


def text_lines(readings: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """The lines that `describe` prints for `TextReading`s, which are given as dictionaries."""
    # No text that bears on seizures is left off.
    count = max(_TEXTS_SHOWN, sum(reading["read_as"] != "other" for reading in readings))
    meanings = [
        ":".join(filter(None, [each["read_as"], each["type"]])) + " (as set)" * each["chosen"]
        for each in readings[:count]
    ]
    if meanings:
        width = max(len("Read as"), *map(len, meanings))
        yield from ("", f"Count  {'Read as':<{width}}  Text (--marks overrules a reading)")
        for meaning, reading in zip(meanings, readings, strict=False):
            yield f"{reading['count']:>5}  {meaning:<{width}}  {reading['text']}"
    if len(readings) > count:
        yield f"and {len(readings) - count} more that say nothing of seizures; --json lists all."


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
