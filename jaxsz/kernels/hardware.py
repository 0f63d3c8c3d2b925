"""The one place that decides whether features and layers take their CPU form."""

import contextlib
from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_platform = jax.make_user_context(None)


def tuned_for_cpu() -> bool:
    """False for accelerators, whose own kernels are good already."""
    return (_platform.value or jax.default_backend()) == "cpu"


def targeting(platform: str) -> contextlib.AbstractContextManager[None]:
    """While tracing under it, code takes its form for `platform` instead of this machine's."""
    return _platform(platform)


def unfused(function: Callable[..., jax.Array], *arguments: jax.Array) -> jax.Array:
    """`function(*arguments)`, which XLA:CPU may not fuse with what comes before or after.

    A loop that has absorbed a reshape or a gather is no longer vectorised, and repeats the
    arithmetic for each value that it reads. `optimization_barrier` is gone before XLA fuses.
    """
    if not tuned_for_cpu():
        return function(*arguments)
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")
