"""A signal that the user holds as an array, as a `Source`."""

import hashlib
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxsz.errors import InputError
from jaxsz.signals import electrodes
from jaxsz.signals.quality import MOST_UV
from jaxsz.signals.source import BLOCK_VALUES, Frames, Header

# Scalp EEG spans about 10 to 1,000 µV in a second. Within these limits `Survey` only warns.
_LEAST_UV, _MOST_IN_INTEGERS_UV = 0.5, 3000
_MOST_IN_VOLTS = 0.005
_SECONDS_SAMPLED = 32


class Samples(Frames):
    """A `Source` held in the user's program. It is read in blocks, and never copied whole.

    It has no file whose size and age could identify it, so it is known by its `digest`.
    """

    header: Header
    name: str
    """The name by which error messages refer to this signal."""
    _length: int

    def digest(self) -> str:
        """The SHA-256 of the labels, the rate and every sample, as they are now."""
        header = self.header
        about: tuple[object, ...] = header.channels, header.rates_hz, header.warnings, self._length
        about += (*header.gaps, *header.joins_s)
        digest = hashlib.sha256(repr(about).encode())
        step, rows = BLOCK_VALUES // len(header.channels), list(range(len(header.channels)))
        for start in range(0, self._length, step):
            block = np.ascontiguousarray(self._block(rows, start, min(start + step, self._length)))
            digest.update(block.dtype.str.encode())
            digest.update(block.view(np.uint8).data)
        return digest.hexdigest()

    def _check_unit(self, most_uv: float = MOST_UV, remedy: str = "") -> None:
        """Refuses a signal whose median peak-to-peak amplitude in a second is not that of EEG.

        The seconds are spread over the signal. Flat ones and lost samples do not count.
        """
        labels = self.header.channels
        rows = [row for row, pair in enumerate(electrodes.parse_labels(labels)) if pair]
        size = min(self._length, max(8, round(self.header.rates_hz[0])))
        count = min(_SECONDS_SAMPLED, self._length // size)
        starts = np.linspace(0, self._length - size, count).astype(int).tolist()
        seconds = np.vstack([self.read(rows or range(len(labels)), at, at + size) for at in starts])
        spans = np.fmax.reduce(seconds, axis=1) - np.fmin.reduce(seconds, axis=1)
        span = float(np.median(spans[spans > 0])) if (spans > 0).any() else np.nan
        if span < _MOST_IN_VOLTS:
            guess = "If it is in volts, as MNE's arrays are, multiply it by 1e6."
        elif span < _LEAST_UV:
            guess = "If it is in mV, multiply it by 1e3. If it was normalised, give the original."
        elif span > most_uv:
            guess = "If it holds an amplifier's counts, multiply it by the µV per count."
        else:
            return
        raise InputError(
            f"{self.name}: The signal typically spans {span:.2g} µV in a second, and scalp EEG "
            f"spans 10 to 1,000. {remedy or guess}"
        )


class ArraySamples(Samples):
    """An array of shape (channels, samples) in µV: NumPy's, a memory map, or an HDF5 dataset."""

    def __init__(self, signal: Any, channels: Any, rate_hz: Any, name: str) -> None:
        self.name = name
        labels = _labels(channels, name)
        self._signal = signal = _as_array(signal, name)
        _check_shape(tuple(signal.shape), len(labels), name)
        self._length = int(signal.shape[1])
        integers = signal.dtype.kind != "f"
        warnings = ("Its integers are taken to be µV, not an amplifier's counts.",) * integers
        self.header = Header.at_one_rate(name, labels, rate_hz, self._length, warnings=warnings)
        self._check_unit(_MOST_IN_INTEGERS_UV if integers else MOST_UV)

    def _block(self, channels: list[int], start: int, stop: int) -> Real[np.ndarray, "rows n"]:
        block = self._signal[:, start:stop]
        if isinstance(block, np.ma.MaskedArray):
            block = np.ma.filled(block.astype(np.float64), np.nan)
        return np.asarray(block)[channels]


def _labels(channels: Any, name: str) -> tuple[str, ...]:
    ordered = isinstance(channels, Iterable) and not isinstance(channels, str | Set | Mapping)
    labels = tuple(channels) if ordered else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(
            f"{name}: channels must list a label for each row of the signal, as in "
            f"['Fp1', 'F7'], and is {channels!r:.60}."
        )
    return tuple(map(str, labels))


def _as_array(signal: Any, name: str) -> Any:
    """The object itself if slicing it gives NumPy arrays, or else its values as one."""
    # JAX's and PyTorch's arrays have `__dlpack__`, and datasets on disk do not.
    on_disk = hasattr(signal, "shape") and not hasattr(signal, "__dlpack__")
    if not (isinstance(signal, np.ndarray) or on_disk) or not hasattr(signal, "dtype"):
        try:
            signal = np.asarray(given := signal)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name}: The signal must be an array of shape (channels, samples): {error}"
            ) from None
        if not signal.ndim:
            raise InputError(f"{name}: The signal must be an array, and is {given!r:.60}.")
    if getattr(signal.dtype, "kind", "O") not in "fiu":
        raise InputError(f"{name}: The signal holds {signal.dtype}. Give real numbers, in µV.")
    return signal


def _check_shape(shape: tuple[int, ...], channels: int, name: str) -> None:
    if len(shape) == 3:
        remedy = "Give the continuous recording, or each epoch as a recording of its own."
    elif len(shape) != 2:
        remedy = "For a single channel, give signal[None]."
    elif shape[0] != channels:
        remedy = "Transpose it: signal.T." if shape[1] == channels else "Give a label for each row."
    elif not shape[1]:
        remedy = "It has no samples."
    else:
        return
    raise InputError(
        f"{name}: With {channels} channel label(s) the signal must have the shape "
        f"({channels}, samples), but it has {shape}. {remedy}"
    )
