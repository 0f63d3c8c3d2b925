"""Decides from its words what a note, a label or a cell of a table says about a seizure."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, StrEnum
from itertools import takewhile

from jaxsz.annotations.labels import is_background, seizure_code
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.annotations.text import normalise
from jaxsz.annotations.vocabulary import (
    Role,
    Word,
    fold,
    is_joined,
    read_words,
    seizure_names,
)


class Meaning(StrEnum):
    """How a text is read. The values are what `describe` shows."""

    SEIZURE = "seizure"
    """Names a seizure: the whole of it if there is a duration, or else its start."""
    START = "start"
    END = "end"
    REMARK = "remark"
    """Tells of something in a seizure that other marks delimit, such as `sz spreads`."""
    DENIED = "denied"
    """No seizure, a non-epileptic event, or the time before or after a seizure."""
    DOUBTED = "doubted"
    UNRELATED = "unrelated"
    """Has a word for a seizure but reports no event, as `Seizure detection on` does."""
    UNCLEAR = "unclear"
    """Has a word for a seizure, among other words that are not understood."""
    UNMATCHED = "unmatched"
    """Seems to name a seizure, but not by the words that were asked for."""
    GARBLED = "garbled"
    """Was decoded wrongly, and may name a seizure."""
    OTHER = "other"
    """Says nothing of seizures."""
    IGNORE = "ignore"
    """Set aside by the user."""


BOUNDARIES = (Meaning.SEIZURE, Meaning.START, Meaning.END)
"""The meanings that delimit a seizure."""


@dataclass(frozen=True)
class Verdict:
    """The meaning of a text, with the details that pairing needs to tell seizures apart."""

    meaning: Meaning
    type: str = UNTYPED
    number: int | None = None
    """The 2 of `Seizure 2 onset`."""
    view: str = ""
    """`eeg` or `clinical`, if the text says where the seizure shows."""
    describes: bool = False
    """Whether it tells of signs, as `sz left arm jerks` does, and so may be a remark."""
    has_edge: bool = False
    """Whether it has a word for start or end, whatever that word is about."""
    disputes: bool = False
    """Whether it speaks against a seizure that another mark puts at the same time."""


_EDGES: dict[str, Meaning] = {Role.START: Meaning.START, Role.END: Meaning.END}
_VIEWS: dict[str, str] = {Role.EEG: "eeg", Role.CLINICAL: "clinical"}
_KINDS = {Role.KIND, Role.TYPE}
_MODIFIERS = {*_KINDS, *_VIEWS, Role.REAL, Role.FILLER, Role.NUMBER, Role.OF, Role.SEIZURE}
_OTHER_SUBJECTS = {Role.ACTIVITY, Role.SWITCH, Role.TOPIC, Role.PROGRAM}
_PREPOSITIONS = {Role.LINK, Role.DURING, Role.BEFORE_OR_AFTER}
# These are an edge only as the last word: not in `over left temporal` or `final seizure`.
_EDGES_IF_LAST = {"on": Role.START, "over": Role.END, "off": Role.END, "final": Role.END}
# These may deny the next word alone, as in `non-focal seizure`.
_ADJECTIVE_NEGATIONS = ("non", "not", "nicht", "niet", "nie", "не", "非")
_LONGEST_TEXT = 1000


@functools.lru_cache(maxsize=4096)
def judge(text: str, seizure_text: str | None = None) -> Verdict:
    """Reads one note or label.

    Args:
        text: As it was written, in any of the languages of `vocabulary`.
        seizure_text: The words for a seizure, joined by `|`. None stands for the usual ones.
    """
    words = read_words(text[:_LONGEST_TEXT], seizure_text)
    if Role.SEIZURE not in _roles(words):
        return _without_the_word(text, words, seizure_text)
    words = _settle_edges(words)
    at = next(i for i, word in enumerate(words) if word.role is Role.SEIZURE)
    views = {_VIEWS[role] for role in _roles(words) & set(_VIEWS)}
    is_code = bool(re.fullmatch(r"sz([_-]\w+)+", text.strip().lower()))
    meaning = _meaning(words, at, is_code) if len(text) <= _LONGEST_TEXT else Meaning.UNCLEAR
    has_signs = _roles(words) & {Role.SIGN, Role.REMARK, Role.ACTIVITY}
    return Verdict(
        meaning=meaning,
        type=_type(text, seizure_text),
        number=_number(words, at),
        view=views.pop() if len(views) == 1 else "",
        describes=bool(has_signs or _roles(_clause(words[at:])) & _KINDS) and not is_code,
        has_edge=bool(_roles(words) & set(_EDGES)),
        disputes=meaning is Meaning.DENIED and Role.MIMIC in _roles(words),
    )


def _roles(words: Sequence[Word]) -> set[str]:
    return {word.role for word in words}


def _clause(words: Sequence[Word]) -> list[Word]:
    """The words up to the first punctuation mark."""
    return list(takewhile(lambda word: word.role is not Role.BREAK, words))


def _without_the_word(text: str, words: list[Word], seizure_text: str | None) -> Verdict:
    """The verdict on a text that has none of the words for a seizure, such as `fnsz` or `PNES`."""
    names = seizure_names(seizure_text)
    # TUSZ's codes, such as fnsz, are the word `sz` with a type.
    codes = [word.text for word in words if word.text[-2:] == "sz" and seizure_code(word.text)]
    if codes and codes[0] != "sz" and {"sz", "seizure"} & set(names):
        return replace(judge(fold(text).replace(codes[0], "sz")), type=codes[0])
    roles = _roles(words)
    if Role.MIMIC in roles:
        # `PNES` is about a seizure. `Rejected` and `functional` may be about anything.
        is_diagnosis = re.search("epilep|pne[sae]|psych", fold(text))
        return Verdict(Meaning.DENIED, disputes=bool(is_diagnosis))
    # A text that is narrower than a word for a seizure leaves the others out on purpose.
    if set(names) <= set(seizure_names(None)):
        usual = judge(text).meaning if seizure_text else Meaning.OTHER
        is_type = Role.TYPE in roles and roles <= {*_MODIFIERS, *_EDGES, Role.BREAK}
        if is_type or usual in BOUNDARIES:
            return Verdict(Meaning.UNMATCHED, has_edge=bool(roles & set(_EDGES)) and not is_type)
    return Verdict(Meaning.OTHER)


def _settle_edges(words: list[Word]) -> list[Word]:
    """Decides from their context whether `over`, `on` and `onset` mark a start or an end."""
    settled = []
    for i, word in enumerate(words):
        role = word.role
        if word.text in _EDGES_IF_LAST:
            rest = _clause(words[i + 1 :])
            is_last = all(w.role is Role.NUMBER or w.text in ("now", "at") for w in rest)
            if is_last or (word.text == "final" and rest[0].role is Role.OF):
                role = _EDGES_IF_LAST[word.text]
            else:
                role = Role.FILLER if word.text == "final" else Role.LINK
        elif word.text == "onset" and i and words[i - 1].role is Role.KIND:
            role = Role.KIND
        elif _says_nothing(words, i):
            role = Role.FILLER
        settled.append(Word(word.text, role))
    return settled


def _says_nothing(words: list[Word], i: int) -> bool:
    """Whether `words[i]` is mere filler here: `or` between types, or German `ein` as an article."""
    if i == len(words) - 1:
        return False
    is_among_kinds = i > 0 and {words[i - 1].role, words[i + 1].role} <= {*_KINDS, *_VIEWS}
    return words[i].text == "ein" or (words[i].text == "or" and is_among_kinds)


def _meaning(words: list[Word], at: int, is_code: bool) -> Meaning:
    """The meaning of a text in which `words[at]` is the word for a seizure.

    The words that matter most are its phrase, which runs from the punctuation before it to the next
    punctuation or preposition.
    """
    before = _clause(words[:at][::-1])[::-1]
    clause = _clause(words[at + 1 :])
    after = list(takewhile(lambda word: word.role not in _PREPOSITIONS, clause))
    phrase = _roles([*before, *after])
    edges = {
        _EDGES[w.role]
        for i, w in enumerate(words)
        if w.role in _EDGES and _concerns_seizure(words, i)
    }
    # The first word after the name, as in `seizure onset zone`, may change the subject.
    head = [word for word in after if word.role not in _EDGES][:1]
    if _roles([*before, *head]) & {Role.PROGRAM, Role.TOPIC}:
        return Meaning.UNRELATED
    if objection := _program(words, phrase) or _objection(words, at, edges):
        return objection
    # Chinese, Japanese and Korean put the word behind the name.
    behind = [word for word in clause[:1] if is_joined(word.text) or len(clause) == 1]
    if Role.BEFORE_OR_AFTER in _roles([*before, *behind]):
        # In `after HV seizure`, the word is about something else.
        nearest = next((w.role for w in before[::-1] if w.role not in _MODIFIERS), None)
        return Meaning.DENIED if nearest in (Role.BEFORE_OR_AFTER, None) else Meaning.UNCLEAR
    if Role.DURING in _roles(before) or _roles(clause[-1:]) == {Role.DURING}:
        return Meaning.REMARK
    # After `seizure onset`, anything may follow.
    named = takewhile(lambda word: not (edges and word.role in _EDGES), after)
    essential = _roles([*before, *named])
    if Role.REMARK in (essential if edges else phrase):
        return Meaning.REMARK
    if essential & _OTHER_SUBJECTS or (Role.UNKNOWN in essential and not is_code):
        return Meaning.UNCLEAR
    if not edges and any(word.text == "0" for word in words):  # `Seizures: 0`
        return Meaning.UNCLEAR
    if len(edges) == 2 and sum(word.role is Role.SEIZURE for word in words) > 1:
        return Meaning.UNCLEAR
    return edges.pop() if len(edges) == 1 else Meaning.SEIZURE


def _program(words: list[Word], phrase: set[str]) -> Meaning | None:
    """The meaning of a text about detection software. None for any other text.

    Switching a detector on is `UNRELATED`. An alarm is `UNCLEAR`, because it may be false.
    """
    roles = _roles(words)
    is_automatic = Role.DETECTION in roles and not roles & {Role.NOT, Role.MIMIC}
    if is_automatic and Role.DETECTION in phrase:
        is_alarm = any(word.text in ("detected", "auto", "automatic") for word in words)
        switched = roles & {Role.SWITCH, Role.PROGRAM, *_EDGES}
        return Meaning.UNRELATED if switched and not is_alarm else Meaning.UNCLEAR
    return Meaning.UNCLEAR if is_automatic or Role.PROGRAM in roles else None


def _objection(words: list[Word], at: int, edges: set[Meaning]) -> Meaning | None:
    """The meaning that words of denial or doubt give the text, if they concern the seizure."""
    found = set()
    for i, word in enumerate(words):
        if word.role is Role.NOT:
            found.add(_negation(words, i, at))
        elif word.role is Role.DOUBT:
            found.add(_doubt(words, i, at))
        elif word.role is Role.MIMIC:
            # Neither `Seizure, not PNES` nor `Seizure with pseudo-periodic spikes` denies it.
            is_aside = i > at and _roles(_around(words, i)) & {Role.NOT, Role.LINK, Role.UNKNOWN}
            found.add(Meaning.UNCLEAR if is_aside else Meaning.DENIED)
        elif word.role is Role.NOT_ICTAL and edges != {Meaning.END}:
            is_apart = _roles(words[min(i, at) : max(i, at)]) & {Role.BREAK, Role.LINK}
            found.add(Meaning.UNCLEAR if is_apart else Meaning.DENIED)
        elif is_background(word.text) and not edges:  # `Seizure (artifact)`
            is_alone = _roles(_around(words, i)) <= {Role.FILLER, Role.SEIZURE}
            found.add(Meaning.UNCLEAR if is_alone else None)
    order = (Meaning.UNCLEAR, Meaning.DOUBTED, Meaning.DENIED, Meaning.REMARK)
    return next((meaning for meaning in order if meaning in found), None)


def _around(words: list[Word], i: int) -> list[Word]:
    """The other words of the clause that holds `words[i]`."""
    return [*_clause(words[:i][::-1]), *_clause(words[i + 1 :])]


def _negation(words: list[Word], i: int, at: int) -> Meaning | None:
    """What the negation `words[i]` does to the seizure `words[at]`. None if it leaves it alone."""
    rest = [word for word in _clause(words[i + 1 :]) if word.text not in ("a", "an")]
    if Role.SEIZURE in _roles(rest):
        between = _roles(list(takewhile(lambda word: word.role is not Role.SEIZURE, rest)))
        if words[i].text in _ADJECTIVE_NEGATIONS and between - {Role.REAL}:
            return Meaning.UNCLEAR
        is_sign_of = between - _MODIFIERS == {Role.SIGN} and Role.OF in between
        if between <= _MODIFIERS or is_sign_of:
            # `Electrographic seizure, no clinical seizure` denies only one of the two.
            return Meaning.DENIED if i < at else Meaning.UNCLEAR
        return Meaning.REMARK if Role.DURING in between else Meaning.UNCLEAR
    roles = _roles(rest)
    if roles <= {Role.REAL, Role.DETECTION}:
        # In `Seizure, aura: no`, the answer is to another question.
        between = _roles(words[min(i, at) + 1 : max(i, at)])
        is_alone = between <= {*_MODIFIERS, *_EDGES, Role.BREAK, Role.DETECTION}
        return Meaning.DENIED if is_alone else Meaning.UNCLEAR
    if rest[0].role is Role.END:
        return Meaning.REMARK
    is_about_signs = roles & {Role.SIGN, Role.REMARK, Role.KIND} and Role.EEG not in roles
    return None if is_about_signs and i > at else Meaning.UNCLEAR


def _doubt(words: list[Word], i: int, at: int) -> Meaning | None:
    """`DOUBTED`, unless `words[i]` doubts the type alone, as in `Seizure, probably focal`."""
    own = _roles(_around(words, i)) - {Role.DOUBT, Role.FILLER}
    return None if i > at and own and own <= {*_KINDS, Role.NUMBER} else Meaning.DOUBTED


def _concerns_seizure(words: list[Word], i: int) -> bool:
    """Whether the word for start or end at `words[i]` refers to the seizure."""
    passable = {*_MODIFIERS, *_EDGES, Role.BREAK, Role.DOUBT}
    left = list(takewhile(lambda word: word.role in passable, words[:i][::-1]))
    right = list(takewhile(lambda word: word.role in passable, words[i + 1 :]))
    if Role.SEIZURE in _roles(_clause(right)):
        return True
    if Role.SEIZURE in _roles(right) and _roles(_clause(words[:i][::-1])) <= passable:
        return True
    rest = _clause(words[i + 1 :])
    if rest and rest[0].role is Role.OF:
        return Role.SEIZURE in _roles(left) and _roles(rest) <= _MODIFIERS - _KINDS
    # `sz stops spreading` and `Seizure, start Ativan` have another object.
    has_object = rest and (
        rest[0].role is Role.ACTIVITY
        or (rest[0].role is Role.REMARK and rest[0].text.endswith("ing"))
        or (words[i].role is Role.END and rest[0].role is Role.SIGN and rest[0].text[-3:] == "ing")
    )
    return Role.SEIZURE in _roles(left) and not has_object


def _number(words: list[Word], at: int) -> int | None:
    """The number that follows the word for the seizure, unless it is a time or a measure."""
    rest = [word for word in words[at + 1 :] if word.role not in (Role.BREAK, *_EDGES)]
    if not rest or not re.fullmatch("[0-9]{1,3}", rest[0].text):
        return None
    is_measure = rest[1:] and re.fullmatch(r"s|sec\w*|min\w*|hz|\d+", rest[1].text)
    return None if is_measure else int(rest[0].text)


def _type(text: str, seizure_text: str | None) -> str:
    """A TUSZ or SzCORE code in the text, or else what follows a colon."""
    plain = " ".join(normalise(text).lower().split())
    for word in re.findall(r"[\w-]+", plain):
        first, *rest = re.split("[_-]", word)
        parts = [first, *(part for part in rest if not _is_bare(part, seizure_text))]
        if (code := seizure_code("_".join(parts))) and code != UNTYPED:
            return code
    named = plain.partition(": ")[2]
    return UNTYPED if _is_bare(named, seizure_text) else named


def _is_bare(text: str, seizure_text: str | None) -> bool:
    """Whether `text` only numbers a seizure or names its start or end, and so gives no type."""
    roles = _roles(_settle_edges(read_words(text, seizure_text)))
    is_edge = roles & set(_EDGES)
    return roles <= {Role.SEIZURE, Role.NUMBER, *_EDGES, *(_VIEWS if is_edge else ())}


class Kind(Enum):
    """What a cell in a table's column of events names."""

    SEIZURE = "a seizure, and no more"
    TYPE = "a type of seizure"
    NONE = "not a seizure"
    ACTIVITY = "something that can also go on in a seizure, such as sleep"
    EDGE = "the start or the end of a seizure"
    DOUBTFUL = "a seizure that is doubted, or only spoken of"
    UNKNOWN = "not understood"


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> Kind:
    """`sz` is a seizure, `focal` a type, `artefact` none, and `seizure?` doubtful."""
    meaning, roles = judge(cell).meaning, _cell_roles(cell)
    if is_background(cell) or meaning is Meaning.DENIED:
        return Kind.NONE
    if meaning in _EDGES.values():
        return Kind.EDGE
    if meaning is Meaning.SEIZURE or seizure_code(cell):
        is_bare = roles <= {Role.SEIZURE} and seizure_code(cell) in (None, UNTYPED)
        return Kind.SEIZURE if is_bare else Kind.TYPE
    is_spoken_of = meaning in (Meaning.REMARK, Meaning.UNRELATED)
    if is_spoken_of or roles & {Role.DOUBT, Role.DETECTION, "aside"}:
        return Kind.DOUBTFUL
    if roles and roles <= {"activity", "artefact", "finding"}:
        return Kind.ACTIVITY if roles == {"activity"} else Kind.NONE
    if roles & {"artefact", "finding"}:
        return Kind.DOUBTFUL
    is_type = Role.TYPE in roles and roles <= {*_MODIFIERS, Role.LINK, Role.START}
    return Kind.TYPE if is_type else Kind.UNKNOWN


