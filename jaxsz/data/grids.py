"""Grids: where the windows of a recording lie, what labels them, and what a network reads for each.

Training, evaluation and streaming share a model's grid, so all three see the same windows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from jaxsz.corpora.recording import Recording
from jaxsz.data.cache import Signals
from jaxsz.data.reading import ClipReader, SpanReader, WindowReader
from jaxsz.pairs import pair_keys
from jaxsz.signals.dropouts import piece_samples

Output = TypeVar("Output", bound=Any)
"""An array of NumPy or of JAX."""
_Ranges = Sequence[tuple[int, int]]
_Each = Int[np.ndarray, "*windows"]
_BEFORE_ONSET_S = 2.0
_SURVIVED_S = 60.0


class Placed(NamedTuple):
    """The usable windows of one recording."""

    position: Int[np.ndarray, "windows"]
    seizure: Int[np.ndarray, "windows"]
    """Position in the recording's seizures; -1 for background."""
    unusable: int
    """How many others touch a gap or hold a dropout."""


class Tiling(NamedTuple):
    """The network inputs that score some windows, each input once."""

    rows: Int[np.ndarray, "inputs"]
    """The rows of the index to read and score."""
    places: tuple[Any, ...] = ()

    def spread(self, outputs: np.ndarray) -> np.ndarray:
        """Each window's output, given the `Grid.by_window` outputs of `rows`."""
        return outputs[self.places]


