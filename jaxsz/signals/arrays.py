"""A signal that the user holds as an array, as a `Source`."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from jaxsz.errors import InputError
from jaxsz.signals import electrodes
from jaxsz.signals.gaps import finite_or_nan
from jaxsz.signals.quality import MOST_UV
from jaxsz.signals.resample import check_rate
from jaxsz.signals.source import BLOCK_VALUES, MAX_CHANNELS, MAX_DURATION_S, Header

# Scalp EEG spans about 10 to 1,000 µV in a second. Within these limits `Survey` only warns.
_LEAST_UV, _MOST_IN_INTEGERS_UV = 0.5, 3000
_MOST_IN_VOLTS = 0.005
_SECONDS_SAMPLED = 32


class Samples(ABC):
    """A `Source` held in the user's program. It is read in blocks, and never copied whole.

    It has no file whose size and age could identify it, so it is known by its `digest`.
    """

    header: Header
    name: str
    """The name by which error messages refer to this signal."""
    _length: int

    @abstractmethod
    def _block(self, start: int, stop: int) -> Real[np.ndarray, "channels samples"]:
        """All channels of the header in µV, in any dtype and memory order."""

    def check(self, channel: int) -> tuple[str, ...]:
        return ()

    def read(
        self, channels: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channels samples"]:
        return finite_or_nan(self._block(start, stop)[list(channels)].astype(np.float64))

    def digest(self) -> str:
        """The SHA-256 of the labels, the rate and every sample, as they are now."""
        header = self.header
        about: tuple[object, ...] = header.channels, header.rates_hz, header.warnings, self._length
        about += (*header.gaps, *header.joins_s)
        digest = hashlib.sha256(repr(about).encode())
        step = max(1, BLOCK_VALUES // len(header.channels))
        for start in range(0, self._length, step):
            block = np.ascontiguousarray(self._block(start, min(start + step, self._length)))
            digest.update(block.dtype.str.encode())
            digest.update(block.view(np.uint8).data)
        return digest.hexdigest()

    def _typical_span(self) -> float:
        """The median peak-to-peak amplitude of the EEG channels in seconds spread over the signal.

        Flat seconds and lost samples do not count. NaN if there are no others.
        """
        labels = self.header.channels
        rows = [row for row, pair in enumerate(electrodes.parse_labels(labels)) if pair]
        size = min(self._length, max(8, round(self.header.rates_hz[0])))
        count = min(_SECONDS_SAMPLED, self._length // size)
        starts = np.linspace(0, self._length - size, count).astype(int).tolist()
        seconds = np.vstack([self.read(rows or range(len(labels)), at, at + size) for at in starts])
        spans = np.fmax.reduce(seconds, axis=1) - np.fmin.reduce(seconds, axis=1)
        return float(np.median(spans[spans > 0])) if (spans > 0).any() else np.nan


class ArraySamples(Samples):
    """An array of shape (channels, samples) in µV: NumPy's, a memory map, or an HDF5 dataset."""

    def __init__(self, signal: Any, channels: Any, rate_hz: Any, name: str) -> None:
        self.name = name
        labels = _labels(channels, name)
        check_rate(rate_hz, f"{name}: rate_hz")
        self._signal = signal = _as_array(signal, name)
        _check_shape(tuple(signal.shape), len(labels), name)
        self._length = int(signal.shape[1])
        if self._length / rate_hz > MAX_DURATION_S:
            raise InputError(
                f"{name}: At {rate_hz:g} Hz the signal lasts more than {MAX_DURATION_S // 86_400} "
                "days. Check rate_hz, or give it in parts."
            )
        integers = signal.dtype.kind != "f"
        self.header = Header(
            channels=labels,
            rates_hz=(float(rate_hz),) * len(labels),
            units=("uV",) * len(labels),
            duration_s=self._length / float(rate_hz),
            start=None,
            start_time=None,
            warnings=("Its integers are taken to be µV, not an amplifier's counts.",) * integers,
        )
        self._check_unit(_MOST_IN_INTEGERS_UV if integers else MOST_UV)

    def _block(self, start: int, stop: int) -> Real[np.ndarray, "channels samples"]:
        block = self._signal[:, start:stop]
        if isinstance(block, np.ma.MaskedArray):
            return np.ma.filled(block.astype(np.float64), np.nan)
        return np.asarray(block)

    def _check_unit(self, most_uv: float) -> None:
        span = self._typical_span()
        if span < _MOST_IN_VOLTS:
            remedy = "If it is in volts, as MNE's arrays are, multiply it by 1e6."
        elif span < _LEAST_UV:
            remedy = "If it is in mV, multiply it by 1e3. If it was normalised, give the original."
        elif span > most_uv:
            remedy = "If it holds an amplifier's counts, multiply it by the µV per count."
        else:
            return
        raise InputError(
            f"{self.name}: The signal typically spans {span:.2g} in a second, so it is not scalp "
            f"EEG in µV, which spans 10 to 1,000. {remedy}"
        )


def is_plausible(span_uv: float) -> bool:
    """Whether a typical peak-to-peak amplitude could be that of scalp EEG. True for NaN."""
    return not (span_uv < _LEAST_UV or span_uv > MOST_UV)


def _labels(channels: Any, name: str) -> tuple[str, ...]:
    ordered = isinstance(channels, Iterable) and not isinstance(channels, str | Set | Mapping)
    labels = tuple(channels) if ordered else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(
            f"{name}: channels must list a label for each row of the signal, as in "
            f"['Fp1', 'F7'], and is {channels!r:.60}."
        )
    if len(labels) > MAX_CHANNELS:
        raise InputError(f"{name}: It has {len(labels)} channels. Give {MAX_CHANNELS} at most.")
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
