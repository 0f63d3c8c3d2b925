"""Seizure evidence from each lead's power, relative to its own past. It has no weights.

A seizure grows out of the background, and the signal drops when it ends. So each lead has two
running means of its level, the logarithm of its power: one over windows that looked like background
and one over those that looked ictal. Only differences from them count, so the amplifier's gain
cancels.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

STATE_PER_LEAD = 4

_SEIZURE_S = 60.0
# Levels are natural logarithms of power: 0.3 is 16 % in amplitude, and 2 is 2.7 times.
_ORDINARY_CHANGE = 0.3
_LARGEST_CHANGE = 2.0
_HALF_TRUSTED_S = 2.0
_LEAST_WEIGHT = 1e-4

_Leads = Float[Array, "batch leads"]
_State = Float[Array, "batch 4*leads"]


def level_evidence(
    level: _Leads,
    live: Bool[Array, "batch leads"],
    logits: _Leads,
    seizure: Float[Array, "batch 1"],
    state: _State,
    background_s: float,
) -> tuple[_Leads, _State]:
    """What to add to each lead's logit, and the state for the next second.

    The evidence is 0 in the first window, whose state is zeros, and for as long as the level holds.

    Args:
        logits: Each lead's logit, from this window alone.
        seizure: The seizure probability that those logits pool to.
        background_s: The seconds of background that the background mean spans. Time in a seizure
            hardly counts, so a long seizure does not become the background.
    """
    background, background_seen, ictal, ictal_seen = jnp.split(state, STATE_PER_LEAD, axis=1)
    logits, seizure = jax.lax.stop_gradient((logits, seizure))

    rise = (level - background - _ORDINARY_CHANGE).clip(0, _LARGEST_CHANGE)
    fall = (ictal - level).clip(0, _LARGEST_CHANGE)
    # A rise counts as far as the lead looks ictal, because movement and arousal are large too.
    rise *= 2 * jax.nn.sigmoid(logits)
    evidence = _trust(background_seen) * rise - _trust(ictal_seen) * fall

    calm, seizing = (live * (p**2 + _LEAST_WEIGHT) for p in (1 - seizure, seizure))
    means = (
        *_updated(background, background_seen * (1 - calm / background_s), level, calm),
        *_updated(ictal, ictal_seen * (1 - 1 / _SEIZURE_S), level, seizing),
    )
    return evidence, jnp.concatenate(means, axis=1)


def _trust(seen_s: _Leads) -> _Leads:
    return seen_s / (seen_s + _HALF_TRUSTED_S)


def _updated(mean: _Leads, seen_s: _Leads, level: _Leads, weight: _Leads) -> tuple[_Leads, _Leads]:
    """A weighted mean and its total weight. After the first value, an outlier's pull is bounded."""
    step = (level - mean).clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    moved = mean + step * weight / jnp.maximum(seen_s + weight, _LEAST_WEIGHT)
    return jnp.where(seen_s > 0, moved, level), seen_s + weight