@dataclass(frozen=True)
class Grid:
    """Sliding windows. Window `k` of a recording starts at sample `k * shift`.

    `Hops`, `Spans` and `Clips` vary it. `dataclasses.asdict` gives what `stored_grid` reads.
    """

    rate_hz: float
    length: int
    shift: int
    context: int = 0
    """Samples that a network reads beyond each end of a window; zeros outside the recording."""
    ictal: int = 0
    """The samples of seizure that make a window ictal. 0 stands for max(shift / 2, length / 4)."""

    @classmethod
    def of(cls, rate_hz: float, window_s: float, shift_s: float, context: int = 0) -> Self:
        """Rounds the length to the nearest sample, and the shift down."""
        return cls(rate_hz, round(window_s * rate_hz), int(shift_s * rate_hz + 1e-6), context)

    @property
    def window_s(self) -> float:
        return self.length / self.rate_hz

    @property
    def shift_s(self) -> float:
        return self.shift / self.rate_hz

    @property
    def ictal_samples(self) -> float:
        """The fewest samples of seizure that make a window ictal, for detection."""
        return min(self.ictal or max(self.shift / 2, self.length / 4), self.length)

    @property
    def extent(self) -> int:
        """The samples that one input of the network scores."""
        return self.length

    @property
    def advance(self) -> int:
        """The samples from one input of the network to the next, in scoring."""
        return self.shift

    @property
    def training_advance(self) -> int:
        """The samples from one input of the network to the next, in training."""
        return self.shift

    @property
    def step_s(self) -> float:
        """`advance` in seconds."""
        return self.advance / self.rate_hz

    @property
    def input_samples(self) -> int:
        """The samples of one input of the network, with its context."""
        return self.extent + 2 * self.context

    @property
    def step_samples(self) -> int:
        """The samples that a stream passes to the network in one step."""
        return self.input_samples

    @property
    def label_shape(self) -> tuple[int, ...]:
        """The shape of the labels of one input in training."""
        return ()

    @property
    def needs_whole_recording(self) -> bool:
        """Whether an input needs statistics of its whole recording, which rules out streams."""
        return False

    @property
    def survived_windows(self) -> int:
        """The most windows in a row that can be unusable without a network's state restarting."""
        return 0

    @property
    def protocol(self) -> dict[str, Any]:
        """What a reader of scores on this grid must know, as keys of `protocol` in the results."""
        return {}

    def describe(self) -> dict[str, Any]:
        """The grid as keys of `data` in the results."""
        return {"rate_hz": self.rate_hz, "window_s": self.window_s, "shift_s": self.shift_s}

    def count(self, samples: int) -> int:
        """How many whole windows a recording of `samples` has."""
        return max(0, (samples - self.length) // self.shift + 1)

    def fits_in(self, samples: int) -> bool:
        """Whether a recording of `samples` is long enough to have a window."""
        return samples >= self.length

    def with_clips(self, one_clip: bool) -> "Grid":
        """The same windows, as `Clips` or sliding."""
        return stored_grid(asdict(self) | {"one_clip": one_clip})

    def place(self, signals: Signals, number: int, inside: bool) -> Placed:
        """The usable windows of a recording, each with the seizure that overlaps it most.

        A window belongs to a seizure if it is ictal or, with `inside`, if it lies wholly in it.
        """
        count, dropouts = self.count(signals.lengths[number]), signals.dropouts[number]
        choices = signals.gaps_by_choice(number)
        usable = np.any([self._usable(count, gaps, dropouts) for gaps in choices], axis=0)
        position = np.flatnonzero(usable)
        start = position * self.shift
        seizure, most, total = np.full(len(start), -1), np.zeros(len(start)), np.zeros(len(start))
        for which, (onset, offset) in enumerate(self._seizures(signals.recordings[number])):
            overlap = np.minimum(start + self.length, offset) - np.maximum(start, onset)
            overlap = np.maximum(0, overlap)
            seizure[overlap > most] = which
            most, total = np.maximum(most, overlap), total + overlap
        belongs = most == self.length if inside else total >= self.ictal_samples
        return Placed(position, np.where(belongs, seizure, -1), int((~usable).sum()))

    def start_of(self, position: _Each) -> _Each:
        """The first sample of each window."""
        return position.astype(np.int64) * self.shift

    def input_start(self, position: _Each, training: bool = False) -> _Each:
        """The first sample that the network reads to score each window, or to train on it."""
        return self.start_of(position) - self.context

    def reader(self, signals: Signals) -> WindowReader:
        """What reads the network's inputs from `input_start`."""
        block = math.gcd(self.length, self.shift, self.context)
        return WindowReader(signals, self.input_samples, block, is_verbatim=not self.context)

    def tiling(self, rows: _Each, recording: _Each, position: _Each) -> Tiling:
        """The inputs that score the windows `rows`, whose recordings and positions are given."""
        return Tiling(rows)

    def by_window(self, log_probabilities: Output) -> Output:
        """The log-probabilities of the windows in each input, from the network's own."""
        return log_probabilities

    def targets(
        self, signals: Signals, recording: _Each, position: _Each, label: _Each, counted: np.ndarray
    ) -> tuple[Int[np.ndarray, "..."], Bool[np.ndarray, "..."]]:
        """The labels that these windows train on, and which of them count towards the loss."""
        return label, counted

    def extents(self, signals: Signals, recording: _Each, seizure: _Each) -> Int[np.ndarray, "n"]:
        """The samples of signal in each window, where that differs between windows. Else empty."""
        return np.empty(0, int)

    def _seizures(self, recording: Recording) -> list[tuple[int, int]]:
        return [
            (round(each.onset_s * self.rate_hz), round(each.offset_s * self.rate_hz))
            for each in recording.seizures
        ]

    def _usable(self, count: int, gaps: _Ranges, dropouts: _Ranges) -> Bool[np.ndarray, "count"]:
        """Whether each window is clear of gaps and dropouts, by the rule that `predict` applies."""
        usable, piece = np.ones(count, bool), piece_samples(self.rate_hz)

        def touching(start: int, stop: int) -> slice:
            first = max(0, (start - self.length) // self.shift + 1)
            return slice(first, min(count, math.ceil(stop / self.shift)))

        for start, stop in gaps:
            usable[touching(start - self.context, stop + self.context)] = False
        for start, stop in dropouts:
            near = touching(start, stop)
            begins = np.arange(near.start, near.stop) * self.shift
            first_piece = np.maximum(start, begins + -begins % piece)
            usable[near] &= first_piece + piece > np.minimum(stop, begins + self.length)
        return usable


@dataclass(frozen=True)
class Hops(Grid):
    """Sliding windows for a network that remembers, so a stream passes only each new `shift`."""

    incremental: bool = field(default=True, init=False)

    @property
    def step_samples(self) -> int:
        return self.shift

    @property
    def survived_windows(self) -> int:
        """Those that a gap of a minute can touch."""
        return math.ceil((_SURVIVED_S * self.rate_hz + self.input_samples) / self.shift)


@dataclass(frozen=True, kw_only=True)
class Spans(Grid):
    """The grid of a network that reads a long span, such as a minute, and scores every sample.

    Its windows are the short frames that those scores are averaged over, so that splits, scorers
    and alarms treat it as any other detector. In scoring, spans lie end to end.
    """

    span: int
    stride: int
    """The samples from one span to the next in training."""
    standardised: bool = False
    """Whether each lead is standardised over its whole recording."""

    @property
    def extent(self) -> int:
        return self.span

    @property
    def advance(self) -> int:
        return self.span

    @property
    def training_advance(self) -> int:
        return self.stride

    @property
    def frames_in_span(self) -> int:
        return self.span // self.length

    @property
    def label_shape(self) -> tuple[int, ...]:
        return (self.span,)

    @property
    def needs_whole_recording(self) -> bool:
        return self.standardised

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"span_s": self.step_s, "standardised": self.standardised}

    def input_start(self, position: _Each, training: bool = False) -> _Each:
        start = self.start_of(position)
        return start - start % (self.stride if training else self.span)

    def reader(self, signals: Signals) -> WindowReader:
        return SpanReader(signals, self.span, math.gcd(self.span, self.stride), self.standardised)

    def tiling(self, rows: _Each, recording: _Each, position: _Each) -> Tiling:
        number, frame = np.divmod(position, self.frames_in_span)
        keys = pair_keys(recording, number)
        _, first, span = np.unique(keys, return_index=True, return_inverse=True)
        return Tiling(rows[first], (span, frame))

    def by_window(self, log_probabilities: Output) -> Output:
        """From (..., samples, 2) to (..., frames, 2).

        A frame's log-odds are the mean of its samples', so calibrating either gives the same.
        """
        xp, leading = log_probabilities.__array_namespace__(), log_probabilities.shape[:-2]
        means = log_probabilities.reshape(*leading, -1, self.length, 2).mean(axis=-2)
        return means - xp.logaddexp(means[..., :1], means[..., 1:])

    def targets(
        self, signals: Signals, recording: _Each, position: _Each, label: _Each, counted: np.ndarray
    ) -> tuple[Int[np.ndarray, "*windows samples"], Bool[np.ndarray, "*windows samples"]]:
        """A label for every sample of each frame's training span: 1 in a seizure, and 0 outside.

        Gaps, dropouts and what follows the end of a recording do not count.
        """
        labels = np.zeros((recording.size, self.span), np.int8)
        starts = self.input_start(position, training=True).ravel().tolist()
        for own, number, start in zip(labels, recording.ravel().tolist(), starts, strict=True):
            for onset, offset in self._seizures(signals.recordings[number]):
                own[max(0, onset - start) : max(0, offset - start)] = 1
            for first, stop in (*signals.gaps[number], *signals.dropouts[number]):
                own[max(0, first - start) : max(0, stop - start)] = -1
            own[signals.lengths[number] - start :] = -1
        by_frame = labels.reshape(*recording.shape, -1)
        return np.maximum(by_frame, 0, dtype=np.int32), by_frame >= 0

    def _usable(self, count: int, gaps: _Ranges, dropouts: _Ranges) -> Bool[np.ndarray, "count"]:
        # A frame may be too short to hold a whole flat piece, so any overlap with a dropout counts.
        return super()._usable(count, [*gaps, *dropouts], [])


@dataclass(frozen=True)
class Clips(Grid):
    """Tang et al.'s protocol for seizure types: one clip for each seizure, padded with zeros.

    A clip's position is its first sample. `predict` and streams still slide their windows.
    """

    one_clip: bool = field(default=True, init=False)

    @property
    def protocol(self) -> dict[str, Any]:
        return {
            "one_clip": True,
            "description": f"Each seizure gives one clip, which starts {_BEFORE_ONSET_S:g} s "
            "before its onset and is cut at its end.",
        }

    def fits_in(self, samples: int) -> bool:
        return True

    def place(self, signals: Signals, number: int, inside: bool) -> Placed:
        bounds = self._bounds(signals.recordings[number])
        usable = bounds[:, 0] < bounds[:, 1]
        read, choices = bounds - [self.context, 0], signals.gaps_by_choice(number)
        usable &= np.any([_clear_of(read, gaps, 1) for gaps in choices], axis=0)
        usable &= _clear_of(bounds, signals.dropouts[number], piece_samples(self.rate_hz))
        return Placed(bounds[usable, 0], np.flatnonzero(usable), int((~usable).sum()))

    def start_of(self, position: _Each) -> _Each:
        return position.astype(np.int64)

    def reader(self, signals: Signals) -> WindowReader:
        stops = [
            {start - self.context: stop for start, stop in self._bounds(each).tolist()}
            for each in signals.recordings
        ]
        return ClipReader(signals, self.input_samples, stops)

    def extents(self, signals: Signals, recording: _Each, seizure: _Each) -> Int[np.ndarray, "n"]:
        bounds = [self._bounds(each) for each in signals.recordings]
        pairs = zip(recording, seizure, strict=True)
        return np.array([np.ptp(bounds[number][which]) for number, which in pairs], int)

    def _bounds(self, recording: Recording) -> Int[np.ndarray, "seizures 2"]:
        """The first sample of each seizure's clip, and the sample after its last.

        A clip never starts before the recording does, or before the previous seizure has ended.
        """
        times_s = np.reshape([(x.onset_s, x.offset_s) for x in recording.seizures], (-1, 2))
        starts, ends = np.round((times_s - [_BEFORE_ONSET_S, 0]) * self.rate_hz).astype(int).T
        starts = np.maximum(starts, np.append(0, ends)[:-1])
        return np.stack([starts, np.minimum(ends, starts + self.length)], axis=1)


@dataclass(frozen=True)
class _ClipsOfHops(Clips, Hops):
    """`Clips` for a network that streams by `Hops`."""


def stored_grid(fields: Mapping[str, Any]) -> Grid:
    """The grid that a model card stores. A field that is absent, 0 or false does not apply."""
    given = {name: value for name, value in fields.items() if value}
    one_clip, incremental = given.pop("one_clip", False), given.pop("incremental", False)
    if "span" in given:
        return Spans(**given)
    return [[Grid, Hops], [Clips, _ClipsOfHops]][one_clip][incremental](**given)


def _clear_of(
    bounds: Int[np.ndarray, "clips 2"], ranges: _Ranges, least: int
) -> Bool[np.ndarray, "clips"]:
    """The clips that have fewer than `least` samples in common with each of the `ranges`."""
    first, stop = np.reshape(ranges, (-1, 2)).T
    return (np.minimum(bounds[:, 1:], stop) - np.maximum(bounds[:, :1], first) < least).all(1)
