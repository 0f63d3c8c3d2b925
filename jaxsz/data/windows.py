"""The index of labelled windows over a cached corpus."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.annotations.seizure import UNTYPED
from jaxsz.corpora.recording import Recording
from jaxsz.data.cache import Signals
from jaxsz.data.clips import clear_of, clip_bounds
from jaxsz.data.reading import WindowReader
from jaxsz.data.spans import SpanReader
from jaxsz.signals.dropouts import piece_samples

DETECTION_CLASSES = ("background", "seizure")
Rows = Int[np.ndarray, "rows"]
"""Positions in a `WindowIndex`."""


@dataclass(frozen=True)
class Windowing:
    """The grid of windows. Window `k` of a recording starts at sample `k * shift`.

    Training, evaluation and streaming share it, so all three see the same windows.
    """

    rate_hz: float
    length: int
    shift: int
    context: int = 0
    """Samples that a network reads beyond each end of a window; zeros outside the recording."""
    incremental: bool = False
    """Whether a stream passes only the new samples of each window."""
    ictal: int = 0
    """The samples of seizure that make a window ictal. 0 stands for max(shift / 2, length / 4)."""
    span: int = 0
    """Above 0, the network reads so many samples at once and scores each of them. The windows are
    then the frames that those scores are averaged over, as `data.spans` describes."""
    stride: int = 0
    """The samples from one span to the next in training. In scoring, spans lie end to end."""
    standardised: bool = False
    """Whether each lead of a span is standardised over its whole recording."""
    one_clip: bool = False
    """Whether training and `evaluate` take one clip of each seizure, as `data.clips` describes, in
    place of the grid's windows. `predict` and streams keep the grid."""

    @classmethod
    def of(cls, rate_hz: float, window_s: float, shift_s: float, context: int = 0) -> "Windowing":
        """Rounds the length to the nearest sample, and the shift down."""
        return cls(rate_hz, round(window_s * rate_hz), int(shift_s * rate_hz + 1e-6), context)

    @property
    def step_samples(self) -> int:
        """The number of samples that a stream passes to the network for one window."""
        return self.shift if self.incremental else self.input_samples

    @property
    def input_samples(self) -> int:
        """The number of samples that the network reads: a span, or a window with its context."""
        return self.span or self.length + 2 * self.context

    @property
    def step_s(self) -> float:
        """The time from one call of the network to the next."""
        return (self.span or self.shift) / self.rate_hz

    @property
    def position_samples(self) -> int:
        """The number of samples in one unit of `WindowIndex.position`."""
        return 1 if self.one_clip else self.shift

    @property
    def frames_in_span(self) -> int:
        return self.span // self.length

    @property
    def ictal_samples(self) -> float:
        """The fewest samples of seizure that make a window ictal, for detection."""
        return min(self.ictal or max(self.shift / 2, self.length / 4), self.length)

    @property
    def window_s(self) -> float:
        return self.length / self.rate_hz

    @property
    def shift_s(self) -> float:
        return self.shift / self.rate_hz

    def count(self, samples: int) -> int:
        """How many whole windows a recording of `samples` has."""
        return max(0, (samples - self.length) // self.shift + 1)


@dataclass(frozen=True)
class WindowIndex:
    """One row for each window, sorted by recording and then by time."""

    signals: Signals
    windowing: Windowing
    task: str
    classes: tuple[str, ...]
    recording: Int[np.ndarray, "windows"]
    position: Int[np.ndarray, "windows"]
    """The window's number on its recording's grid, or a clip's first sample."""
    label: Int[np.ndarray, "windows"]
    seizure: Int[np.ndarray, "windows"]
    """Position in the recording's seizures; -1 for background."""
    warnings: tuple[str, ...] = ()
    """Which seizures, windows or recordings were left out, and why."""
    types: tuple[str, ...] = ()
    """The seizure types that a detector also learns."""
    type_label: Int[np.ndarray, "windows"] | None = None
    """Position in `types`; -1 for background and for seizures of no or another type."""

    def __len__(self) -> int:
        return len(self.label)

    def patients(self, rows: Rows) -> list[str]:
        """The patients that have any of these windows."""
        return sorted({self.signals.recordings[r].patient for r in np.unique(self.recording[rows])})

    def read(self, rows: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape leads samples"]:
        """The raw windows in µV, with their context. Leads that a recording lacks are zeros.

        For a frame it gives the whole span that the frame is scored in.
        """
        return np.ascontiguousarray(self.read_time_major(rows).swapaxes(-1, -2))

    def read_time_major(
        self, rows: Int[np.ndarray, "*shape"], stride: int = 0
    ) -> Float[np.ndarray, "*shape samples leads"]:
        """As `read`, but with the leads last. This is the layout of the cache, and reads faster.

        `stride` is as in `starts`.
        """
        flat = rows.ravel()
        windows = self.reader.read(self.recording[flat], self.starts(flat, stride))
        if self.windowing.one_clip:
            for window, samples in zip(windows, self.clip_samples[flat], strict=True):
                window[self.windowing.context + samples :] = 0
        return windows.reshape(*rows.shape, *windows.shape[1:])

    def blocks(self) -> Float[np.ndarray, "blocks values"] | None:
        """All the signals as one array, in which a time-major window is consecutive rows.

        None if mapping fails, or windows need zeros: for context, spans, clips or missing leads.
        """
        whole, grid = self.reader.whole(), self.windowing
        return whole.blocks if whole and not (grid.context or grid.span or grid.one_clip) else None

    def first_blocks(self, rows: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """The row of `blocks` at which each window starts."""
        if not (whole := self.reader.whole()):
            raise ValueError("These signals are not one array of blocks.")
        return whole.block_at(self.recording[rows], self.starts(rows)).astype(np.int32)

    def starts(self, rows: Int[np.ndarray, "*shape"], stride: int = 0) -> Int[np.ndarray, "*shape"]:
        """The first sample that the network reads for each row, including its context.

        For a frame, that is the start of its span: the frame's start rounded down to a multiple of
        `stride`, or of the span's length if `stride` is 0.
        """
        grid = self.windowing
        start = self.position[rows].astype(np.int64) * grid.position_samples
        return start - (start % (stride or grid.span) if grid.span else grid.context)

    @cached_property
    def clip_samples(self) -> Int[np.ndarray, "windows"]:
        """With `one_clip`, how much of each window is signal. Zeros fill the rest."""
        grid, recordings = self.windowing, self.signals.recordings
        bounds = [clip_bounds(each, grid.rate_hz, grid.length) for each in recordings]
        pairs = zip(self.recording, self.seizure, strict=True)
        return np.array([np.ptp(bounds[number][which]) for number, which in pairs], int)

    @cached_property
    def reader(self) -> WindowReader:
        """The reader of this grid's windows or spans. It maps the files on first use."""
        grid = self.windowing
        if grid.span:
            block = math.gcd(grid.span, grid.stride)
            return SpanReader(self.signals, grid.span, block, grid.standardised)
        block = math.gcd(grid.length, grid.position_samples, grid.context)
        return WindowReader(self.signals, grid.input_samples, block)

    def on_grids(
        self, rows: Rows, shifts: Sequence[int], allowed: Rows
    ) -> Int[np.ndarray, "rows grids"]:
        """For each row and each coarser shift, the row of the latest window on that coarser grid.

        That window starts no later than the given one. A row stays as it is if that window is not
        in `allowed`, or has another class.
        """
        rows, start = rows[:, None], self.position[rows, None].astype(int) * self.windowing.shift
        back = start % np.array(shifts) // self.windowing.shift
        moved = allowed[np.searchsorted(allowed, rows - back)]
        fits = self.position[moved] == self.position[rows] - back
        fits &= (self.recording[moved] == self.recording[rows]) & (
            self.label[moved] == self.label[rows]
        )
        return np.where(fits, moved, rows)

    def restarts(self, rows: Rows, period: int) -> Bool[np.ndarray, "rows"]:
        """Where a recurrent state starts afresh: every `period` windows, and after any break."""
        position = self.position[rows]
        follows = (np.diff(position, prepend=-2) == 1) & (
            np.diff(self.recording[rows], prepend=-1) == 0
        )
        return ~follows | (position % period == 0) if period else ~follows


def index_windows(
    signals: Signals,
    windowing: Windowing,
    task: str,
    class_of: Callable[[str], str | None],
    classes: Sequence[str] | None = None,
) -> WindowIndex:
    """Labels every usable window.

    For `detection`, a window is ictal from `windowing.ictal_samples` of seizure. For `type`, only
    windows wholly inside a seizure are kept; `class_of` maps its type to a class, and the classes
    are those found unless `classes` is given. With `windowing.one_clip`, each seizure's clip takes
    the place of its windows.
    """
    tables, unusable = [np.empty((4, 0), np.int32)], 0
    names: dict[str, int] = {}
    left_out: dict[str, int] = {}
    for number, recording in enumerate(signals.recordings):
        flaws = signals.gaps[number], signals.dropouts[number]
        if windowing.one_clip:
            bounds = clip_bounds(recording, windowing.rate_hz, windowing.length)
            usable = _usable_clips(bounds, windowing, *flaws)
            position, seizure = bounds[usable, 0], np.flatnonzero(usable)
        else:
            position = np.arange(windowing.count(signals.lengths[number]))
            usable = _usable(position, windowing, *flaws)
            position = position[usable]
            seizure = _seizure_of(recording, position, windowing, task)
        unusable += int((~usable).sum())
        if task == "detection":
            label = (seizure >= 0).astype(int)
        else:
            label = np.full(len(position), -1)
            for which, event in enumerate(recording.seizures):
                name = class_of(event.type)
                if reason := _why_left_out(event.type, name, classes, which in seizure):
                    left_out[reason] = left_out.get(reason, 0) + 1
                elif name is not None:
                    label[seizure == which] = names.setdefault(name, len(names))
        table = np.stack([np.full_like(position, number), position, label, seizure])
        tables.append(table[:, label >= 0].astype(np.int32))
    recordings, position, label, seizure = np.concatenate(tables, axis=1)

    warnings = [f"Left out {count} seizure(s) {reason}." for reason, count in left_out.items()]
    if unusable:
        warnings.append(f"Left out {unusable} window(s) that touch a gap or hold a dropout.")
    short = sum(length < windowing.length for length in signals.lengths)
    if short and not windowing.one_clip:
        warnings.append(f"{short} recording(s) are shorter than one window, and have none.")
    if task == "detection":
        classes = DETECTION_CLASSES
        warnings += _brief_seizures(signals.recordings, windowing)
    else:
        classes = tuple(sorted(names) if classes is None else classes)
        label = np.array([classes.index(name) for name in names], np.int32)[label]
    return WindowIndex(
        signals, windowing, task, classes, recordings, position, label, seizure, tuple(warnings)
    )


def with_types(
    index: WindowIndex, class_of: Callable[[str], str | None], types: Sequence[str] | None = None
) -> WindowIndex:
    """Adds the seizure type of each ictal window to an index for detection.

    `types` lists the classes to learn, and by default is all that occur. With fewer than two, no
    types are added. A warning counts the seizures whose type maps to none of them.
    """
    recordings = index.signals.recordings
    names = [class_of(seizure.type) for recording in recordings for seizure in recording.seizures]
    first = np.cumsum([0] + [len(recording.seizures) for recording in recordings])
    seizure = np.where(index.seizure >= 0, first[index.recording] + index.seizure, -1)
    learns = types is None or bool(types)
    if types is None:
        types = sorted(
            filter(None, {names[number] for number in np.unique(seizure) if number >= 0})
        )
    kinds = [seizure.type for recording in recordings for seizure in recording.seizures]
    pairs = zip(kinds, names, strict=True)
    if learns and (
        other := [kind for kind, name in pairs if kind != UNTYPED and name not in types]
    ):
        warning = (
            f"{len(other)} seizure(s) count for detection alone, as their types "
            f"({', '.join(sorted(set(other)))}) map to none that it tells. See the label map."
        )
        index = replace(index, warnings=(*index.warnings, warning))
    if len(types) < 2:
        return index
    labels = np.array([types.index(n) if n in types else -1 for n in names] + [-1], np.int16)
    return replace(index, types=tuple(types), type_label=labels[seizure])


def _brief_seizures(recordings: Sequence[Recording], grid: Windowing) -> list[str]:
    """A warning about seizures that are too short to make any window ictal, if there are any."""
    least_s = grid.ictal_samples / grid.rate_hz
    count = sum(s.offset_s - s.onset_s < least_s - 1e-6 for r in recordings for s in r.seizures)
    return [
        f"{count} seizure(s) are shorter than the {least_s:.3g} s that make a window ictal, so "
        "their windows are background. They still count as events. See data.ictal_rule."
    ] * bool(count)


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


def _usable(
    position: Int[np.ndarray, "windows"],
    grid: Windowing,
    gaps: Sequence[tuple[int, int]],
    dropouts: Sequence[tuple[int, int]],
) -> Bool[np.ndarray, "windows"]:
    """Whether each window is clear of gaps and dropouts, by the rule that `predict` applies."""
    usable, piece = np.ones(len(position), bool), piece_samples(grid.rate_hz)

    def touching(start: int, stop: int) -> slice:
        return slice(max(0, (start - grid.length) // grid.shift + 1), math.ceil(stop / grid.shift))

    # A frame may be too short to hold a whole flat piece, so any overlap with a dropout counts.
    if grid.span:
        gaps, dropouts = [*gaps, *dropouts], []
    for start, stop in gaps:
        usable[touching(start - grid.context, stop + grid.context)] = False
    for start, stop in dropouts:
        near = touching(start, stop)
        begins = position[near] * grid.shift
        first_piece = np.maximum(start, begins + -begins % piece)
        usable[near] &= first_piece + piece > np.minimum(stop, begins + grid.length)
    return usable


def _usable_clips(
    bounds: Int[np.ndarray, "clips 2"],
    grid: Windowing,
    gaps: Sequence[tuple[int, int]],
    dropouts: Sequence[tuple[int, int]],
) -> Bool[np.ndarray, "clips"]:
    usable = clear_of(bounds - [grid.context, 0], gaps, 1) & (bounds[:, 0] < bounds[:, 1])
    return usable & clear_of(bounds, dropouts, piece_samples(grid.rate_hz))


def _seizure_of(
    recording: Recording, position: Int[np.ndarray, "windows"], grid: Windowing, task: str
) -> Int[np.ndarray, "windows"]:
    """The seizure that overlaps each window most, or -1 where the window is not ictal enough."""
    start = position * grid.shift
    seizure, most, total = np.full(len(start), -1), np.zeros(len(start)), np.zeros(len(start))
    for which, event in enumerate(recording.seizures):
        onset, offset = round(event.onset_s * grid.rate_hz), round(event.offset_s * grid.rate_hz)
        overlap = np.maximum(0, np.minimum(start + grid.length, offset) - np.maximum(start, onset))
        seizure[overlap > most] = which
        most, total = np.maximum(most, overlap), total + overlap
    is_ictal = total >= grid.ictal_samples if task == "detection" else most == grid.length
    return np.where(is_ictal, seizure, -1)
