"""Channels to leads at a model's rate: the one preprocessing, for files and live signals."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Float32

from jaxsz.errors import InputError
from jaxsz.signals.gaps import bridge, finite_or_nan, longest_bridge, undecided
from jaxsz.signals.montage import derive, montage_leads
from jaxsz.signals.quality import check_band
from jaxsz.signals.resample import Resampler

# Past this many samples, a call for each term costs less than the copies that gather them.
_LONG = 1024


class Mixer:
    """Multiplies by a sparse matrix. Unlike `@`, it keeps a NaN to the leads that use it."""

    def __init__(self, weights: Float[np.ndarray, "leads channels"]) -> None:
        counts = np.count_nonzero(weights, axis=1)
        order = np.argsort(weights == 0, axis=1, kind="stable")
        self._weights = weights
        self._terms = []
        for term in range(counts.max()):
            rows = np.flatnonzero(counts > term)
            columns = order[rows, term]
            target = slice(None) if len(rows) == len(weights) else rows
            self._terms.append((target, columns, weights[rows, columns, None]))

    def __call__(self, samples: Float[np.ndarray, "channels n"]) -> Float[np.ndarray, "leads n"]:
        leads = np.zeros((len(self._weights), samples.shape[1]))
        if samples.shape[1] > _LONG:
            for lead, channel in np.argwhere(self._weights).tolist():
                add = np.add if self._weights[lead, channel] > 0 else np.subtract
                add(leads[lead], samples[channel], out=leads[lead])
        else:
            for rows, columns, signs in self._terms:
                leads[rows] += signs * samples.take(columns, axis=0)
        return leads


class LeadPipeline:
    """Turns a live signal into the leads that `LeadReader` would read from its recording."""

    _held: Float[np.ndarray, "leads n"]
    """The buffered input that future outputs depend on. It starts at sample `_offset`."""
    _offset: int
    _emitted: int
    _lost_until: int
    """No input from this sample on is NaN."""

    def __init__(
        self, channels: Sequence[str], source_hz: float, leads: str | Sequence[str], rate_hz: float
    ) -> None:
        self.channels = tuple(channels)
        self.leads = montage_leads(leads)
        self.rate_hz = rate_hz
        self._mix = Mixer(derive(self.channels, self.leads))
        self._resample = Resampler(source_hz, rate_hz)
        check_band(source_hz, rate_hz, self.leads, "The signal")
        self._longest = longest_bridge(source_hz)
        self.delay_s = self._resample.delay_s
        """How far past an output sample the input must reach before that sample is returned.

        Within a gap, output waits up to `BRIDGED_S` more, until the gap ends or proves too long.
        """
        self.ripple = self._resample.ripple
        self._restart()

    def push(self, samples: Float[np.ndarray, "channels n"]) -> Float32[np.ndarray, "leads m"]:
        """Takes the next samples, in µV, and returns the output that they complete."""
        given = self._checked(samples)
        usable = finite_or_nan(given)
        self._held = np.concatenate([self._held, self._mix(usable)], axis=1)
        settled = self._offset + self._held.shape[1]
        if usable is not given:
            self._lost_until = settled
        if settled == self._lost_until:
            settled -= undecided(self._held, self._longest)
        return self._emit(self._resample.ready(settled))

    def flush(self) -> Float32[np.ndarray, "leads m"]:
        """Ends the signal and returns the rest of the output. The next push starts a new one."""
        rest = self._emit(self._resample.length(self._offset + self._held.shape[1]))
        self._restart()
        return rest

    def _restart(self) -> None:
        self._held = np.empty((len(self.leads), 0))
        self._offset = self._emitted = self._lost_until = 0

    def _checked(self, samples: Float[np.ndarray, "channels n"]) -> Float[np.ndarray, "channels n"]:
        try:
            if isinstance(samples, np.ma.MaskedArray):
                samples = np.ma.filled(samples.astype(np.float64), np.nan)
            samples = np.asarray(samples, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"Samples must be an array of numbers in µV: {error}") from None
        if samples.ndim != 2 or len(samples) != len(self.channels):
            raise InputError(
                f"Samples must have the shape ({len(self.channels)}, n), one row for each "
                f"channel, but have the shape {samples.shape}."
            )
        return samples

    def _emit(self, stop: int) -> Float32[np.ndarray, "leads m"]:
        if stop <= self._emitted:
            return np.empty((len(self.leads), 0), np.float32)
        leads = bridge(self._held, self._longest) if self._lost_until > self._offset else self._held
        output = self._resample(leads, self._offset, self._emitted, stop)
        keep_from = max(self._offset, self._resample.span(stop, stop + 1)[0] - 2 * self._longest)
        self._held = self._held[:, keep_from - self._offset :].copy()
        self._offset, self._emitted = keep_from, stop
        return output.astype(np.float32)
