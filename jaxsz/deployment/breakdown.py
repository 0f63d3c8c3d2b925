"""How the time of a network's call divides among its stages and groups of layers."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsz.deployment.layer_scopes import STAGES, Place
from jaxsz.deployment.operations import ProfiledCall, time_by_operation

LAUNCH = "launch and copies"
"""The stage in which no program runs: Python, starting XLA, and moving the input and the output."""

_GROUPS = 12
_MOST_KINDS = 2


class Part(NamedTuple):
    """A group of layers, or with no name all that a stage does outside its layers."""

    stage: str
    name: str
    kinds: tuple[str, ...]
    """The classes of its costliest layers."""
    ms: float


def parts_of(
    calls: Sequence[ProfiledCall], places: Mapping[str, Place], depth: int | None = None
) -> list[Part]:
    """Each group's median time in the calls, in the order that they run. Empty if none was seen.

    Args:
        depth: How many levels of a layer's path name its group. By default, for each stage, as
            many as come nearest to giving 12 groups.
    """
    ended = {span.name: span.end_ms for span in calls[-1].spans if span.name in places}
    if not ended:
        return []
    paths = defaultdict(set)
    for name in ended:
        paths[places[name].stage].add(places[name].path)
    depths = {stage: depth or _suitable_depth(own) for stage, own in paths.items()}
    groups = defaultdict(list)
    for name in sorted(ended, key=ended.__getitem__):
        stage, path, _ = places[name]
        groups[stage, ".".join(path[: depths[stage]])].append(name)

    times_ms, parts = [time_by_operation(call, places) for call in calls], []
    for (stage, title), names in sorted(
        groups.items(), key=lambda group: (STAGES.index(group[0][0]), ended[group[1][-1]])
    ):
        table = np.array([[times.get(name, 0) for name in names] for times in times_ms])
        kinds: Counter[str] = Counter()
        for name, ms in zip(names, np.median(table, axis=0), strict=True):
            kinds[places[name].kind] += ms
        costliest = [kind for kind, _ in kinds.most_common() if kind][:_MOST_KINDS]
        parts.append(Part(str(stage), title, tuple(costliest), float(np.median(table.sum(1)))))
    return [*parts, Part(LAUNCH, "", (), float(np.median([times[None] for times in times_ms])))]


def _suitable_depth(paths: Collection[tuple[str, ...]]) -> int:
    def misfit(depth: int) -> float:
        return abs(math.log(len({path[:depth] for path in paths}) / _GROUPS))

    return min(range(max(map(len, paths)), 0, -1), key=misfit, default=1)
