"""Which electrodes a channel label names, however the recording system spelt it."""

import re
from collections.abc import Sequence

UNNAMED = ""
"""The reference of a channel whose label names one electrode only."""

EARS = frozenset({"A1", "A2", "M1", "M2"})

_OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
_TEN_TEN = re.compile(r"(N|FP|AF|F|FT|FC|T|C|TP|CP|P|PO|O|I)(Z|[1-9]|10)|[AM][12]|SP[12]")
_REFERENCES = {"AV": "AVG", "AVE": "AVG", "AVERAGE": "AVG", "CAR": "AVG"} | {
    name: name for name in ("REF", "LE", "AR", "AVG")
}
# Each channel of a Laplacian has its own reference, so no two of them can be subtracted.
_LOCAL_REFERENCES = frozenset({"LAP", "LAPL", "CSD", "SRC", "SD"})
_PREFIX = re.compile(r"^(EEG|POL)[\s_:.-]*")
_PARTS = re.compile(r"([A-Z0-9]+)\.*(?:\s*([-–:/_ ])\s*(.*?)\.*)?")
_COPY_NUMBER = re.compile(r"-\d+$")
_CONTACT = re.compile(r"([A-Z]+)(\d+)")
_LARGEST_SCALP_NUMBER = 12


def plain(label: str) -> str:
    """The label in upper case, with single spaces."""
    return " ".join(label.upper().split())


def electrode(name: str) -> str | None:
    """The old 10-20 name of an upper-case electrode name, or None if it is not one."""
    return _OLD_NAMES.get(name, name) if _TEN_TEN.fullmatch(name) else None


def parse_label(label: str) -> tuple[str, str] | None:
    """The electrode of a label and what it is measured against, or None if it is not EEG."""
    return _resolve(*_split(label))


def parse_labels(labels: Sequence[str]) -> list[tuple[str, str] | None]:
    """Parses the labels of one file, which say more together than each does alone."""
    parts = [_split(label) for label in labels]
    names = {name for pair in parts for name in pair}
    # O1 and O2 get typed with a zero, as in CHB-MIT. Beside a channel 03 they are numbers.
    typos = {f"0{n}": f"O{n}" for n in "12" if not names & {f"O{n}", "03"}}
    # C3 beside C17 is the third contact of a strip or a connector, not a scalp position.
    contacts = filter(None, map(_CONTACT.fullmatch, names))
    strips = {match[1] for match in contacts if int(match[2]) > _LARGEST_SCALP_NUMBER}
    return [
        None
        if first.rstrip("0123456789") in strips
        else _resolve(typos.get(first, first), typos.get(second, second))
        for first, second in parts
    ]


def lead_name(pair: tuple[str, str]) -> str:
    """`FP1-F7` for a pair, and `FP1` for an electrode against an unnamed reference."""
    return "-".join(filter(None, pair))


def _split(label: str) -> tuple[str, str]:
    match = _PARTS.fullmatch(_PREFIX.sub("", plain(label)))
    if not match:
        return "", ""
    first, separator, second = match.groups("")
    second = _COPY_NUMBER.sub("", _PREFIX.sub("", second))
    is_known = electrode(second) or second in _REFERENCES
    # Only a dash introduces an unfamiliar reference: `F3 quality` is not a voltage at F3.
    return (first, second) if is_known or separator in "-–" else ("", "")


def _resolve(first: str, second: str) -> tuple[str, str] | None:
    active = electrode(first)
    reference = electrode(second) or _REFERENCES.get(second, second)
    if active is None or reference == active or reference in _LOCAL_REFERENCES:
        return None
    return active, reference
