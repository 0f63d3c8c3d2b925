"""Maxima and means along time, for the detectors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsz.kernels.hardware import stored, unfused, with_forms

Runs = Float[Array, "runs size channels"]


@jax.custom_vjp
def _largest_slice(runs: Runs) -> Float[Array, "runs channels"]:
    """The maximum as elementwise operations, which unlike a reduction fuse with earlier layers."""
    return functools.reduce(jnp.maximum, _slices(runs))


def _slices(runs: Runs) -> list[Float[Array, "runs channels"]]:
    return [runs[:, place] for place in range(runs.shape[1])]


def _largest_and_places(runs: Runs) -> tuple[Array, tuple[Int[Array, "runs channels"], Array]]:
    largest, *others = _slices(runs)
    winner = jnp.zeros(largest.shape, np.min_scalar_type(len(others)))
    for place, each in enumerate(others, 1):
        winner = jnp.where(each > largest, place, winner)
        largest = jnp.maximum(largest, each)
    return stored(largest), (stored(winner), jnp.arange(runs.shape[1], dtype=winner.dtype))


def _to_winners(kept: tuple[Array, Array], gradient: Array) -> tuple[Runs]:
    winner, places = kept
    gradient = stored(gradient)
    return (jnp.where(winner[:, None] == places[None, :, None], gradient[:, None], 0),)


_largest_slice.defvjp(_largest_and_places, _to_winners)


@with_forms(cpu=_largest_slice, gpu=_largest_slice)
def max_of_runs(runs: Runs) -> Float[Array, "runs channels"]:
    """The maximum of each run.

    The plain form shares the gradient among tied values, and the tuned one gives it to the first.
    """
    return runs.max(1)


def _mean_apart(x: Float[Array, "batch leads steps channels"]) -> Float[Array, "batch channels"]:
    """The mean, unfused: XLA:CPU would fuse earlier layers into it, with a pass for each one."""
    return unfused(lambda x: x.sum((0, 2)), x.transpose(2, 0, 1, 3)) / (x.shape[1] * x.shape[2])


@with_forms(cpu=_mean_apart)
def mean_of_maps(x: Float[Array, "batch leads steps channels"]) -> Float[Array, "batch channels"]:
    """The mean over leads and time."""
    return x.mean(1).mean(1)
