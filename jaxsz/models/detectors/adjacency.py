"""Which leads of a montage are neighbours on the scalp."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxsz.errors import InputError
from jaxsz.signals.electrodes import OLD_NAMES, ROWS

_ROW_OF = {letters: number for number, row in enumerate(ROWS) for letters in row}
_POLES = (_ROW_OF["FP"], _ROW_OF["O"])
_ON_GRID = {old: new for new, old in OLD_NAMES.items()} | {
    "T1": "FT9", "T2": "FT10", "A1": "T9", "A2": "T10", "M1": "TP9", "M2": "TP10",
}  # fmt: skip
"""The nearest 10-10 position of electrodes with other names."""


def adjacency(leads: Sequence[str]) -> Bool[np.ndarray, "leads leads"]:
    """The symmetric neighbour relation, in which every lead is its own neighbour.

    A bipolar lead neighbours the leads that share an electrode with it. Two single electrodes
    are neighbours if they are at most one step of the 10-20 system apart, diagonals included.
    For their two montages this gives the masks of Lee et al. (2022).
    """
    return np.array([[_are_neighbours(one, other) for other in leads] for one in leads])


def _are_neighbours(one: str, other: str) -> bool:
    if "-" in one or "-" in other:
        return not set(one.split("-")).isdisjoint(other.split("-"))
    (row, column), (other_row, other_column) = _position(one), _position(other)
    meet_at_pole = row == other_row and row in _POLES
    return meet_at_pole or (abs(row - other_row) <= 2 and abs(column - other_column) <= 2)


def _position(electrode: str) -> tuple[int, int]:
    """Row and column on the 10-10 grid. Column 0 is the midline and the left is negative."""
    match = re.fullmatch(r"([A-Z]+)(Z|10|[1-9])", _ON_GRID.get(electrode, electrode))
    if not match or match[1] not in _ROW_OF:
        raise InputError(
            f"The neighbours of {electrode} are unknown: it is not in the 10-10 system. "
            "Leave it out of data.montage, or use bipolar leads."
        )
    row, number = _ROW_OF[match[1]], 0 if match[2] == "Z" else int(match[2])
    # The rows at the poles are short: FP1 lies in front of F3, not of F1.
    distance = (number + 1) // 2 * (2 if row in _POLES else 1)
    return row, -distance if number % 2 else distance
