"""Work on a batch in pieces that stay in a CPU's cache."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Float

from jaxsz.kernels.hardware import with_forms

Tree = TypeVar("Tree")

_CACHED_WINDOWS = 64
"""The windows in a chunk. This many stay in the cache through all passes of `fft_correlations`."""


def _in_chunks(function: Callable[[Array], Tree], windows: Float[Array, "batch ..."]) -> Tree:
    batch = len(windows)
    size = _CACHED_WINDOWS if batch % _CACHED_WINDOWS == 0 else batch
    results = jax.lax.map(function, windows.reshape(-1, size, *windows.shape[1:]))
    return jax.tree.map(lambda x: x.reshape(batch, *x.shape[2:]), results)


@with_forms(cpu=_in_chunks)
def over_windows(function: Callable[[Array], Tree], windows: Float[Array, "batch ..."]) -> Tree:
    """`function(windows)`, for a function that treats each window of a batch on its own."""
    return function(windows)
