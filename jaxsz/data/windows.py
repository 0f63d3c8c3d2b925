"""The index of labelled windows over a cached corpus."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.annotations.seizure import UNTYPED
from jaxsz.data.cache import Signals
from jaxsz.data.copies import Copy, copies_within, landmarks
from jaxsz.data.grids import Grid, Placed, Tiling
from jaxsz.data.reading import WindowReader
from jaxsz.errors import first_few
from jaxsz.pairs import pair_keys

DETECTION_CLASSES = ("background", "seizure")
Rows = Int[np.ndarray, "rows"]
"""Positions in a `WindowIndex`."""
ClassOf = Callable[[str], str | None]
"""A label map: the class of a seizure type, or None."""
_Shaped = Int[np.ndarray, "*shape"]


@dataclass(frozen=True)
class WindowIndex:
    """One row for each window, sorted by recording and then by time."""

    signals: Signals
    grid: Grid
    task: str
    """The name of the task that the labels are for."""
    classes: tuple[str, ...]
    recording: Int[np.ndarray, "windows"]
    position: Int[np.ndarray, "windows"]
    """The window's place on its recording's grid."""
    label: Int[np.ndarray, "windows"]
    seizure: Int[np.ndarray, "windows"]
    """Position in the recording's seizures; -1 for background."""
    warnings: tuple[str, ...] = ()
    """Which seizures, windows or recordings were left out, and why."""
    types: tuple[str, ...] = ()
    """The seizure types that a detector also learns."""
    type_label: Int[np.ndarray, "windows"] | None = None
    """Position in `types`; -1 for background and for seizures of no or another type."""
    copies: tuple[Copy, ...] = ()
    """The pairs of recordings that hold the same signal, as `with_copies` finds them."""

    def __len__(self) -> int:
        return len(self.label)

    @property
    def only_seizures(self) -> bool:
        """Whether the windows lie in seizures alone, and do not cover whole recordings."""
        return self.task == "type"

    @property
    def annotated_seizures(self) -> int:
        """The corpus's seizures, including those of the recordings that were skipped."""
        usable = sum(len(recording.seizures) for recording in self.signals.recordings)
        return usable + sum(skipped.seizures for skipped in self.signals.skipped)

    @property
    def seizures_with_windows(self) -> int:
        ictal = self.seizure >= 0
        return len(np.unique(pair_keys(self.recording[ictal], self.seizure[ictal])))

    @cached_property
    def reader(self) -> WindowReader:
        """The reader of the network's inputs. It maps the files on first use."""
        return self.grid.reader(self.signals)

    def patients(self, rows: Rows) -> list[str]:
        """The patients that have any of these windows."""
        return sorted({self.signals.recordings[r].patient for r in np.unique(self.recording[rows])})

    def start_s(self, rows: Rows) -> Float[np.ndarray, "rows"]:
        """When each window starts in its recording."""
        return self.grid.start_of(self.position[rows]) / self.grid.rate_hz

    def read(self, rows: _Shaped) -> Float[np.ndarray, "*shape leads samples"]:
        """The network's input that scores each window. Leads that a recording lacks are zeros."""
        return np.ascontiguousarray(self.read_time_major(rows).swapaxes(-1, -2))

    def read_time_major(
        self, rows: _Shaped, training: bool = False
    ) -> Float[np.ndarray, "*shape samples leads"]:
        """As `read`, but with the leads last. This is the layout of the cache, and reads faster.

        With `training` it gives the input that trains on each window, which `targets` labels.
        """
        flat = rows.ravel()
        starts = self.grid.input_start(self.position[flat], training)
        windows = self.reader.read(self.recording[flat], starts)
        return windows.reshape(*rows.shape, *windows.shape[1:])

    def targets(
        self, rows: _Shaped, counted: Bool[np.ndarray, "*shape"]
    ) -> tuple[Int[np.ndarray, "..."], Bool[np.ndarray, "..."]]:
        """The labels that a sampler's draw trains on, and which of them count towards the loss.

        Each row's have the shape `grid.label_shape`.
        """
        columns = self.recording[rows], self.position[rows], self.label[rows]
        return self.grid.targets(self.signals, *columns, counted)

    def tiling(self, rows: Rows) -> Tiling:
        """The rows to read and score so that each of `rows` gets an output."""
        return self.grid.tiling(rows, self.recording[rows], self.position[rows])

    def blocks(self) -> Float[np.ndarray, "blocks values"] | None:
        """All the signals as one array, in which a time-major input is consecutive rows.

        None if mapping fails, or if inputs are more than plain slices of the cached signal.
        """
        whole = self.reader.whole()
        return whole.blocks if whole and self.reader.is_verbatim else None

    def first_blocks(self, rows: _Shaped) -> _Shaped:
        """The row of `blocks` at which each window starts."""
        if not (whole := self.reader.whole()):
            raise ValueError("These signals are not one array of blocks.")
        starts = self.grid.input_start(self.position[rows])
        return whole.block_at(self.recording[rows], starts).astype(np.int32)

    def on_grids(
        self, rows: Rows, shifts: Sequence[int], allowed: Rows
    ) -> Int[np.ndarray, "rows grids"]:
        """For each row and each coarser shift, the row of the latest window on that coarser grid.

        That window starts no later than the given one. A row stays as it is if that window is not
        in `allowed`, or has another class.
        """
        rows, start = rows[:, None], self.position[rows, None].astype(int) * self.grid.shift
        back = start % np.array(shifts) // self.grid.shift
        moved = allowed[np.searchsorted(allowed, rows - back)]
        fits = self.position[moved] == self.position[rows] - back
        fits &= (self.recording[moved] == self.recording[rows]) & (
            self.label[moved] == self.label[rows]
        )
        return np.where(fits, moved, rows)

    def restarts(self, rows: Rows, period: int) -> Bool[np.ndarray, "rows"]:
        """Where a recurrent state starts afresh: every `period` windows, and after a break.

        Up to `grid.survived_windows` unusable windows are no break.
        """
        return self.run_starts(rows, period, self.grid.survived_windows)

    def run_starts(self, rows: Rows, period: int, skipped: int = 0) -> Bool[np.ndarray, "rows"]:
        """Where each run of consecutive windows begins. A run ends before a multiple of `period`.

        It goes on over up to `skipped` windows that the index lacks.
        """
        position = self.position[rows]
        follows = np.diff(rows, prepend=-2) == 1
        follows &= np.diff(self.recording[rows], prepend=-1) == 0
        follows &= np.diff(position, prepend=0) <= 1 + skipped
        return ~follows | (position % period == 0) if period else ~follows

    def digest(self) -> str:
        """A digest of the windows, labels and signals, whatever the corpus's folder."""
        digest = hashlib.sha256(repr(self.classes).encode())
        for number, recording in enumerate(self.signals.recordings):
            digest.update(repr((recording.name, recording.patient, recording.split)).encode())
            digest.update(self.signals.fingerprint(number))
        extents = self.grid.extents(self.signals, self.recording, self.seizure)
        for column in (self.recording, self.position, self.label, self.seizure, extents):
            digest.update(column.astype("<i4").tobytes())
        if self.type_label is not None:
            digest.update(repr(self.types).encode() + self.type_label.astype("<i4").tobytes())
        for copy in self.copies:  # They change the folds.
            digest.update(repr(copy[:2]).encode())
        return digest.hexdigest()


