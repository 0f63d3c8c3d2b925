"""The one place that decides which form of an operation is traced: plain, for CPUs or for GPUs."""

import contextlib
import functools
import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.backend import get_backend

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Pair(NamedTuple):
    """Two functions with the same arguments, and the same values and gradients up to rounding."""

    plain: Callable[..., Any]
    tuned: Callable[..., Any]


_platform = jax.make_user_context(None)
_kept_plain = jax.make_user_context(())
_pairs: dict[str, dict[str, Pair]] = {"cpu": {}, "gpu": {}}


def platform() -> str:
    """What code is being traced for: `cpu`, `cuda`, `rocm`, `tpu` or `onnx`."""
    name = _platform.value or jax.default_backend()
    if name == "gpu":
        return "rocm" if "rocm" in get_backend().platform_version.lower() else "cuda"
    return name


def tuned_for_cpu() -> bool:
    """Whether code is being traced for a CPU."""
    return platform() == "cpu"


def targeting(platform: str) -> contextlib.AbstractContextManager[None]:
    """Makes code traced in this block take its form for `platform`, not for this machine."""
    return _platform(platform)


def in_plain_form(*names: str) -> contextlib.AbstractContextManager[None]:
    """Makes these operations, named as in `pairs`, take their plain form in this block."""
    return _kept_plain((*_kept_plain.value, *names))


def with_forms(
    **tuned: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorates a plain function, so that its `cpu` or `gpu` form runs in its place there."""

    def decorate(plain: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        name = f"{plain.__module__.removeprefix(f'{__package__}.')}.{plain.__name__}"

        @functools.wraps(plain)
        def chosen(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            hardware = "gpu" if platform() in ("cuda", "rocm") else platform()
            form = plain if name in _kept_plain.value else tuned.get(hardware, plain)
            return form(*arguments, **keywords)

        for hardware, form in tuned.items():
            _pairs[hardware][name] = Pair(plain, form)
        return chosen

    return decorate


def pairs(hardware: str = "cpu") -> dict[str, Pair]:
    """Every operation with a `cpu` form, or a `gpu` one, by names such as `pooling.max_pool`."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return dict(sorted(_pairs[hardware].items()))


def _as_own_computation(function: Callable[..., jax.Array], *arguments: jax.Array) -> jax.Array:
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


@with_forms(cpu=_as_own_computation)
def unfused(function: Callable[..., jax.Array], *arguments: jax.Array) -> jax.Array:
    """`function(*arguments)`, which XLA:CPU may not fuse with what comes before or after.

    A loop that has absorbed a reshape or a gather is no longer vectorised, and repeats the
    arithmetic for each value that it reads. `optimization_barrier` is gone before XLA fuses.
    """
    return function(*arguments)


def unfused_linear(function: Callable[..., jax.Array], *arguments: jax.Array) -> jax.Array:
    """Like `unfused`, with an unfused gradient too. `function` must be linear in each argument."""

    def backwards(arguments: tuple[jax.Array, ...], gradient: jax.Array) -> tuple[jax.Array, ...]:
        def of(place: int, gradient: jax.Array, *arguments: jax.Array) -> jax.Array:
            return jax.vjp(function, *arguments)[1](gradient)[place]

        places = range(len(arguments))
        return tuple(unfused(functools.partial(of, at), gradient, *arguments) for at in places)

    apart = jax.custom_vjp(lambda *arguments: unfused(function, *arguments))
    apart.defvjp(lambda *arguments: (apart(*arguments), arguments), backwards)
    return apart(*arguments)


def stored(x: jax.Array) -> jax.Array:
    """`x`, which XLA:CPU then computes once, instead of again in every loop that reads it."""
    return unfused(lambda x: x, x)
