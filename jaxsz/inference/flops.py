"""Counting a function's arithmetic. XLA's own estimate counts the body of a loop only once."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params


def count_flops(function: Callable[..., Any], *arguments: Any) -> int:
    """Operations in the matrix products and convolutions of one call; a multiply-add is two."""
    return _count(jax.make_jaxpr(function)(*arguments).jaxpr)


def largest_array_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """The size of the largest array that one call computes, before XLA fuses any away."""
    return _largest(jax.make_jaxpr(function)(*arguments).jaxpr)


def _largest(jaxpr: Jaxpr) -> int:
    sizes = [0]
    for equation in jaxpr.eqns:
        arrays: list[Any] = [variable.aval for variable in equation.outvars]
        sizes += [array.size * array.dtype.itemsize for array in arrays]
        sizes += map(_largest, jaxprs_in_params(equation.params))
    return max(sizes)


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
