"""Notices leads that are flat, sampled too slowly, or in what may be a wrong unit."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Float32

from jaxsz.errors import InputError
from jaxsz.signals.electrodes import parse_label

# Scalp EEG spans about 10 to 1,000 µV in a second, and a wrong unit is a factor of 1,000.
_PLAUSIBLE_UV = (2.0, 3000.0)
MOST_UV = 10_000
"""A signal that typically spans more in a second is refused."""
_FLAT_SHARE = 0.2
_MIN_SAMPLES = 8
_LOWEST_RATE_HZ, _REFUSED_BELOW_HZ = 100, 32


def check_band(source_hz: float, rate_hz: float, leads: Sequence[str], what: str) -> None:
    """Refuses to resample scalp leads from the rate of a trend or of a wrong header."""
    if source_hz < min(rate_hz, _REFUSED_BELOW_HZ) and any(map(parse_label, leads)):
        raise InputError(
            f"{what} is sampled at {source_hz:g} Hz, and EEG needs at least {_REFUSED_BELOW_HZ}. "
            "Check the rate, or give the raw EEG."
        )


def low_rate(source_hz: float, rate_hz: float) -> tuple[str, ...]:
    """A warning, if a signal is resampled from too low a rate to hold the bands of EEG."""
    if source_hz >= min(rate_hz, _LOWEST_RATE_HZ):
        return ()
    return (f"It is sampled at only {source_hz:g} Hz, and has nothing above {source_hz / 2:g} Hz.",)


class Survey:
    """Keeps running totals of each lead's peak-to-peak amplitude, second by second."""

    def __init__(self, leads: Sequence[str], rate_hz: float, ripple: float) -> None:
        """`ripple` is the share of its level by which resampling makes a constant vary."""
        self._leads = leads
        self._second = max(_MIN_SAMPLES, round(rate_hz))
        self._tolerance = ripple + 2 * float(np.finfo(np.float32).eps)
        self._flat, self._live, self._log_uv = np.zeros((3, len(leads)))

    def add(self, block: Float32[np.ndarray, "leads samples"]) -> None:
        """Counts the whole seconds of a block. Seconds that touch a gap count for nothing."""
        whole = block.shape[1] // self._second * self._second
        seconds = block[:, :whole].reshape(len(block), -1, self._second)
        # With `initial`, NumPy reduces short rows twice as fast.
        top, bottom = seconds.max(axis=2, initial=-np.inf), seconds.min(axis=2, initial=np.inf)
        span_uv, noise_uv = top - bottom, self._tolerance * np.abs(top)
        live = span_uv > noise_uv
        self._flat += (span_uv <= noise_uv).sum(axis=1)
        self._live += live.sum(axis=1)
        self._log_uv += np.log(np.where(live, span_uv, 1)).sum(axis=1)

    def typical_uv(self) -> float:
        """The median lead's typical peak-to-peak amplitude in a second."""
        return float(np.median(self._typical_uv()))

    def _typical_uv(self) -> Float[np.ndarray, " leads"]:
        """The geometric mean, which artefacts hardly move."""
        return np.exp(self._log_uv / np.maximum(self._live, 1))

    def warnings(self) -> tuple[str, ...]:
        found = []
        flat = self._flat > _FLAT_SHARE * (self._flat + self._live)
        if flat.any():
            share = self._flat[flat].sum() / (self._flat + self._live)[flat].sum()
            found.append(f"Flat for {share:.0%} of the time: {self._names(flat)}.")
        typical_uv = self._typical_uv()
        for odd in (typical_uv < _PLAUSIBLE_UV[0], typical_uv > _PLAUSIBLE_UV[1]):
            if (odd := odd & (self._live > self._flat)).any():
                found.append(
                    f"Implausible amplitude, typically {np.median(typical_uv[odd]):.2g} µV peak "
                    f"to peak, in {self._names(odd)}. Check the signal's unit."
                )
        return tuple(found)

    def _names(self, chosen: Bool[np.ndarray, " leads"]) -> str:
        if chosen.all() and len(chosen) > 1:
            return "all leads"
        return ", ".join(itertools.compress(self._leads, chosen))