def detection_windows(signals: Signals, grid: Grid) -> WindowIndex:
    """Every usable window, ictal if it has `grid.ictal_samples` of seizure."""
    placed, warnings = _place(signals, grid, inside=False)
    least_s = grid.ictal_samples / grid.rate_hz
    seizures = [seizure for recording in signals.recordings for seizure in recording.seizures]
    if brief := sum(each.offset_s - each.onset_s < least_s - 1e-6 for each in seizures):
        warnings.append(
            f"{brief} seizure(s) are shorter than the {least_s:.3g} s that make a window ictal, so "
            "their windows are background. They still count as events. See data.ictal_rule."
        )
    columns = _columns(placed, [own.seizure >= 0 for own in placed])
    return WindowIndex(signals, grid, "detection", DETECTION_CLASSES, *columns, tuple(warnings))


def type_windows(
    signals: Signals, grid: Grid, class_of: ClassOf, classes: Sequence[str] | None = None
) -> WindowIndex:
    """The usable windows wholly inside seizures, labelled by the class of the seizure's type.

    The classes are those found, unless `classes` is given.
    """
    placed, warnings = _place(signals, grid, inside=True)
    left_out: Counter[str] = Counter()
    kept: list[dict[int, str]] = [{} for _ in placed]
    for recording, own, names in zip(signals.recordings, placed, kept, strict=True):
        for which, seizure in enumerate(recording.seizures):
            name = class_of(seizure.type)
            if reason := _why_left_out(seizure.type, name, classes, which in own.seizure):
                left_out[reason] += 1
            elif name is not None:
                names[which] = name
    found = sorted({name for names in kept for name in names.values()})
    classes = tuple(found if classes is None else classes)
    labels = [np.full(len(own.position), -1) for own in placed]
    for label, own, names in zip(labels, placed, kept, strict=True):
        for which, name in names.items():
            label[own.seizure == which] = classes.index(name)
    losses = (f"Left out {count} seizure(s) {reason}." for reason, count in left_out.items())
    columns = _columns(placed, labels)
    return WindowIndex(signals, grid, "type", classes, *columns, (*losses, *warnings))


