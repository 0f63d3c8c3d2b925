"""Judges the words in a table's cell: flags, kinds of event, and remarks against a row."""

import functools
import re
from enum import Enum

from jaxsz.annotations.headings import fold
from jaxsz.annotations.labels import is_background, seizure_code
from jaxsz.annotations.meaning import Meaning, judge
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.annotations.vocabulary import Role
from jaxsz.annotations.words import read_words

_YES = frozenset({
    "1", "1.0", "1,0", "y", "yes", "true", "t", "x", "✓", "✔", "j", "ja", "wahr", "oui", "vrai",
    "si", "sim", "verdadero", "да", "是",
})  # fmt: skip
_NO = frozenset({
    "0", "0.0", "0,0", "n", "no", "false", "f", "nein", "falsch", "non", "faux", "nao", "falso",
    "nee", "nej", "нет", "否",
})  # fmt: skip

_TYPE = re.compile(
    r"fo[ck]al\w*|generali[sz]\w+|partial|absences?|ausencia|(myo|a)?[ck]loni\w+|spasms?|gelastic"
    r"|a?toni(c[oa]?|que|sch\w*)|f?b?g?tcs?|f[iab]as|cp|sg|[cs]ps|w?ias|subclinical|(non.?)?convulsive"
    r"|(hyper|auto)motor|electrographic|electroclinical"
)
_OF_A_TYPE = {Role.TYPE, Role.KIND, Role.EEG, Role.CLINICAL, Role.REAL, Role.LINK, Role.OF}
_PLAIN = {Role.SEIZURE, Role.FILLER, Role.REAL, Role.NUMBER, Role.BREAK}

_ARTEFACT = r"art[ie]fa[ck]t\w*|artefatt[oi]|noise"
_NO_SEIZURE = (
    rf"{_ARTEFACT}|spikes?|sharps?( waves?)?|ieds?|[lg]pds?|pleds?|[lg]rda|slowing|impedance"
    r"|calibration|syncope|(inter|pre|post|non)[ -]?ictal|background|baseline"
)
# These can be events of their own, but also go on in a seizure.
_STATE = r"a?sleep|a?wake\w*|drowsy|n?rem|n[123]|rest(ing)?|sleep stage \w+"
_ACTIVITY = (
    rf"{_STATE}|arousal|eyes? (open|closed)|(eye )?blink\w*|chew\w*|eating|talking|movement|muscle"
    r"|emg|photic( stim\w*)?|ips|hyperventilation|hv|(push ?)?button( press\w*)?"
)
_SET_ASIDE = (
    r"exclude[d]?|reject(ed)?|discard(ed)?|ignored?|deleted?|removed?|invalid|duplicate|withdrawn"
    r"|do ?n[o']?t (use|count|include)|un(confirmed|verified|reviewed)|pending|mistake|wrong|error"
    r"|bad|unusable"
    r"|not (yet )?(confirmed|verified|reviewed|annotated|checked)"
)
_DOUBT = r"possibl[ey]|questionable|uncertain|unsure|doubtful|equivocal|suspected|maybe|unlikely"
_FILLER = re.compile(
    r"\b(an?|the|is|was|this|it|just|only|actually|probabl[ey]|likely|looks|like|might|may|could|row|event|entry"
    r"|please|to|be|turned|out|electrode|movement|muscle|emg|ecg|chewing|eye|blink)\b"
)
_AGAINST_CLAUSE = re.compile(rf"{_NO_SEIZURE}|{_SET_ASIDE}|({_DOUBT})( {_ARTEFACT})?|bckg|test")
_DENIAL = re.compile(
    r"\b(pnes|psychogenic|non.?epileptic|not (an? )?((real|true) )?(seizure|sz|epileptic|ictal)"
    r"|false (alarm|positive))\b"
)
_AGAINST_ANYWHERE = re.compile(
    rf"\b(excluded?|reject(ed)?|do ?n[o']?t (use|count|include)|duplicate of"
    rf"|({_DOUBT}) (seizure|sz)"
    r"|(second|third|another|further|two|three|[2-9]) (seizure|sz)s?( \w+)? (at|from)"
    r"|times? (are |is )?in (ms|milliseconds|min|minutes|samples))\b|(seizure|sz) ?\?"
)
_LONGEST = 1000


