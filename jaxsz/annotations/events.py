"""From the rows of an annotation to seizures that are sorted, disjoint and inside the recording."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time

from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.errors import InputError

DAY_S = 86400

# Annotations are written to two decimals, so an end may be rounded past the last sample.
_ROUNDING_S = 0.01
# Few seizures last this long, so one that sticks out further has a wrong unit or date.
_MOST_OVERHANG_S = 600.0


class UnreadSeizures(InputError):
    """A recording's labels were not all understood. `seizures` counts those lost with it."""

    def __init__(self, message: str, seizures: int = 0) -> None:
        super().__init__(message)
        self.seizures = seizures


@dataclass(frozen=True)
class Annotation:
    """What is annotated for one recording."""

    seizures: tuple[Seizure, ...]
    duration_s: float | None = None
    """The recording's length, if the annotation states it."""
    warnings: tuple[str, ...] = ()

    def warn(self, *warnings: str) -> "Annotation":
        """The same annotation with further warnings."""
        return replace(self, warnings=self.warnings + warnings)


def span(seizure: Seizure) -> str:
    """Names a seizure in a message."""
    return f"{seizure.onset_s:.10g} to {seizure.offset_s:.10g} s"


def seconds_until(moment: time, start: time) -> float:
    """The time from `start` to the next `moment`, which may be after midnight."""
    return (
        datetime.combine(date.min, moment) - datetime.combine(date.min, start)
    ).total_seconds() % DAY_S


def annotate(rows: Iterable[tuple[str, Seizure]], *, per_channel: bool = False) -> Annotation:
    """Merges seizure rows, each given with the file and line that it comes from.

    Overlap is expected among `per_channel` rows, and reported among others.

    Raises:
        UnreadSeizures: A row does not end after it starts. To leave it out would label a seizure
            as background.
    """
    warnings: list[str] = []
    kept = [(row, where) for where, row in rows]
    for row, where in kept:
        if row.offset_s <= row.onset_s:
            fault = "is reversed" if row.offset_s < row.onset_s else "has a length of 0"
            raise UnreadSeizures(
                f"{where}: the seizure {fault} ({span(row)}). Give it an end after its onset, or "
                "delete its times if there was none.",
                1 if per_channel else len(kept),
            )
    seizures: list[Seizure] = []
    for group, where in overlapping(kept):
        whole = Seizure(group[0].onset_s, max(row.offset_s for row in group))
        seizure, doubts = with_main_type(whole, group)
        if len(group) > 1 and not per_channel:
            doubts.insert(0, f"merged {len(group)} overlapping seizures into {span(seizure)}.")
        warnings += [f"{where}: {doubt}" for doubt in doubts]
        touches = seizures and seizures[-1].offset_s == seizure.onset_s
        if touches and seizures[-1].type == seizure.type:
            seizure = replace(seizure, onset_s=seizures.pop().onset_s)
        seizures.append(seizure)
    return Annotation(tuple(seizures), None, tuple(warnings))


def overlapping(rows: Iterable[tuple[Seizure, str]]) -> list[tuple[list[Seizure], str]]:
    """Groups the rows that overlap, each group with the location of its first row."""
    groups: list[tuple[list[Seizure], str]] = []
    end_s = float("-inf")
    for row, where in sorted(rows):
        if row.onset_s >= end_s:
            groups.append(([], where))
        groups[-1][0].append(row)
        end_s = max(end_s, row.offset_s)
    return groups


def with_main_type(seizure: Seizure, rows: Sequence[Seizure]) -> tuple[Seizure, list[str]]:
    """Gives `seizure` the type whose `rows` overlap it longest, with a warning if types mix."""
    seconds: dict[str, float] = defaultdict(float)
    for row in rows:
        if row.type != UNTYPED and (shared_s := overlap_s(row, seizure)) > 0:
            seconds[row.type] += shared_s
    if not seconds:
        return seizure, []
    ranked = sorted(seconds, key=lambda name: (-round(seconds[name], 4), name))
    typed = replace(seizure, type=ranked[0])
    if len(ranked) == 1:
        return typed, []
    shares = ", ".join(f"{name} {seconds[name]:.6g} s" for name in ranked)
    tie = round(seconds[ranked[0]], 4) == round(seconds[ranked[1]], 4)
    reason = "the first of a tie" if tie else "the longest"
    return typed, [f"{span(seizure)} has mixed types ({shares}); took {ranked[0]}, {reason}."]


def overlap_s(first: Seizure, second: Seizure) -> float:
    """The seconds that two seizures share; not positive if they share none."""
    return min(first.offset_s, second.offset_s) - max(first.onset_s, second.onset_s)


def clip(annotation: Annotation, duration_s: float, source: object) -> Annotation:
    """Cuts the seizures to a recording of `duration_s`. Messages begin with `source`.

    Raises:
        UnreadSeizures: A seizure lies wholly or far outside, so its times are not understood.
    """
    seizures, warnings = [], []
    for seizure in annotation.seizures:
        onset_s, offset_s = max(seizure.onset_s, 0.0), min(seizure.offset_s, duration_s)
        fault = "starts before 0 s"
        if seizure.offset_s > duration_s:
            fault = f"runs past the end of the recording ({duration_s:.10g} s)"
        subject = f"{source}: the seizure at {span(seizure)} {fault}"
        overhang_s = max(onset_s - seizure.onset_s, seizure.offset_s - offset_s)
        if offset_s <= onset_s or overhang_s > _MOST_OVERHANG_S:
            extent = "by too much" if onset_s < offset_s else "and has no part inside it"
            raise UnreadSeizures(
                f"{subject} {extent}. Correct its times or its date, or give their unit if it is "
                "ms or samples.",
                len(annotation.seizures),
            )
        if overhang_s > _ROUNDING_S:
            warnings.append(f"{subject}; clipped.")
        seizures.append(Seizure(onset_s, offset_s, seizure.type))
    return Annotation(tuple(seizures), duration_s, annotation.warnings + tuple(warnings))
