"""The samples of windows, out of the signal cache."""

import contextlib
import threading

import numpy as np
from jaxtyping import Float32, Int

from jaxsz.data.cache import Signals
from jaxsz.data.mapped import MappedFiles, aligned_empty

_MOST_MAPS = 30_000
"""Linux allows a process 65,530 maps by default, and XLA needs many for its programs."""


class WindowReader:
    """Reads windows of `samples` whose starts and length are multiples of `block`.

    Threads can share it. Where the files cannot all be mapped, as under `ulimit -v`, it opens them
    in turn, which gives the same windows more slowly.
    """

    def __init__(self, signals: Signals, samples: int, block: int) -> None:
        self._signals, self._samples, self._block = signals, samples, block
        self._entries = getattr(signals, "_entries", ())  # Signals in memory have none.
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
