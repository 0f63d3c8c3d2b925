"""A network's weight shapes and traced programs, read from the trace cache where possible.

With both from the cache, the network is neither built nor traced, and Flax is not imported.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import jax

from jaxsz.inference.trace_cache import is_keeping, kept
from jaxsz.models.spec import NetworkSpec

if TYPE_CHECKING:
    from jaxsz.inference.hoisting import Prepare
    from jaxsz.models.architecture import Architecture, Weights


def architecture_of(spec: NetworkSpec) -> Architecture:
    """`Architecture(spec)`, or while traces are kept a stand-in that builds it only if it must."""
    return cast("Architecture", _Outline(spec)) if is_keeping() else _build(spec)


class _Outline:
    """Stands in for an `Architecture`, with its integer attributes and weight shapes cached.

    Reading any other attribute builds the real one.
    """

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec
        numbers, shapes = json.loads(kept(("outline", spec), self._serialised))
        vars(self).update(numbers)
        self.shapes = {name: jax.ShapeDtypeStruct(*each) for name, each in shapes.items()}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    @cached_property
    def _whole(self) -> Architecture:
        return _build(self.spec)

    def _serialised(self) -> bytes:
        numbers = {name: x for name, x in vars(self._whole).items() if isinstance(x, int)}
        shapes = {name: (x.shape, x.dtype.name) for name, x in self._whole.shapes.items()}
        return json.dumps([numbers, shapes]).encode()


def _build(spec: NetworkSpec) -> Architecture:
    from jaxsz.models.architecture import Architecture

    return Architecture(spec)


def network_program(
    function: Callable[..., Any],
    architecture: Architecture,
    precision: str,
    weights: Weights,
    *inputs: Any,
) -> tuple[Prepare, Any]:
    """`hoist` of `function(architecture, weights, *inputs)`, through the cache of traces.

    `function` is known by its name, so it must be one at the top level of a module of the package.
    """

    @cache
    def traced() -> tuple[Prepare, Any]:
        from jaxsz.inference.hoisting import hoist
        from jaxsz.kernels.products import products_in

        with products_in(precision):
            return hoist(partial(function, architecture), weights, *inputs)

    if not is_keeping():
        return traced()
    shapes = jax.tree.map(lambda array: (array.shape, str(array.dtype)), (weights, inputs))
    description = function.__module__, function.__qualname__, architecture.spec, precision, shapes
    content = kept(description, lambda: _serialised(*traced(), weights, inputs))
    # Even the first command runs the stored form, so that the next finds that form compiled.
    return _restored(content) if content else traced()


def _serialised(prepare: Prepare, run: Any, weights: Weights, inputs: tuple[Any, ...]) -> bytes:
    """Both programs as bytes. Empty if JAX cannot export them, as with a callback into Python."""
    sources: list[int | None] = []

    def derive(leaves: list[jax.Array]) -> list[jax.Array]:
        """The derived arrays alone, since an exported function would copy unchanged weights."""
        prepared = prepare(jax.tree.unflatten(jax.tree.structure(weights), leaves))
        numbers = {id(leaf): number for number, leaf in enumerate(leaves)}
        sources[:] = [numbers.get(id(array)) for array in prepared]
        return [array for array in prepared if id(array) not in numbers]

    outline = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), weights)
    try:
        first = jax.export.export(jax.jit(derive))(jax.tree.leaves(outline)).serialize()
        second = jax.export.export(run)(jax.eval_shape(prepare, outline), *inputs).serialize()
    except (ValueError, NotImplementedError):
        return b""
    return json.dumps([sources, len(first)]).encode() + b"\n" + first + second


def _restored(content: bytes) -> tuple[Prepare, Any]:
    heading, _, programs = content.partition(b"\n")
    sources, middle = json.loads(heading)
    derive, run = (
        jax.jit(jax.export.deserialize(bytearray(part)).call)
        for part in (programs[:middle], programs[middle:])
    )

    def prepare(weights: Weights) -> list[jax.Array]:
        leaves = jax.tree.leaves(weights)
        derived = iter(derive(leaves) if None in sources else ())
        return [next(derived) if number is None else leaves[number] for number in sources]

    return prepare, run
