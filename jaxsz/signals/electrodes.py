"""Which electrodes a channel label names, however the recording system spelt it."""

import re
from collections import defaultdict
from collections.abc import Sequence

UNNAMED = ""
"""The reference of a channel whose label names one electrode only."""

EARS = frozenset({"A1", "A2", "M1", "M2"})

OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
"""The 10-20 names of the four electrodes that the 10-10 system renamed."""
ROWS = (
    ("N", "N"), ("FP", "FP"), ("AF", "AF"), ("F", "F"), ("FC", "FT"), ("C", "T"),
    ("CP", "TP"), ("P", "P"), ("PO", "PO"), ("O", "O"), ("I", "I"),
)  # fmt: skip
"""The 10-10 rows from nasion to inion: each row's letters near the midline, and at the sides."""
LEADS_OF_A_REFERENCE = 5
"""The second electrode of this many leads is a common reference, as no bipolar montage uses one
electrode so often."""

_ROW_LETTERS = "|".join(letters for row in ROWS for letters in row)
_TEN_TEN = re.compile(rf"({_ROW_LETTERS})(Z|[1-9]|10)|[AM][12]|SP[12]")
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
_TEN_TWENTY = re.compile(r"[FCP][Z34]|FP[12]|F[78]|T[3-6]|O[12]")
# A recording with at least this many 10-20 electrodes is taken for a scalp recording.
_ELECTRODES_OF_A_SCALP = 3
# Labels such as C1, C2, ... number a strip if at least 9 of the numbers 1 to 12 occur, and the
# first number above 12 is at most 16.
_LOW_CONTACTS, _NEXT_CONTACT = 9, 16
_OTHER_SIGNAL = re.compile(
    r"(?<![A-Z])(E[CK]G|EMG|EOG|[LR]OC|RESP|S[AP]O2|PULSE|PHOTIC|VNS|STATUS|TRIG|MARK|EVENT|DC\d)"
)


def plain(label: str) -> str:
    """The label in upper case, with single spaces."""
    return " ".join(label.upper().split())


def electrode(name: str) -> str | None:
    """The old 10-20 name of an upper-case electrode name, or None if it is not one."""
    return OLD_NAMES.get(name, name) if _TEN_TEN.fullmatch(name) else None


def parse_label(label: str) -> tuple[str, str] | None:
    """The electrode of a label and what it is measured against, or None if it is not EEG."""
    return _resolve(*_split(label))


def parse_labels(labels: Sequence[str]) -> list[tuple[str, str] | None]:
    """`parse_label` for all labels of a file, using the others to settle the ambiguous ones."""
    parts = [_split(label) for label in labels]
    names = {name for pair in parts for name in pair}
    # O1 and O2 get typed with a zero, as in CHB-MIT. Beside a channel 03 they are numbers.
    typos = {f"0{n}": f"O{n}" for n in "12" if not names & {f"O{n}", "03"}}
    contacts = numbered_contacts(labels)
    pairs = [
        None if first in contacts else _resolve(typos.get(first, first), typos.get(second, second))
        for first, second in parts
    ]
    # Nihon Kohden's exports write `EEG F7-Ref` for the usual electrodes and `POL T1` for its other
    # inputs, all against the amplifier's one reference.
    usual = {pair[0] for pair in pairs if pair and pair[1] == "REF"}
    for index, (label, pair) in enumerate(zip(labels, pairs, strict=True)):
        is_input = pair and pair[1] == UNNAMED and plain(label).startswith("POL")
        if pair and is_input and usual and pair[0] not in usual:
            pairs[index] = pair[0], "REF"
    return pairs


def numbered_contacts(labels: Sequence[str]) -> dict[str, str]:
    """Maps each label that numbers a contact of a strip to the highest label of that strip.

    C3 among C1 to C32 is a third contact. Among scalp electrodes and the spare inputs C25 to C32,
    it is a scalp position.
    """
    numbers, is_scalp = _numbers(labels), scalp_electrodes(labels) >= _ELECTRODES_OF_A_SCALP
    contacts: dict[str, str] = {}
    for letters, own in numbers.items():
        high = {name: number for name, number in own.items() if number > _LARGEST_SCALP_NUMBER}
        if high:
            counts_up = (
                len(own) - len(high) >= _LOW_CONTACTS and min(high.values()) <= _NEXT_CONTACT
            )
            last = f"{letters}{max(high.values())}"
            contacts |= dict.fromkeys(own if counts_up or not is_scalp else high, last)
    return contacts


def scalp_electrodes(labels: Sequence[str]) -> int:
    """The number of 10-20 electrodes in the labels, without those that may number a strip."""
    counted = {
        name
        for own in _numbers(labels).values()
        if {1, 2, 3} <= set(own.values()) or max(own.values()) > _LARGEST_SCALP_NUMBER
        for name in own
    }
    names = {electrode(name) for label in labels for name in _split(label) if name not in counted}
    return sum(bool(name and _TEN_TWENTY.fullmatch(name)) for name in names)


def own_reference(label: str) -> str | None:
    """CZ for `Cz-Cz`, the zero channel that some systems store for their reference."""
    first, second = map(electrode, _split(label))
    return first if first == second else None


def may_be_eeg(label: str) -> bool:
    """False for a placeholder such as `-`, and for what is plainly another signal, as `EKG1` is."""
    return bool(label.strip("-. ")) and not _OTHER_SIGNAL.search(plain(label))


def lead_name(pair: tuple[str, str]) -> str:
    """`FP1-F7` for a pair, and `FP1` for an electrode against an unnamed reference."""
    return "-".join(filter(None, pair))


def _numbers(labels: Sequence[str]) -> dict[str, dict[str, int]]:
    """Groups names by their letters: `{"C": {"C3": 3, "C4": 4}}`."""
    numbers: dict[str, dict[str, int]] = defaultdict(dict)
    for name in (name for label in labels for name in _split(label)):
        if match := _CONTACT.fullmatch(name):
            numbers[match[1]][name] = int(match[2])
    return numbers


def _split(label: str) -> tuple[str, str]:
    """The two names in a label, such as FP1 and REF. Both are empty if it cannot be split."""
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