class Kind(Enum):
    """What a cell in a column of event kinds names."""

    SEIZURE = "a seizure, and no more"
    TYPE = "a type of seizure"
    EDGE = "the start or the end of a seizure"
    NONE = "not a seizure"
    ACTIVITY = "something that can also go on in a seizure, such as sleep"
    MIXED = "a type of seizure or not, such as `focal spikes` or `absence?`"
    DOUBTFUL = "a seizure that is doubted, or only spoken of"
    UNKNOWN = "not understood"


_KINDS = {
    Meaning.START: Kind.EDGE,
    Meaning.END: Kind.EDGE,
    Meaning.DENIED: Kind.NONE,
    Meaning.DOUBTED: Kind.DOUBTFUL,
    Meaning.REMARK: Kind.DOUBTFUL,
    Meaning.UNRELATED: Kind.DOUBTFUL,
    Meaning.UNCLEAR: Kind.MIXED,
}


def flag(cell: str) -> bool | None:
    """True for `yes`, `1` or `x`, False for `no` or `0`, and None for anything else."""
    word = fold(cell)
    return True if word in _YES else False if word in _NO else None


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> Kind:
    """`sz` is a seizure, `focal` a type, `artefact` none, and `seizure?` doubtful."""
    text = fold(cell[:_LONGEST]).rstrip(".")
    if is_background(cell):
        return Kind.NONE
    if (meaning := judge(cell).meaning) in _KINDS:
        return _KINDS[meaning]
    words = read_words(cell[:_LONGEST], None)
    roles = {word.role for word in words}
    if meaning is Meaning.SEIZURE or seizure_code(cell):
        is_bare = roles <= _PLAIN and seizure_code(cell) in (None, UNTYPED)
        return Kind.SEIZURE if is_bare else Kind.TYPE
    if re.fullmatch(_ACTIVITY, text):
        return Kind.ACTIVITY
    if re.fullmatch(rf"(({_ACTIVITY}|{_NO_SEIZURE}|ecg|electrode) )?({_NO_SEIZURE})", text):
        return Kind.NONE
    if re.fullmatch(_SET_ASIDE, text):
        return Kind.DOUBTFUL
    if Role.DOUBT in roles or re.search(rf"\b({_NO_SEIZURE}|{_SET_ASIDE})\b", text):
        return Kind.MIXED
    named = [word for word in words if word.role is Role.TYPE or _TYPE.fullmatch(word.text)]
    rest = {word.role for word in words if word not in named and word.text != "onset"}
    return Kind.TYPE if named and rest <= _OF_A_TYPE | _PLAIN else Kind.UNKNOWN


def is_state(cell: str) -> bool:
    """Whether the cell names a state of vigilance, such as `asleep`."""
    return bool(re.fullmatch(_STATE, fold(cell)))


def mentions_seizure(cell: str) -> bool:
    """Whether the cell mentions a seizure without denying it."""
    silent = (Meaning.DENIED, Meaning.UNRELATED, Meaning.UNMATCHED, Meaning.OTHER)
    is_free = re.search(r"\b(no|without|free|none|zero|0)\b", fold(cell))
    return judge(cell).meaning not in silent and not is_free


@functools.lru_cache(maxsize=4096)
def denies(remark: str) -> bool:
    """Whether a remark says that its row is not an epileptic seizure, or may not be."""
    for clause in _clauses(remark):
        roles = {word.role for word in read_words(clause, None)}
        # `postictal confusion` and `no further seizures` deny nothing of the row itself.
        is_short = roles <= {*_PLAIN, Role.NOT, Role.MIMIC, Role.DOUBT, Role.EEG}
        is_short = is_short and not re.search(r"\b(further|more|another|new|free)\b", clause)
        if is_short and judge(clause).meaning in (Meaning.DENIED, Meaning.DOUBTED):
            return True
    return bool(_DENIAL.search(fold(remark)))


@functools.lru_cache(maxsize=4096)
def objects(remark: str) -> bool:
    """Whether a remark doubts its row or sets it aside. `artefact obscures onset` does not."""
    clauses = (" ".join(_FILLER.sub("", fold(clause)).split()) for clause in _clauses(remark))
    is_against = any(map(_AGAINST_CLAUSE.fullmatch, clauses))
    return is_against or denies(remark) or bool(_AGAINST_ANYWHERE.search(fold(remark)))


def is_unfinished(remark: str) -> bool:
    """Whether a remark, such as `not reviewed`, says that a file may have unlisted seizures."""
    return any(re.fullmatch(_SET_ASIDE, fold(clause)) for clause in _clauses(remark))


def _clauses(remark: str) -> list[str]:
    return re.split(r"[,;:.!?()]| - ", remark[:_LONGEST].lower())
