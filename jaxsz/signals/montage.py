"""Montages, and how to compute their leads from the channels that a file has.

Channels are the edges of a graph whose nodes are electrodes and references. A pair is the sum
along the shortest path between its electrodes, so every reference on the way cancels.
"""

import functools
import re
import shlex
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError, unknown
from jaxsz.signals import electrodes

_TCP22 = (
    "FP1-F7 F7-T3 T3-T5 T5-O1 FP2-F8 F8-T4 T4-T6 T6-O2 A1-T3 T3-C3 C3-CZ CZ-C4 C4-T4 T4-A2 "
    "FP1-F3 F3-C3 C3-P3 P3-O1 FP2-F4 F4-C4 C4-P4 P4-O2"
)
MONTAGES: dict[str, tuple[str, ...]] = {
    name: tuple(leads.split())
    for name, leads in {
        # In the order of SzCORE.
        "referential19": "FP1 F3 C3 P3 O1 F7 T3 T5 FZ CZ PZ FP2 F4 C4 P4 O2 F8 T4 T6",
        # TUSZ's temporal central parasagittal montage, without and with the ears.
        "tcp20": _TCP22.replace("A1-T3", "").replace("T4-A2", ""),
        "tcp22": _TCP22,
        # In the order of CHB-MIT.
        "banana18": "FP1-F7 F7-T3 T3-T5 T5-O1 FP1-F3 F3-C3 C3-P3 P3-O1 "
        "FP2-F4 F4-C4 C4-P4 P4-O2 FP2-F8 F8-T4 T4-T6 T6-O2 FZ-CZ CZ-PZ",
        # tcp20 and referential19 in the orders of Lee et al. (2022).
        "lee_bipolar20": "FP1-F7 FP2-F8 F7-T3 F8-T4 T3-T5 T4-T6 T5-O1 T6-O2 T3-C3 C4-T4 "
        "C3-CZ CZ-C4 FP1-F3 FP2-F4 F3-C3 F4-C4 C3-P3 C4-P4 P3-O1 P4-O2",
        "lee_unipolar19": "FP1 FP2 F3 F4 F7 F8 C3 C4 CZ T3 T4 P3 P4 O1 O2 T5 T6 PZ FZ",
    }.items()
}

# If all channels have the same second electrode, this many of them make it a common reference.
_CHANNELS_OF_THE_ONLY_REFERENCE = 3

_Terms = dict[int, int]
"""A lead as the sign, 1 or -1, of each channel in its sum. Empty for the reference, which is 0."""


def montage_leads(montage: str | Sequence[str]) -> tuple[str, ...]:
    """The leads of a named montage or a list, in upper case and with the old electrode names.

    An item that names no scalp electrode stands for the channel with that label.
    """
    if isinstance(montage, str):
        if (name := montage.strip().lower()) in MONTAGES:
            return MONTAGES[name]
        if "," not in montage and not electrodes.parse_label(montage):
            error = unknown("montage", montage, MONTAGES)
            raise InputError(f"{error} Or list leads, as in FP1-F7,F7-T3.")
        montage = montage.split(",")
    if not isinstance(montage, Iterable) or not all(isinstance(item, str) for item in montage):
        raise InputError(f"A montage is a name or a list of leads, not {montage!r}.")
    leads = tuple(_canonical(item) for item in montage if item.strip())
    if not leads:
        raise InputError("The montage is empty. Name one, or list leads, as in FP1-F7,F7-T3.")
    if repeated := [lead for lead, count in Counter(leads).items() if count > 1]:
        raise InputError(f"The montage lists {', '.join(repeated)} twice. Keep one of each.")
    return leads


def derive(channels: Sequence[str], leads: Sequence[str]) -> Float[np.ndarray, "leads channels"]:
    """The matrix of 0, 1 and -1 that turns the channels into the leads."""
    leads, graph = montage_leads(leads), _graph(tuple(channels))
    if missing := missing_leads(channels, leads):
        raise InputError(f"{cannot_supply(missing, channels)} {alternatives([channels], leads)}")
    weights = np.zeros((len(leads), len(channels)))
    for row, lead in zip(weights, leads, strict=True):
        terms = graph.terms(lead) or {}
        row[list(terms)] = list(terms.values())
    return weights


def usable_leads(channels: Sequence[str], leads: Sequence[str]) -> tuple[str, ...]:
    """Those of `leads` that the channels can supply."""
    graph = _graph(tuple(channels))
    return tuple(lead for lead in montage_leads(leads) if graph.supplies(lead))


def missing_leads(channels: Sequence[str], leads: Sequence[str]) -> list[str]:
    """Those of `leads` that the channels cannot supply."""
    usable = usable_leads(channels, leads)
    return [lead for lead in leads if lead not in usable]


