"""Seizures in HED tags, which the SCORE library schema supplies (Hermes et al. 2025)."""

import re
from collections.abc import Iterable, Mapping

from jaxsz.annotations.meaning import Meaning, Verdict, judge
from jaxsz.annotations.seizure import UNTYPED

# What stands below these tags is free text, or a name.
_TAKES_TEXT = re.compile(r"description|label|id|def|def-expand|definition|other-.*")
_SEIZURE = re.compile(r"(.*-)?seizure|epileptic-spasm.*")
_MIMIC = re.compile(r".*(pnes|non-?epileptic|psychogenic).*")
_NOT_ICTAL = re.compile(r".*(post|pre|inter)-?ictal.*")
_DOUBT = re.compile(r"possible|probable|uncertain|suspected|questionable")
_EDGES = {"onset": Meaning.START, "offset": Meaning.END, "inset": Meaning.REMARK}
_DEFINITION = re.compile(r"definition/([\w-]+)[^,()]*,\s*(\((?:[^()]|\([^()]*\))*\))")

# SzCORE's codes for the features of the ILAE's classification of 2017. The first match holds.
_FEATURES = {
    "eyelid": "nm_eyelidMyio",
    "myoclonic absence": "nm_myoclonic",
    "atypical absence": "nm_atypical",
    "typical absence": "nm_typical",
    "absence": "nm",
    "myoclonic tonic clonic": "m_myoTC",
    "myoclonic atonic": "m_myoAtonic",
    "tonic clonic": "m_tonicClonic",
    "automatism": "m_automatisms",
    "spasm": "m_spasms",
    **{name: f"m_{name}" for name in ("myoclonic", "atonic", "clonic", "tonic", "hyperkinetic")},
    **{name: f"nm_{name}" for name in ("autonomic", "cognitive", "emotional", "sensory")},
    "behavio": "nm_behavior",
    "non ?motor": "nm",
    "motor": "m",
}


def definitions(strings: Iterable[str]) -> dict[str, str]:
    """The tags of each `(Definition/Name, (tags))` among HED strings, by name in lower case."""
    return dict(found for string in strings for found in _DEFINITION.findall(string.lower()))


def judge_tags(hed: str, defined: Mapping[str, str]) -> Verdict:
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


def szcore_type(name: str) -> str:
    """SzCORE's code for a seizure's name in English. Without an onset, that is `sz_uo_...`."""
    name = re.sub(r"[\s_-]+", " ", name.lower())

    def has(pattern: str) -> bool:
        return bool(re.search(rf"\b(?:{pattern})", name))

    feature = next((f"_{code}" for words, code in _FEATURES.items() if has(words)), "")
    if has("to bilateral|secondar"):
        return "sz_foc_f2b"
    if has("focal|partial"):
        if has("generali"):
            return UNTYPED
        if has("awareness unknown|unknown awareness"):
            return f"sz_foc_ua{feature}"
        if has("impaired|unaware|complex"):
            return f"sz_foc_ia{feature}"
        if has(r"aware\b|simple"):
            return f"sz_foc_a{feature}"
        return f"sz_foc_ua{feature}" if feature else "sz_foc"
    if has("generali|absence|eyelid"):
        return f"sz_gen{feature}"
    return f"sz_uo{feature}" if feature or has("unknown onset") else UNTYPED