def with_types(
    index: WindowIndex, class_of: ClassOf, types: Sequence[str] | None = None
) -> WindowIndex:
    """Adds the seizure type of each ictal window to an index for detection.

    `types` lists the classes to learn, and by default is all that occur. With fewer than two, no
    types are added. A warning counts the seizures whose type maps to none of them.
    """
    recordings = index.signals.recordings
    kinds = [seizure.type for recording in recordings for seizure in recording.seizures]
    names = [class_of(kind) for kind in kinds]
    first = np.cumsum([0] + [len(recording.seizures) for recording in recordings])
    seizure = np.where(index.seizure >= 0, first[index.recording] + index.seizure, -1)
    if types is None:
        types = sorted(filter(None, {names[n] for n in np.unique(seizure) if n >= 0}))
    elif not types:
        return index
    pairs = zip(kinds, names, strict=True)
    if other := [kind for kind, name in pairs if kind != UNTYPED and name not in types]:
        warning = (
            f"{len(other)} seizure(s) count for detection alone, as their types "
            f"({', '.join(sorted(set(other)))}) map to none that it tells. See the label map."
        )
        index = replace(index, warnings=(*index.warnings, warning))
    if len(types) < 2:
        return index
    labels = np.array([types.index(n) if n in types else -1 for n in names] + [-1], np.int16)
    return replace(index, types=tuple(types), type_label=labels[seizure])


def with_copies(index: WindowIndex) -> WindowIndex:
    """Adds the pairs of recordings that hold the same signal, and a warning that names them."""
    if not (found := copies_within(landmarks(index.signals))):
        return index
    names = [recording.name for recording in index.signals.recordings]
    pairs = list(dict.fromkeys(f"{names[first]} and {names[second]}" for first, second, _ in found))
    warning = (
        f"{len(pairs)} pair(s) of recordings hold the same signal: {first_few(pairs)}. A split "
        "keeps them on one side, but scores count what they share twice."
    )
    return replace(index, copies=tuple(found), warnings=(*index.warnings, warning))


def _place(signals: Signals, grid: Grid, inside: bool) -> tuple[list[Placed], list[str]]:
    """Each recording's usable windows, and warnings about the others."""
    placed = [grid.place(signals, number, inside) for number in range(len(signals.recordings))]
    warnings = []
    if unusable := sum(own.unusable for own in placed):
        warnings.append(f"Left out {unusable} window(s) that touch a gap or hold a dropout.")
    if short := sum(not grid.fits_in(length) for length in signals.lengths):
        warnings.append(f"{short} recording(s) are shorter than one window, and have none.")
    return placed, warnings


def _columns(
    placed: Sequence[Placed], labels: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The recording, position, label and seizure of the windows whose label is not -1."""
    tables = [np.empty((4, 0), np.int32)]
    for number, (own, label) in enumerate(zip(placed, labels, strict=True)):
        table = np.stack([np.full_like(own.position, number), own.position, label, own.seizure])
        tables.append(table[:, table[2] >= 0].astype(np.int32))
    recording, position, label, seizure = np.concatenate(tables, axis=1)
    return recording, position, label, seizure


def _why_left_out(
    seizure_type: str, name: str | None, classes: Sequence[str] | None, has_window: bool
) -> str | None:
    if name is None and seizure_type == UNTYPED:
        return "that have no type"
    if name is None:
        return f"of type {seizure_type!r}, for which the label map (data.labels) has no class"
    if classes is not None and name not in classes:
        return f"of class {name!r}, which the model does not know"
    return None if has_window else f"of class {name!r} that hold no whole window"
