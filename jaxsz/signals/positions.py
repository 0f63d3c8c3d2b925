"""Where electrodes and leads lie on a head that is a unit sphere.

x points to the right ear, y to the nose and z to the vertex. The 10-20 system divides each arc
from the nasion to the inion, or from ear to ear, into steps of 10 %. The electrodes one step up
(Fpz, T3, Oz, T4) make the equator, so a step is 22.5° along those arcs and 18° in half the ring.
"""

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.signals.electrodes import EARS, LEADS_OF_A_REFERENCE, ROWS, electrode, parse_label

Point = Float[np.ndarray, "3"]

_ARC_STEP_DEG, _RING_STEP_DEG = 22.5, 18.0
_BELOW_DEG = 90 + _ARC_STEP_DEG
_EARS_DEG = 120.0
# F3 is half-way from F7 to Fz by the rule. The coordinates of Tang et al. put it, and its three
# mirror images, 0.6° nearer the side, and their published graph depends on that.
_F3_SHARE = 0.49051


def lead_positions(leads: Sequence[str]) -> Float[np.ndarray, "leads 3"]:
    """A referential lead lies at its electrode, and a bipolar one half-way between its two.

    An ear, or an electrode on which five or more leads end, counts as a reference.

    Raises:
        InputError: A lead names no position of the 10-10 system, or joins two opposite ones.
    """
    pairs, known = [parse_label(lead) or (lead, "") for lead in leads], electrode_positions()
    ends = Counter(second for _, second in pairs)
    references = EARS | {name for name, count in ends.items() if count >= LEADS_OF_A_REFERENCE}
    points = []
    for lead, (first, second) in zip(leads, pairs, strict=True):
        names = [first, second] if electrode(second) else [first]
        names = [name for name in names if name not in references] or [first]
        unplaced = [name for name in names if name not in known]
        point = np.sum([known.get(name, np.zeros(3)) for name in names], axis=0)
        if unplaced or np.linalg.norm(point) < 1e-6:
            cause = "its electrodes lie opposite each other"
            cause = f"{unplaced[0]} is not in the 10-10 system" if unplaced else cause
            raise InputError(
                f"The lead {lead} has no position on the scalp, as {cause}. Leave it out of "
                "data.montage, or set model.graph=correlation, which needs no positions."
            )
        points.append(_unit(point))
    return np.array(points)


@functools.cache
def electrode_positions() -> dict[str, Point]:
    """The electrodes of the 10-10 system and the ears, by their old 10-20 names."""
    left = {"N1": _point(_BELOW_DEG, _RING_STEP_DEG), "I1": _point(_BELOW_DEG, 9 * _RING_STEP_DEG)}
    left |= {"A1": _point(_EARS_DEG, 90), "M1": _point(_EARS_DEG, 90 + _RING_STEP_DEG)}
    points = {"NZ": _point(_BELOW_DEG, 0), "IZ": _point(_BELOW_DEG, 180)}
    for row, (middle, side) in enumerate(ROWS[1:-1]):  # N and I are placed above.
        azimuth = (row + 1) * _RING_STEP_DEG
        edge = _point(90, azimuth)
        points[f"{middle}Z"] = centre = _point((4 - row) * _ARC_STEP_DEG, 0)
        left[f"{side}9"] = _point(_BELOW_DEG, azimuth)
        if middle in ("FP", "O"):
            left[f"{middle}1"] = edge
            continue
        left[f"{side}7"] = edge
        shares = {5: 0.25, 3: _F3_SHARE if middle in ("F", "P") else 0.5, 1: 0.75}
        left |= {f"{middle}{n}": _along_row(edge, centre, share) for n, share in shares.items()}
    left["T1"] = left["FT9"]  # Silverman's anterior temporal electrode.
    for name, point in left.items():
        points |= {name: point, f"{name[:-1]}{int(name[-1]) + 1}": point * [-1, 1, 1]}
    return {electrode(name) or name: point for name, point in points.items()}


def _point(from_vertex_deg: float, leftwards_deg: float) -> Point:
    polar, azimuth = np.radians([from_vertex_deg, leftwards_deg])
    sideways = np.sin(polar)
    return np.array([-sideways * np.sin(azimuth), sideways * np.cos(azimuth), np.cos(polar)])


def _along_row(edge: Point, centre: Point, share: float) -> Point:
    """The point `share` of the way from `edge` to `centre`, along their row of electrodes.

    The row is the circle through `edge`, `centre` and the mirror image of `edge`.
    """
    normal = _unit(np.cross([1, 0, 0], centre - edge))
    hub = normal * (normal @ edge)
    start, end = edge - hub, centre - hub
    angle = np.arccos(_unit(start) @ _unit(end))
    return hub + (np.sin((1 - share) * angle) * start + np.sin(share * angle) * end) / np.sin(angle)


def _unit(vector: Point) -> Point:
    return vector / np.linalg.norm(vector)
