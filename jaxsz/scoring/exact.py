"""Exact 95 % intervals of counts: Clopper and Pearson's for a share, Garwood's for a rate.

Counts may be fractions, as TAES's are.
"""

import math

import scipy

_TAIL = 0.025

Interval = tuple[float, float]
UNKNOWN: Interval = (math.nan, math.nan)


def share_interval(part: float, whole: float) -> Interval:
    """The interval of a probability, after `part` successes in `whole` independent trials."""
    if not whole > 0 or math.isnan(part):
        return UNKNOWN
    part = min(max(part, 0), whole)  # Sums of fractions can stray beyond either end.
    rest = whole - part
    low = scipy.special.betaincinv(part, rest + 1, _TAIL) if part > 0 else 0
    high = scipy.special.betaincinv(part + 1, rest, 1 - _TAIL) if rest > 0 else 1
    return float(low), float(high)


def rate_interval(count: float, exposure: float) -> Interval:
    """The interval of a Poisson rate, after `count` events in `exposure`, such as some days."""
    if not exposure > 0:
        return UNKNOWN
    low = scipy.special.gammaincinv(count, _TAIL) if count > 0 else 0
    return float(low / exposure), float(scipy.special.gammaincinv(count + 1, 1 - _TAIL) / exposure)


def f1_interval(hits: float, errors: float) -> Interval:
    """The interval of F1, where `errors` are the misses and the false alarms.

    F1 is 2J / (1 + J), which rises with J, the share of hits among hits and errors.
    """
    low, high = share_interval(hits, hits + errors)
    return 2 * low / (1 + low), 2 * high / (1 + high)
