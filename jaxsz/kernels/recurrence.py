"""The loop over the steps of a recurrent layer."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsz.kernels.hardware import with_forms

State = TypeVar("State")
Step = Callable[[State, Any], tuple[State, Any]]

_MOST_UNROLLED = 24
"""Each step of an unrolled loop is compiled on its own, so a longer one stays a loop."""


def _unrolled(
    step: Step, state: State, inputs: Any, length: int | None = None
) -> tuple[State, Any]:
    """On a GPU the host drives a loop, and XLA fuses nothing from one step into the next."""
    steps = len(jax.tree.leaves(inputs)[0]) if length is None else length
    return jax.lax.scan(step, state, inputs, length, unroll=steps <= _MOST_UNROLLED)


@with_forms(gpu=_unrolled)
def scan(step: Step, state: State, inputs: Any, length: int | None = None) -> tuple[State, Any]:
    """`lax.scan`: the last state, and the stacked outputs of all steps."""
    return jax.lax.scan(step, state, inputs, length)
