"""Splits a note into words, and looks up each word's role in `vocabulary`."""

import functools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from jaxsz.annotations.text import normalise
from jaxsz.annotations.vocabulary import ENDINGS, SEIZURE_WORDS, STEMS, WORDS, Role
from jaxsz.errors import InputError

# Chinese, Japanese and Korean join their words, so each character is a token.
_JOINED = "\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_LETTER = rf"[^\W\d_{_JOINED}]"
_TOKEN = re.compile(rf"[{_JOINED}]|{_LETTER}+|\d+(?:[.:]\d+)*|[?¿,;:.!()\[\]/|、。]|(?<= )[-–—]+ ")
_HUMP = "\u200b"  # Stands between the words of `SeizureOnset`.
_ACCENTS = {**dict.fromkeys(range(0x300, 0x370)), **str.maketrans("łıøđ", "liod")}
_NUMBERING = re.compile(r"\b(?:no|nr|n°)\.? ?(?=\d)")
_ABBREVIATED = re.compile(r"\b(poss|prob|susp|evtl|clin|klin|epil|gen|foc|seiz|sz|pt|pat)\.")
_LONGEST_PHRASE = 8
_SHORTEST_COMPOUNDED = 4


@dataclass(frozen=True)
class Word:
    """A word or phrase, in lower case and without accents."""

    text: str
    role: Role


def fold(text: str) -> str:
    """`text` in lower case, without accents and with single spaces."""
    bare = unicodedata.normalize("NFD", normalise(text).casefold()).translate(_ACCENTS)
    return " ".join(unicodedata.normalize("NFC", bare).split())


def is_joined(word: str) -> bool:
    """Whether `word` is in a script that puts no spaces between words."""
    return bool(re.match(f"[{_JOINED}]", word))


def seizure_names(seizure_text: str | None) -> tuple[str, ...]:
    """The texts between the `|` of `seizure_text`, or for None the usual words for a seizure."""
    given = SEIZURE_WORDS.split() if seizure_text is None else seizure_text.split("|")
    if not (names := tuple(filter(None, map(fold, given)))):
        raise InputError(f"The seizure text {seizure_text!r} is empty. Give a word, like seizure.")
    return names


def read_words(text: str, seizure_text: str | None) -> list[Word]:
    """The words of a note. Those that `seizure_text` matches have the role `SEIZURE`."""
    humps = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", "\0", text)
    plain = _NUMBERING.sub("", fold(humps).replace("\0", _HUMP))
    words: list[Word] = []
    position = 0
    for match in _pattern(seizure_text).finditer(plain):
        prefix, name, suffix = match[1], match[2].replace(_HUMP, ""), match[3]
        before = _compounded(prefix)
        if _is_inside_another_word(before, name):
            continue
        # A word for start or end in the user's seizure text counts. A denial or doubt in it does
        # not.
        edges = [word for word in _look_up(match[2]) if word.role in (Role.START, Role.END)]
        words += [*_look_up(plain[position : match.start()]), *before]
        words += [Word(name, Role.SEIZURE), *edges, *_compounded(suffix, inflected=True)]
        position = match.end() + plain.startswith(". ", match.end()) * (len(name) < 5)
    return [*words, *_look_up(plain[position:])]


def _is_inside_another_word(before: list[Word], name: str) -> bool:
    """Whether letters in front make another word of `name`, as in `Grosz` for `sz`."""
    unknown = any(word.role is Role.UNKNOWN or len(word.text) == 1 for word in before)
    return unknown and len(name) <= _SHORTEST_COMPOUNDED


@functools.lru_cache(maxsize=64)
def _pattern(seizure_text: str | None) -> re.Pattern[str]:
    """Matches a name of a seizure, with the letters that are joined to it on either side."""
    names = seizure_names(seizure_text)
    names += tuple(fold(stem) for word, stem in STEMS.items() if fold(word) in names)
    choices = (f"{_HUMP}?".join(map(re.escape, name)) for name in sorted(names, key=len)[::-1])
    return re.compile(rf"(?<!{_LETTER})({_LETTER}*?)({'|'.join(choices)})({_LETTER}*)")


def _compounded(part: str, inflected: bool = False) -> list[Word]:
    """What is joined to the name of a seizure, as in `Krampfanfall` and `Anfallsbeginn`."""
    if not part or (inflected and part in fold(ENDINGS).split()):
        return []
    role = _role((part,)) or (_role((part[1:],)) if inflected and part[0] == "s" else None)
    return [Word(part, role or Role.UNKNOWN)]


def _look_up(text: str) -> Iterator[Word]:
    tokens = _TOKEN.findall(_ABBREVIATED.sub(r"\1 ", text))
    start = 0
    while start < len(tokens):
        ends = range(min(len(tokens), start + _LONGEST_PHRASE), start, -1)
        phrases = (tuple(tokens[start:end]) for end in ends)
        phrase = next(filter(_role, phrases), (tokens[start],))
        yield Word(" ".join(phrase), _role(phrase) or _role_by_form(phrase[0]))
        start += len(phrase)


def _role_by_form(token: str) -> Role:
    if token[0].isdigit():
        return Role.NUMBER
    if not token[0].isalpha():
        return Role.BREAK
    return Role.FILLER if len(token) == 1 and token.isascii() else Role.UNKNOWN


def _role(phrase: tuple[str, ...]) -> Role | None:
    """The role of the phrase itself, or else of its longest stem."""
    whole, stems = _dictionary()
    *first, last = phrase
    shorter = ((*first, last[:length]) for length in range(min(len(last), 20), 0, -1))
    return whole.get(phrase) or next((stems[stem] for stem in shorter if stem in stems), None)


@functools.cache
def _dictionary() -> tuple[dict[tuple[str, ...], Role], dict[tuple[str, ...], Role]]:
    whole: dict[tuple[str, ...], Role] = {}
    stems: dict[tuple[str, ...], Role] = {}
    for role, entries in WORDS.items():
        for entry in entries.split():
            (stems if entry.endswith("*") else whole)[tuple(_TOKEN.findall(fold(entry)))] = role
    return whole, stems