def recorded_leads(channels: Sequence[str]) -> tuple[str, ...]:
    """The names of the EEG channels as leads, without derivation and without repeats."""
    return _graph(tuple(channels)).recorded


def fitting_leads(channels: Sequence[str], leads: Sequence[str]) -> tuple[str, ...]:
    """The leads that a model which accepts any leads should read from these channels.

    Normally those are the `leads` that the channels can supply. The recorded leads, cut to
    `len(leads)`, are used instead if they are more than twice as many. If no channel is EEG, the
    result is `leads`, which the caller then refuses.
    """
    usable, own = usable_leads(channels, leads), recorded_leads(channels)[: len(leads)]
    return (usable if 2 * len(usable) >= len(own) else own) or tuple(leads)


def substitution(leads: Sequence[str], montage: Sequence[str]) -> tuple[str, ...]:
    """A warning if `fitting_leads` chose leads that are not in the montage."""
    if set(leads) <= set(montage):
        return ()
    return (f"The channels supply too little of the montage, so it reads {', '.join(leads)}.",)


def references(channels: Sequence[str], leads: Sequence[str]) -> set[str]:
    """What the single electrodes among `leads` are measured against."""
    graph = _graph(tuple(channels))
    return {graph.reference_of[lead] for lead in leads if lead in graph.reference_of}


def has_only_contacts(channels: Sequence[str]) -> bool:
    """Whether the labels number contacts or inputs, and none is surely a scalp electrode."""
    return _graph(tuple(channels)).only_contacts


def cannot_supply(missing: Sequence[str], channels: Sequence[str] = ()) -> str:
    """A sentence that names missing leads, after the causes if `channels` are given."""
    causes = _graph(tuple(channels)).causes(missing) if channels else []
    return " ".join([*causes, f"The channels cannot supply {', '.join(missing)}."])


def alternatives(
    files: Iterable[Sequence[str]], leads: Sequence[str], setting: str = "the montage "
) -> str:
    """A sentence on the montages that work for all those files that have scalp channels."""
    distinct = list(dict.fromkeys(map(tuple, files)))
    scalp = [channels for channels in distinct if recorded_leads(channels)]
    if not scalp:
        labels = ", ".join(distinct[0][:8]) + (", ..." if len(distinct[0]) > 8 else "")
        return f"No label names a 10-20 electrode ({labels}). List the labels as the montage."

    def shared(wanted: Sequence[str]) -> list[str]:
        return [lead for lead in wanted if all(_graph(each).supplies(lead) for each in scalp)]

    named = [name for name, wanted in MONTAGES.items() if len(shared(wanted)) == len(wanted)]
    own = recorded_leads(scalp[0])
    subset = shared(leads) or ([] if named else shared(MONTAGES["banana18"]) or shared(own))
    options = named[:1] + ([",".join(subset)] if subset else [])
    if not options:
        return f"No lead is in every file. Some work with {setting}{shlex.quote(','.join(own))}"
    others = f" (or {', '.join(named[1:])})" if named[1:] else ""
    choices = [f"{setting}{shlex.quote(option)}" for option in options]
    # No full stop, which would be pasted along with the last lead.
    return "Use " + " or ".join([choices[0] + others, *choices[1:]])


def mirror_matrix(leads: Sequence[str]) -> Float[np.ndarray, "leads leads"]:
    """The matrix that turns leads into what they would show if left and right were swapped."""

    def opposite(number: re.Match[str]) -> str:
        return str(int(number[0]) + (1 if int(number[0]) % 2 else -1))

    images = [re.sub(r"\d+", opposite, lead) for lead in leads]
    if lacking := missing_leads(leads, images):
        raise InputError(
            f"augment.mirror needs a montage that is the same on both sides, and this one lacks "
            f"{', '.join(lacking)}. Change data.montage, or set augment.mirror=0."
        )
    return derive(leads, images)


def _canonical(lead: str) -> str:
    pair = electrodes.parse_label(lead)
    return electrodes.lead_name(pair) if pair else electrodes.plain(lead)


