"""The long windows of a network that scores every sample: their signal, labels and batches.

Such a network reads a span, such as a minute. The rows of its index are the short frames that the
span's scores are averaged over, so that splits, scorers and alarms treat it as any other detector.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Int, Int8

from jaxsz.data.cache import Signals
from jaxsz.data.reading import WindowReader
from jaxsz.pairs import pair_keys
from jaxsz.signals.dropouts import FLAT_UV

if TYPE_CHECKING:
    from jaxsz.data.windows import Rows, WindowIndex

NO_LABEL = -1
_BLOCK_SAMPLES = 2**16


class LeadLevels(NamedTuple):
    """The mean and the standard deviation of each lead over a whole recording, in µV."""

    mean: Float32[np.ndarray, "leads"]
    deviation: Float32[np.ndarray, "leads"]

    @classmethod
    def of(cls, blocks: Iterable[Float32[np.ndarray, "leads n"]], leads: int) -> "LeadLevels":
        """Measures a recording, given in blocks. Samples that are not finite do not count."""
        count, total, squares = np.zeros((3, leads))
        for block in blocks:
            is_finite = np.isfinite(block)
            values = np.where(is_finite, block, 0).astype(float)
            count += is_finite.sum(axis=1)
            total += values.sum(axis=1)
            squares += np.square(values).sum(axis=1)
        mean, mean_square = total / np.maximum(count, 1), squares / np.maximum(count, 1)
        # The floor keeps standardisation from amplifying the noise of a flat lead.
        deviation = np.sqrt(np.maximum(mean_square - mean**2, FLAT_UV**2))
        return cls(mean.astype(np.float32), deviation.astype(np.float32))


def network_input(
    signal: Float32[np.ndarray, "samples leads"], levels: LeadLevels | None
) -> Float32[np.ndarray, "samples leads"]:
    """The signal with zeros in its gaps, standardised if there are `levels`."""
    if levels:
        signal = (signal - levels.mean) / levels.deviation
    return np.where(np.isfinite(signal), signal, np.float32(0))


class SpanReader(WindowReader):
    """Reads spans, applies `network_input`, and fills with zeros past the end of a recording."""

    def __init__(self, signals: Signals, samples: int, block: int, standardised: bool) -> None:
        super().__init__(signals, samples, block)
        self._standardised = standardised
        self._levels: dict[int, LeadLevels] = {}

    def read(
        self, recording: Int[np.ndarray, "spans"], start: Int[np.ndarray, "spans"]
    ) -> Float32[np.ndarray, "spans samples leads"]:
        spans = super().read(recording, start)
        for span, number, first in zip(spans, recording.tolist(), start.tolist(), strict=True):
            recorded = span[: self._signals.lengths[number] - first]
            recorded[:] = network_input(recorded, self._levels_of(number))
        return spans

    def _levels_of(self, number: int) -> LeadLevels | None:
        if self._standardised and number not in self._levels:
            signal = self._signals.array(number)
            blocks = np.split(signal, range(_BLOCK_SAMPLES, signal.shape[1], _BLOCK_SAMPLES), 1)
            self._levels[number] = LeadLevels.of(blocks, len(signal))
        return self._levels.get(number)


class Tiling(NamedTuple):
    """Groups frames by the span that they lie in, so that each span is scored only once."""

    rows: "Rows"
    """One frame of each span. Reading a frame gives its whole span."""
    span: Int[np.ndarray, "frames"]
    """Each frame's span, as a position in `rows`."""
    place: Int[np.ndarray, "frames"]
    """Each frame's number within its span."""

    @classmethod
    def of(cls, index: "WindowIndex", rows: "Rows") -> "Tiling":
        number, place = np.divmod(index.position[rows], index.windowing.frames_in_span)
        keys = pair_keys(index.recording[rows], number)
        _, first, span = np.unique(keys, return_index=True, return_inverse=True)
        return cls(rows[first], span, place)


def sample_labels(
    index: "WindowIndex", rows: Int[np.ndarray, "*shape"]
) -> Int8[np.ndarray, "*shape samples"]:
    """The label of every sample in each frame's training span: 1 in a seizure, and 0 outside.

    Gaps, dropouts and what follows the end of a recording have `NO_LABEL`.
    """
    signals, grid = index.signals, index.windowing
    labels = np.zeros((rows.size, grid.span), np.int8)
    numbers, starts = index.recording[rows].ravel(), index.starts(rows, grid.stride).ravel()
    for own, number, start in zip(labels, numbers.tolist(), starts.tolist(), strict=True):
        for seizure in signals.recordings[number].seizures:
            onset, offset = (round(s * grid.rate_hz) for s in (seizure.onset_s, seizure.offset_s))
            own[max(0, onset - start) : max(0, offset - start)] = 1
        for first, stop in (*signals.gaps[number], *signals.dropouts[number]):
            own[max(0, first - start) : max(0, stop - start)] = NO_LABEL
        own[signals.lengths[number] - start :] = NO_LABEL
    return labels.reshape(*rows.shape, -1)


class SpansByKind:
    """Wu et al.'s training set: spans with an onset or offset, wholly ictal ones and background.

    Spans start every `stride` samples, and the last is the first to reach the recording's end. A
    batch draws spans with replacement, each kind by its share, so all the background can be drawn.
    An epoch has as many spans as the authors' fixed set would. Threads can share the sampler.

    Args:
        proportions: The relative shares of spans with an onset or offset, wholly ictal spans and
            background. A kind that the data lack is left out.
    """

    sequence_steps = 1

    def __init__(
        self,
        index: "WindowIndex",
        rows: "Rows",
        proportions: Sequence[float],
        batch_size: int,
        seed: Sequence[int],
    ) -> None:
        self._rows, kind = _training_spans(index, rows)
        counts, wanted = np.bincount(kind, minlength=3), np.array(proportions, float)
        chances = (wanted / np.maximum(counts, 1))[kind]
        self._cumulative = np.cumsum(chances) / chances.sum()
        in_epoch = np.minimum(counts, counts[0] * wanted / wanted[0]) if counts[0] else counts
        self.steps_per_epoch = float(in_epoch.sum()) / batch_size
        self._batch_size, self._seed = batch_size, seed

    def draw(self, step: int) -> tuple[Int[np.ndarray, "batch"], Bool[np.ndarray, "batch"]]:
        chance = np.random.default_rng([*self._seed, step]).random(self._batch_size)
        chosen = np.searchsorted(self._cumulative[:-1], chance, side="right")
        return self._rows[chosen], np.ones(self._batch_size, bool)


def _training_spans(index: "WindowIndex", rows: "Rows") -> tuple["Rows", Int[np.ndarray, "spans"]]:
    """Each training span's first usable frame, and its kind: 0 mixed, 1 ictal, 2 background."""
    grid, recording = index.windowing, index.recording[rows]
    starts = index.starts(rows, grid.stride)
    first = np.flatnonzero(np.diff(pair_keys(recording, starts // grid.stride), prepend=-1))
    covered = starts[first] - grid.stride + grid.span
    lengths = np.array(index.signals.lengths)[recording[first]]
    first = first[(starts[first] == 0) | (covered < lengths)]
    ends = pair_keys(recording[first], (starts[first] + grid.span) // grid.shift)
    stop = np.searchsorted(pair_keys(recording, index.position[rows]), ends)
    before = np.append(0, np.cumsum(index.label[rows]))
    ictal = before[stop] - before[first]
    return rows[first], np.select([ictal == 0, ictal == stop - first], [2, 1], 0)