@functools.lru_cache(maxsize=4096)
def objects(remark: str, to_seizure: bool) -> bool:
    """Whether a remark speaks against its row's seizure, or else against the row having none.

    A whole clause must do so: `probably artefact` does, and `artefact obscures onset` does not.
    """
    for clause in re.split(r"[,;:.!()]| - ", remark[:_LONGEST_TEXT]):
        roles, meaning = _cell_roles(clause), judge(clause).meaning
        if to_seizure:
            is_short = roles <= {Role.SEIZURE, Role.NOT, Role.MIMIC, Role.DOUBT, "activity"}
            says_so = is_short and meaning in (Meaning.DENIED, Meaning.DOUBTED)
            says_so |= roles - {Role.DOUBT, "activity"} == {"artefact"}
            says_so |= clause == remark and roles in ({Role.DOUBT}, {"finding"})
        else:
            says_so = meaning in (*BOUNDARIES, Meaning.DOUBTED, Meaning.UNCLEAR)
            says_so &= Role.NOT not in roles
        if says_so or roles == {"aside"}:
            return True
    return False


def _cell_roles(cell: str) -> set[str]:
    roles = _roles(read_words(cell[:_LONGEST_TEXT], place="cell"))
    return roles - {Role.FILLER, Role.REAL, Role.NUMBER, Role.BREAK}
