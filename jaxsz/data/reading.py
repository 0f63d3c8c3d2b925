"""The samples of windows, out of the signal cache."""

import contextlib
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Int

from jaxsz.data.cache import Signals
from jaxsz.data.mapped import MappedFiles, aligned_empty
from jaxsz.signals.dropouts import FLAT_UV

_BLOCK_SAMPLES = 2**16
_MOST_MAPS = 30_000
"""Linux allows a process 65,530 maps by default, and XLA needs many for its programs."""


class WindowReader:
    """Reads windows of `samples` whose starts and length are multiples of `block`.

    Threads can share it. Where the files cannot all be mapped, as under `ulimit -v`, it opens them
    in turn, which gives the same windows more slowly.

    Attributes:
        is_verbatim: Whether every window is a plain slice of its recording, with nothing added.
    """

    def __init__(
        self, signals: Signals, samples: int, block: int, is_verbatim: bool = False
    ) -> None:
        self.is_verbatim = is_verbatim
        self._signals, self._samples, self._block = signals, samples, block
        self._entries = signals.entries
        self._lengths = np.array([entry.samples for entry in self._entries], np.int64)
        self._leads = np.array([entry.leads for entry in self._entries])
        self._place = np.zeros(len(self._entries), int)
        """Each recording's number among those with as many leads."""
        self._files: dict[int, MappedFiles] | None = None
        self._lock = threading.Lock()

    def read(
        self, recording: Int[np.ndarray, "windows"], start: Int[np.ndarray, "windows"]
    ) -> Float32[np.ndarray, "windows samples leads"]:
        """Reads one window for each `recording` and `start`.

        Samples outside a recording, and leads that it lacks, are zeros.
        """
        files, width = self._mapped(), len(self._signals.leads)
        if not files:
            return self._read_in_turn(recording, start)
        if whole := self.whole():
            windows = whole.read(recording, start, self._samples)
        else:
            windows = aligned_empty((len(recording), self._samples, width))
            for leads, group in files.items():
                rows = np.flatnonzero(self._leads[recording] == leads)
                own = self._place[recording[rows]]
                windows[rows, :, :leads] = group.read(own, start[rows], self._samples)
                windows[rows, :, leads:] = 0
        left = self._lengths[recording] - start
        for row in np.flatnonzero((start < 0) | (left < self._samples)):
            windows[row, : max(0, -start[row])] = windows[row, left[row] :] = 0
        return windows

    def whole(self) -> MappedFiles | None:
        """The one map of all recordings. None if mapping failed, or a recording lacks leads."""
        files = self._mapped()
        return files.get(len(self._signals.leads)) if len(files) == 1 else None

    def _read_in_turn(
        self, recording: Int[np.ndarray, "windows"], start: Int[np.ndarray, "windows"]
    ) -> Float32[np.ndarray, "windows samples leads"]:
        windows = np.zeros((len(recording), self._samples, len(self._signals.leads)), np.float32)
        for window, number, first in zip(windows, recording.tolist(), start.tolist(), strict=True):
            before = max(0, -first)
            piece = self._signals.array(number).T[first + before : first + self._samples]
            window[before : before + len(piece), : piece.shape[1]] = piece
        return windows

    def _mapped(self) -> dict[int, MappedFiles]:
        """The recordings by their number of leads, mapped on first use. Empty if that fails."""
        with self._lock:
            if self._files is None:
                self._files = {}
                if len(self._leads) <= _MOST_MAPS:
                    with contextlib.suppress(OSError):
                        self._files = {n: self._map(n) for n in np.unique(self._leads).tolist()}
            return self._files

    def _map(self, leads: int) -> MappedFiles:
        numbers = np.flatnonzero(self._leads == leads)
        self._place[numbers] = np.arange(len(numbers))
        paths = [self._entries[number].path for number in numbers]
        return MappedFiles(paths, self._lengths[numbers].tolist(), leads, self._block)


class ClipReader(WindowReader):
    """Reads clips, and fills each with zeros after its end.

    Args:
        stops: For each recording, the sample after each clip's last, by the first sample read.
    """

    def __init__(self, signals: Signals, samples: int, stops: Sequence[Mapping[int, int]]) -> None:
        super().__init__(signals, samples, 1)
        self._stops = stops

    def read(
        self, recording: Int[np.ndarray, "clips"], start: Int[np.ndarray, "clips"]
    ) -> Float32[np.ndarray, "clips samples leads"]:
        clips = super().read(recording, start)
        for clip, number, first in zip(clips, recording.tolist(), start.tolist(), strict=True):
            clip[self._stops[number][first] - first :] = 0
        return clips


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
