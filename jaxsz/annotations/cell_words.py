"""What the words in a table's cell say of its row."""

import functools
import re
from enum import Enum

from jaxsz.annotations.headings import fold
from jaxsz.annotations.labels import is_background, seizure_code

_YES = frozenset(
    [
        "1",
        "1.0",
        "1,0",
        "y",
        "yes",
        "true",
        "t",
        "x",
        "✓",
        "✔",
        "j",
        "ja",
        "wahr",
        "oui",
        "vrai",
        "si",
        "sim",
        "verdadero",
        "да",
        "是",
    ]
)
_NO = frozenset(
    [
        "0",
        "0.0",
        "0,0",
        "n",
        "no",
        "false",
        "f",
        "nein",
        "falsch",
        "non",
        "faux",
        "nao",
        "falso",
        "nee",
        "nej",
        "нет",
        "否",
    ]
)

_SEIZURE = r"(seizures?|seiz|szs?|ictal|anfall|crises?|crisis?|aanval|napad|приступ|发作|発作)"
_BARE = re.compile(rf"((epileptic|epileptischer|eeg) )?{_SEIZURE}( ?#?\d+)?")
_TYPE = re.compile(
    r"\b(fo[ck]al\w*|generali[sz]\w+|partial|absences?|absenz|ausencia|(myo|a)?[ck]loni\w+"
    r"|a?toni(c[oa]?|que|sch\w*)|spasms?|f?b?g?tcs?|f[iab]as|[cs]ps|w?ias|subclinical|(non ?)?"
    r"convulsive|(hyper|auto)motor|electrographic|electroclinical|gelastic|(grand|petit) mal"
    r"|status epilepticus)\b"
)
_DENIAL = (
    rf"\b(no|non|not|kein|keine|pas de|pas une|sin|nao|geen)[ -]?(an? )?((real|true|eeg) )?"
    rf"({_SEIZURE}|epileptic)\b(?! (since|for|before|after|until|med))"
    r"|\b(pnes|nees?|psychogenic|psychogen\w*|pseudo ?seizures?|dissociative"
    r"|false (alarm|positive))\b"
)
_ARTEFACT = r"art[ie]fa[ck]t\w*|noise"
_SET_ASIDE = (
    r"exclude[d]?|reject(ed)?|discard(ed)?|ignored?|deleted?|removed?|invalid|duplicate|withdrawn"
    r"|do ?n[o']?t (use|count|include)|un(confirmed|verified|reviewed)|pending|mistake|wrong|error"
    r"|not (yet )?(confirmed|verified|reviewed|annotated|checked)"
)
_DOUBT = r"possibl[ey]|questionable|uncertain|unsure|doubtful|equivocal|suspected|maybe|unlikely"
_OTHER_EVENT = re.compile(
    rf"\b({_ARTEFACT}|spikes?|sharps?( waves?)?|ieds?|[lg]pds?|pleds?|[lg]rda|slowing|arousal|eyes?"
    r"|blink\w*|chew\w*|eating|talking|movement|muscle|emg|photic|ips|hyperventilation|hv"
    r"|impedance|calibration|button|syncope|(inter|pre|post|non)[ -]?ictal|background|baseline)\b"
)
_STATE = re.compile(r"(a?sleep|a?wake\w*|drowsy|n?rem|n[123]|rest(ing)?|stage \w+)( \w+)?")
_FILLER = re.compile(
    r"\b(an?|the|is|was|this|it|just|only|actually|probabl[ey]|likely|looks|like|row|event|entry"
    r"|please|electrode|movement|muscle|emg|ecg|chewing|eye|blink)\b"
)
_AGAINST_CLAUSE = re.compile(
    rf"{_ARTEFACT}|{_SET_ASIDE}|({_DOUBT})( {_SEIZURE}| {_ARTEFACT})?|bckg|background|test"
    r"|(inter|pre|post)[ -]?ictal( spikes?)?|spikes?|ieds?|syncope"
)
_AGAINST_ANYWHERE = re.compile(
    rf"\b(exclude|reject(ed)?|do ?n[o']?t (use|count|include)|duplicate of|({_DOUBT}) {_SEIZURE}"
    rf"|(second|third|another|further|two|three|[2-9]) {_SEIZURE}( \w+)? (at|from)"
    r"|times? (are |is )?in (ms|milliseconds|min|minutes|samples))\b"
    rf"|{_SEIZURE} ?\?"
)


class Kind(Enum):
    """What a cell in a column of event kinds names."""

    SEIZURE = "a seizure"
    TYPE = "a type of seizure"
    EDGE = "the start or the end of a seizure"
    NONE = "not a seizure"
    DOUBTFUL = "doubtful"
    UNKNOWN = "not understood"


def flag(cell: str) -> bool | None:
    """True for `yes`, `1` or `x`, False for `no` or `0`, and None for anything else."""
    word = fold(cell)
    return True if word in _YES else False if word in _NO else None


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> Kind:
    """`sz` is a seizure, `focal` a type, `eyes closed` none, and `seizure?` doubtful."""
    text = fold(cell[:500]).rstrip(".")
    if is_background(cell) or re.search(_DENIAL, text) or _STATE.fullmatch(text):
        is_mixed = _TYPE.search(text) and not re.search("psychogen|pnes|dissoc|epileptic", text)
        return Kind.DOUBTFUL if is_mixed else Kind.NONE
    if "?" in text or re.search(rf"\b({_DOUBT}|{_SET_ASIDE})\b", text):
        return Kind.DOUBTFUL
    if _BARE.fullmatch(text):
        return Kind.SEIZURE
    if re.fullmatch(rf"{_SEIZURE}[ -]?(onset|offset|start|end|begin|stop)", text):
        return Kind.EDGE
    names_seizure = re.search(rf"\b{_SEIZURE}\b", re.sub(r"(inter|pre|post)[ -]ictal", "", text))
    if _OTHER_EVENT.search(text):
        return Kind.UNKNOWN if names_seizure or _TYPE.search(text) else Kind.NONE
    return Kind.TYPE if seizure_code(cell) or _TYPE.search(text) else Kind.UNKNOWN


def is_state(cell: str) -> bool:
    """Whether it names a state of vigilance, which a seizure can as well arise from."""
    return bool(_STATE.fullmatch(fold(cell)))


def mentions_seizure(cell: str) -> bool:
    """Whether it speaks of a seizure without denying it."""
    text = fold(cell)
    is_free = re.search(rf"{_DENIAL}|\b(no|without|free|none|zero|0)\b", text)
    return bool(re.search(rf"(?<!inter-)(?<!post-)\b{_SEIZURE}\b", text) and not is_free)


def denies(remark: str) -> bool:
    """Whether a remark says that its row is not an epileptic seizure."""
    return bool(re.search(_DENIAL, fold(remark)))


def objects(remark: str) -> bool:
    """Whether a remark doubts its row or sets it aside. `artefact obscures onset` does not."""
    text = fold(remark)
    clauses = (_FILLER.sub("", clause).split() for clause in re.split(r"[,;:.!?()]| - ", text))
    is_against = any(_AGAINST_CLAUSE.fullmatch(" ".join(words)) for words in clauses)
    return is_against or denies(remark) or bool(_AGAINST_ANYWHERE.search(text))


def is_unfinished(remark: str) -> bool:
    """Whether a remark on a row without times says that its file cannot be taken as read."""
    clauses = re.split(r"[,;:.!?()]| - ", fold(remark))
    return any(re.fullmatch(_SET_ASIDE, clause.strip()) for clause in clauses)
