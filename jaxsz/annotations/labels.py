"""Seizure codes, and the maps from a corpus's types to the classes of an experiment."""

import functools
import re
from collections.abc import Callable, Mapping

from jaxsz.annotations.seizure import UNTYPED
from jaxsz.errors import InputError, unknown

_TUSZ_8 = ("absz", "cpsz", "fnsz", "gnsz", "mysz", "spsz", "tcsz", "tnsz")
_TUSZ_SEIZURES = frozenset({*_TUSZ_8, "atsz", "cnsz"})
_ANY_SEIZURE = frozenset({UNTYPED, "sz", "seizure", "ictal"})
# The rest of TUSZ's symbols, `nesz` (non-epileptic) among them, and SeizeIT2's impedance check.
_NO_SEIZURE = re.compile(
    r"bckg|background|\(?null\)?|spsw|gped|pled|eye[mb]|artf|nesz|intr|slow|chew|shiv|musc"
    r"|elpp|elst|calb|impd|(non?|not)[ _-]?(seizures?|seiz|sz)|seizure[ _-]free|none|normal"
    r"|baseline|art[ie]fact|(inter|pre|post|non)[ _-]?ictal"
)
_CAMEL_CASE = {
    word.lower(): word for word in ("tonicClonic", "myoTC", "myoAtonic", "eyelidMyio", "tonicMyio")
}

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

LABEL_MAPS = {
    "tusz8": ",".join(_TUSZ_8),
    "tusz7": ",".join(code for code in _TUSZ_8 if code != "mysz"),
    "groups4": "focal=fnsz+spsz+cpsz,generalised=gnsz,absence=absz,tonic=tnsz+tcsz",
    "epilepsiae4": "CP,SG,SP,UC",
}
"""The named maps, in the notation of a user's own."""

PARTS = {
    "train": "train",
    "dev": "dev",
    "dev_test": "dev",
    "eval": "eval",
    "val": "dev",
    "validation": "dev",
    "test": "eval",
}
"""The official parts of a corpus, by the names that corpora give them."""


def seizure_code(label: str) -> str | None:
    """The usual spelling of a TUSZ or SzCORE seizure code, or None for any other label."""
    lower = label.lower().rstrip(".")
    if lower in _ANY_SEIZURE:
        return UNTYPED
    if lower in _TUSZ_SEIZURES:
        return lower
    if lower.startswith(("sz_", "sz-")):
        return "_".join(_CAMEL_CASE.get(word, word) for word in re.split("[_-]", lower))
    return None


def type_name(label: str) -> str:
    """The type that a user's label stands for: a known code, or else the label in lower case."""
    return seizure_code(label) or label.lower() or UNTYPED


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


def is_background(label: str) -> bool:
    """Whether `label` is known to mark something other than a seizure."""
    return bool(_NO_SEIZURE.fullmatch(label.lower().rstrip(".")))


def label_map(spec: str) -> Callable[[str], str | None]:
    """The function from a seizure's type to its class, or to None if the type is left out.

    `spec` is `corpus` (every type is a class), a name in `LABEL_MAPS`, or a list such as
    `focal=fnsz+cpsz,absz`, where a type on its own is its own class. Case does not matter in
    types, and `sz_foc*` stands for every type that begins so.
    """
    if spec == "corpus":
        return _own_class
    if spec not in LABEL_MAPS and not re.search("[=,]", spec):
        raise unknown("label map", spec, ["corpus", *LABEL_MAPS, "CLASS=TYPE+TYPE,CLASS=TYPE"])
    return functools.partial(_class_of, _parse(LABEL_MAPS.get(spec, spec)))


def _own_class(seizure_type: str) -> str | None:
    return None if seizure_type == UNTYPED else seizure_type


def _class_of(classes: Mapping[str, str], seizure_type: str) -> str | None:
    """The most specific entry wins: the type itself, then ever shorter beginnings."""
    key = seizure_type.lower()
    candidates = [key, *(f"{key[:length]}*" for length in range(len(key), -1, -1))]
    return next((classes[each] for each in candidates if each in classes), None)


def _parse(spec: str) -> dict[str, str]:
    classes: dict[str, str] = {}
    for entry in spec.split(","):
        name, equals, types = (part.strip() for part in entry.partition("="))
        members = [member.strip() for member in (types if equals else name).split("+")]
        if not name or not all(members) or "=" in types:
            raise InputError(
                f"Cannot read {entry!r} in the label map {spec!r}. "
                "Write it like focal=fnsz+cpsz,absence=absz."
            )
        for member in members:
            if classes.setdefault((seizure_code(member) or member).lower(), name) != name:
                raise InputError(f"The label map {spec!r} puts {member} in two classes. Keep one.")
    return classes