class _Graph:
    """One file's channels, as edges between the electrodes and references that they subtract."""

    def __init__(self, channels: Sequence[str]) -> None:
        self._channels = channels
        self._labels: dict[str, int] = {}
        self._edges: dict[str, list[tuple[str, int, int]]] = defaultdict(list)
        pairs: dict[tuple[str, str], int] = {}
        # Of two channels with one name, the first counts.
        for index, pair in enumerate(electrodes.parse_labels(channels)):
            if pair:
                pairs.setdefault(pair, index)
            else:
                self._labels.setdefault(_canonical(channels[index]), index)
        self._contacts = electrodes.numbered_contacts(channels)
        self.only_contacts = bool(self._contacts) and not electrodes.scalp_electrodes(channels)
        for (active, reference), index in pairs.items():
            self._edges[active].append((reference, index, 1))
            self._edges[reference].append((active, index, -1))
        self.reference_of = self._choose_references(list(pairs))
        self.recorded = tuple(
            dict.fromkeys(
                active
                if self.reference_of.get(active) == reference
                and not electrodes.electrode(reference)
                else electrodes.lead_name((active, reference))
                for active, reference in pairs
            )
        )

    def terms(self, lead: str) -> _Terms | None:
        """How to compute a canonical lead. None if it cannot be done."""
        pair = electrodes.parse_label(lead)
        labelled = {self._labels[lead]: 1} if lead in self._labels else None
        if pair is None or not self.recorded:
            return labelled
        active, reference = pair
        end = self.reference_of.get(active) if reference == electrodes.UNNAMED else reference
        path = None if end is None else self._path(active, end)
        return labelled if path is None and self.only_contacts else path

    def supplies(self, lead: str) -> bool:
        return self.terms(lead) is not None

    def causes(self, missing: Sequence[str]) -> list[str]:
        """Why canonical leads cannot be computed: a sentence for each kind of cause."""
        absent, causes = [], {}
        for lead in missing:
            names = [name for name in electrodes.parse_label(lead) or () if name]
            if lacking := [name for name in names or [lead] if name not in self._edges]:
                absent += lacking
            elif not names[1:]:
                causes["pairs"] = f"{lead} is recorded only in pairs, with no common reference."
            # No other label would link an electrode that is recorded only in pairs.
            elif all(name in self.reference_of for name in names):
                first, second = (self._channels[self._edges[name][0][1]] for name in names)
                causes["unlinked"] = (
                    f"{first!r} and {second!r} cannot be subtracted: their labels give them no "
                    "reference in common, and no channel links them. If they share one, label them "
                    "alike."
                )
        unnamed = []
        for name in dict.fromkeys(absent):
            if contact := next(
                (c for c in self._contacts if electrodes.electrode(c) == name), None
            ):
                causes["contact"] = (
                    f"Beside {self._contacts[contact]}, a label such as {contact} is taken for a "
                    "numbered contact. If it is the scalp position, rename the other contacts."
                )
            elif label := self._mention(name):
                causes["label"] = (
                    f"The label {label!r} is not read as a voltage at {name}. If it is one, label "
                    "it as the other electrodes are."
                )
            else:
                unnamed.append(name)
        return [f"No label names {', '.join(unnamed)}."] * bool(unnamed) + list(causes.values())

    def _mention(self, name: str) -> str | None:
        """A label that is not read as EEG, although one of its words is this electrode."""
        for label in (self._channels[index] for index in self._labels.values()):
            if name in map(electrodes.electrode, re.findall(r"[A-Z0-9]+", label.upper())):
                return label
        return None

    def _choose_references(self, pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
        """For each referential electrode, the most used reference that it can be related to."""
        uses = Counter(reference for _, reference in pairs)
        scalp = {name for name in uses if electrodes.electrode(name)} - electrodes.EARS
        # Among chains of pairs, T4-A2 is one more pair. Without them, the ear is a reference.
        pair_ends = scalp | electrodes.EARS if scalp else scalp
        pair_ends = pair_ends - set(map(electrodes.own_reference, self._channels))
        if len(uses) == 1 and len(pairs) >= _CHANNELS_OF_THE_ONLY_REFERENCE:
            pair_ends = set()
        ranked = [
            name
            for name, count in uses.most_common()
            if name not in pair_ends or count >= electrodes.LEADS_OF_A_REFERENCE
        ]
        referential = {active for active, reference in pairs if reference in ranked}
        referential |= {name for name in ranked if electrodes.electrode(name)}
        chosen: dict[str, str] = {}
        reached: set[str] = set()
        for reference in ranked:
            if reference not in reached:
                connected = self._search(reference).keys()
                chosen |= dict.fromkeys(referential & connected, reference)
                reached |= connected
        return chosen

    def _path(self, start: str, end: str) -> _Terms | None:
        return self._search(start).get(end)

    def _search(self, start: str) -> dict[str, _Terms]:
        """The shortest way to compute `start` minus each node that it is connected to."""
        found: dict[str, _Terms] = {start: {}}
        queue = deque([start])
        while queue:
            node = queue.popleft()
            for neighbour, channel, sign in self._edges.get(node, ()):
                if neighbour not in found:
                    found[neighbour] = found[node] | {channel: sign}
                    queue.append(neighbour)
        return found


# A corpus has thousands of files and few sets of channels.
_graph = functools.lru_cache(maxsize=256)(_Graph)
