"""Dropouts: stretches in which an amplifier delivered zeros, a held value or no EEG's size."""

import numpy as np
from jaxtyping import Bool, Float

_PIECE_S = 0.25
FLAT_UV = 0.25
"""A peak-to-peak amplitude that is below the noise of any scalp recording."""
# Resampling leaves a ripple on a held value, up to this share of it. The allowance has a cap, so
# that EEG on a large DC offset is not taken for flat.
_RIPPLE, _MOST_FLAT_UV = 0.0011, 6.0
_WILD_UV = 20_000
"""A peak-to-peak amplitude that no scalp has in all leads. The unit has changed, as to nV."""


def piece_samples(rate_hz: float) -> int:
    """The samples in a quarter of a second. Flatness is judged in pieces of this length.

    The pieces lie end to end from the signal's first sample.
    """
    return max(2, round(_PIECE_S * rate_hz))


def flat_pieces(signal: Float[np.ndarray, "leads n"], rate_hz: float) -> Bool[np.ndarray, "pieces"]:
    """For each whole piece of `signal`, whether the leads that are not lost are all flat.

    A piece in which they are all far too large holds no EEG either, and counts as flat.
    """
    size = piece_samples(rate_hz)
    pieces = signal[:, : signal.shape[1] // size * size].reshape(len(signal), -1, size)
    # Checking the first lead alone rules out nearly every piece, and is cheap.
    first = np.maximum.reduce(pieces[0], 1) - np.minimum.reduce(pieces[0], 1)
    flat = ~((first >= _MOST_FLAT_UV) & (first <= _WILD_UV))
    if np.count_nonzero(flat):
        odd = pieces[:, flat]
        spans = np.ptp(odd, axis=2)
        allowed = np.minimum(FLAT_UV + _RIPPLE * np.abs(odd[..., 0]), _MOST_FLAT_UV)
        flat[flat] = (np.fmax.reduce(spans - allowed) < 0) | (np.fmin.reduce(spans) > _WILD_UV)
    return flat


def has_dropout(window: Float[np.ndarray, "leads n"], start: int, rate_hz: float) -> bool:
    """Whether a flat piece lies wholly inside a window that begins at sample `start`."""
    return True in flat_pieces(window[:, -start % piece_samples(rate_hz) :], rate_hz).tolist()
