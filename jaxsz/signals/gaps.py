"""Bridging brief gaps, so that a lost sample or packet does not cost the windows around it."""

import math

import numpy as np
from jaxtyping import Float

BRIDGED_S = 0.1
"""The most signal that is made up, in twice this time."""

# Far above any voltage, and far enough below the largest float32 that no lead overflows.
_LARGEST_UV = 1e30


def finite_or_nan(samples: Float[np.ndarray, "channels n"]) -> Float[np.ndarray, "channels n"]:
    """The samples with NaN for each that is nearly infinite. The same array if all are finite."""
    sizes = np.abs(samples)
    if np.maximum.reduce(sizes, None, initial=0) < _LARGEST_UV:
        return samples
    return np.where(sizes < _LARGEST_UV, samples, np.nan)


def longest_bridge(rate_hz: float) -> int:
    """`BRIDGED_S` in samples, rounded up."""
    return math.ceil(round(BRIDGED_S * rate_hz, 6))


def bridge(leads: Float[np.ndarray, "leads n"], longest: int) -> Float[np.ndarray, "leads n"]:
    """The leads with a straight line across each brief run of NaN, or a level one at either end.

    A run is brief if no more than `longest` samples are lost among the `2 * longest` that end with
    it, so a signal that is mostly missing stays missing. A sample of the result therefore depends
    on the `2 * longest` before it and the `longest` after it, and on no others.
    """
    if not leads.size or not math.isnan(leads.min()):
        return leads
    lost = np.isnan(leads)
    rows = np.flatnonzero(lost.any(axis=1) & ~lost.all(axis=1))
    if not len(rows):
        return leads
    lost = lost[rows]
    row, edge = np.nonzero(np.diff(lost, prepend=False, append=False))
    row, start, stop = row[::2], edge[::2], edge[1::2]
    so_far = np.pad(lost.cumsum(axis=1, dtype=np.int32), ((0, 0), (1, 0)))
    brief = so_far[row, stop] - so_far[row, np.maximum(stop - 2 * longest, 0)] <= longest
    row, start, stop = rows[row[brief]], start[brief], stop[brief]
    before = leads[row, np.where(start > 0, start - 1, stop)]
    after = leads[row, np.where(stop < leads.shape[1], stop, start - 1)]
    length = stop - start
    run = np.repeat(np.arange(len(row)), length)
    step = np.arange(len(run)) - (length.cumsum() - length)[run]
    leads = leads.copy()
    share = (step + 1) / (length[run] + 1)
    leads[row[run], start[run] + step] = before[run] + (after - before)[run] * share
    return leads


def undecided(leads: Float[np.ndarray, "leads n"], longest: int) -> int:
    """How many of a live signal's last samples lie in a gap that may yet prove brief."""
    lost = np.logical_and.accumulate(np.isnan(leads[:, ::-1][:, : longest + 1]), axis=1).sum(axis=1)
    return int(lost[lost <= longest].max(initial=0))
