"""Seizures that are marked in the free text of EDF+ annotations."""

import re
from collections.abc import Iterable

from jaxsz.annotations.labels import seizure_code
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.annotations.text import normalise, quote
from jaxsz.errors import InputError

_START = re.compile(r"(?<![a-z])(onset|start|starts|begin|begins)(?![a-z])")
_END = re.compile(r"(?<![a-z])(offset|off|end|ends|ended|stop|stops)(?![a-z])")
_DENIAL = re.compile(r"(?<![a-z])(no|non|not|pre|post|free)(?![a-z])(?!\.? ?\d)|\?")
_KIND_OF_SEIZURE = re.compile(
    r"non[ -](motor|convulsive|clinical|responsive)"
    r"|no (clinical|motor) (sign|correlate|change|symptom|manifestation)"
)


def seizures_in_notes(
    notes: Iterable[tuple[float, float | None, str]], seizure_text: str, source: str
) -> tuple[list[tuple[str, Seizure]], list[str]]:
    """The seizures among `(onset_s, duration_s, text)`, each with its place; and any warnings.

    An annotation counts if a word of it begins with `seizure_text`, or with one of several texts
    joined by `|`. It gives a duration, or else is followed by one that says `end`.
    """
    choices = [re.escape(part) for part in map(_plain, seizure_text.split("|")) if part]
    if not choices:
        raise InputError(f"The seizure text {seizure_text!r} is empty. Give a word, like seizure.")
    pattern = re.compile(rf"(?<![^\W\d_])({'|'.join(choices)})")
    rows: list[tuple[str, Seizure]] = []
    warnings = []
    opened: tuple[str, float, str] | None = None
    for onset_s, duration_s, written in sorted(notes, key=lambda note: note[0]):
        text, where = _plain(written), f"{source}, {quote(written)} at {onset_s:.10g} s"
        if not pattern.search(text):
            continue
        is_end = _END.search(text) and not _START.search(text)
        if _DENIAL.search(pattern.sub("", _KIND_OF_SEIZURE.sub("", text))):
            warnings.append(f"{where} denies or doubts a seizure; not counted as one.")
        elif is_end and opened:
            rows.append((opened[0], Seizure(opened[1], onset_s, opened[2])))
            opened = None
        elif is_end:
            if not rows or abs(rows[-1][1].offset_s - onset_s) > 1:
                raise InputError(f"{where} ends a seizure whose onset is not marked.")
        elif opened:
            break
        elif duration_s:
            rows.append((where, Seizure(onset_s, round(onset_s + duration_s, 6), _type(text))))
        else:
            opened = where, onset_s, _type(text)
    if opened:
        raise InputError(
            f"{opened[0]} has no duration, and the next annotation with {seizure_text!r} does not "
            "say 'end'. Mark the end, choose a narrower text, or list the seizures in a table."
        )
    return rows, warnings


def _plain(text: str) -> str:
    return " ".join(normalise(text).lower().split())


def _type(text: str) -> str:
    """A TUSZ or SzCORE code in the text, or else what follows a colon."""
    words = [word for word in re.findall(r"[\w-]+", text) if not _START.search(word)]
    codes = [code for code in map(seizure_code, words) if code and code != UNTYPED]
    named = text.partition(": ")[2]
    return codes[0] if codes else named if named and not _START.fullmatch(named) else UNTYPED
