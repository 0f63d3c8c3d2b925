"""Counting arithmetic and memory. XLA's own estimate counts the body of a loop only once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxsz.kernels.backend import Work
from jaxsz.models.architecture import Architecture

_WINDOWS = 32


def count_flops(function: Callable[..., Any], *arguments: Any) -> int:
    """Operations in the matrix products and convolutions of one call; a multiply-add is two."""
    return _count(jax.make_jaxpr(function)(*arguments).jaxpr)


def work_of(architecture: Architecture) -> Work:
    """A network's work for each window of a batch, before XLA fuses any array away."""
    windows = jax.ShapeDtypeStruct((_WINDOWS, *architecture.input_shape), np.float32)
    forward = jax.make_jaxpr(lambda weights, x: architecture.bind(weights)(x)[0])
    jaxpr = forward(architecture.shapes, windows).jaxpr
    sizes = np.array(_array_bytes(jaxpr)) / _WINDOWS
    return Work(_count(jaxpr) / _WINDOWS, sizes.max(), sizes.sum(), 4 * windows.size // _WINDOWS)


def _array_bytes(jaxpr: Jaxpr) -> list[int]:
    sizes = []
    for equation in jaxpr.eqns:
        arrays: list[Any] = [variable.aval for variable in equation.outvars]
        sizes += [array.size * array.dtype.itemsize for array in arrays]
        for inner in jaxprs_in_params(equation.params):
            sizes += _array_bytes(inner)
    return sizes


def _count(jaxpr: Jaxpr) -> int:
    total, used = 0, set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if used.isdisjoint(map(id, equation.outvars)):  # XLA drops it.
            continue
        used.update(map(id, equation.invars))
        name, parameters = equation.primitive.name, equation.params
        shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        if name == "dot_general":
            (contracted, _), _ = parameters["dimension_numbers"]
            total += 2 * math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in contracted)
        elif name == "conv_general_dilated":
            outputs = shapes[1][parameters["dimension_numbers"].rhs_spec[0]]
            total += 2 * math.prod(shapes[-1]) * math.prod(shapes[1]) // outputs
        elif name == "cond":  # Only one branch runs. A dense block takes each about as often.
            total += sum(map(_count, jaxprs_in_params(parameters))) // len(parameters["branches"])
        else:
            repeats = parameters["length"] if name == "scan" else 1
            total += repeats * sum(map(_count, jaxprs_in_params(parameters)))
    return total
