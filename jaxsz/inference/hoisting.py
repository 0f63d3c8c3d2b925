"""Splitting off the work that depends on the weights alone, so that inference does it once.

Layers can then be written the same way for training and inference. Transformed kernels, the gains
of batch norms and copies in bfloat16 are all found here, without any layer's help.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxsz.console import warn

Prepare = Callable[[Any], list[jax.Array]]


def hoist(function: Callable[..., Any], weights: Any, *inputs: Any) -> tuple[Prepare, Any]:
    """`prepare` and a jitted `run`, for arguments of these shapes.

    `run(prepare(weights), *inputs)` equals `function(weights, *inputs)`. The function is traced
    now, so the precision and the platform that are in force now hold for every later call.

    A function with side effects stays whole, since their order matters. So does one that cannot be
    split, with a warning: `jax.extend` is public, but may change with any release of JAX.
    """
    traced, outline = jax.make_jaxpr(function, return_shape=True)(weights, *inputs)
    try:
        if not traced.effects:
            return _split(traced, jax.tree.structure(outline), weights, inputs)
    except Exception as error:
        warn(
            "The work on the weights alone is repeated in every call, which is slower. It could "
            f"not be split off with JAX {jax.__version__} ({type(error).__name__}: {error})."
        )
    return _whole(function, weights, inputs)


def _whole(
    function: Callable[..., Any], weights: Any, inputs: tuple[Any, ...]
) -> tuple[Prepare, Any]:
    """The plain program, through JAX's stable interface alone."""
    traced, constants = jax.closure_convert(function, weights, *inputs)
    structure = jax.tree.structure(weights)

    def run(prepared: list[jax.Array], *inputs: Any) -> Any:
        return traced(jax.tree.unflatten(structure, prepared), *inputs, *constants)

    return jax.tree.leaves, jax.jit(run)


def _split(traced: Any, results: Any, weights: Any, inputs: tuple[Any, ...]) -> tuple[Prepare, Any]:
    count = len(jax.tree.leaves(weights))
    of_weights, of_inputs = traced.jaxpr.invars[:count], traced.jaxpr.invars[count:]

    fixed, varying = set(of_weights), set(of_inputs)
    early, late = [], []
    for equation in traced.jaxpr.eqns:
        reads = _variables(equation.invars)
        if not varying.isdisjoint(reads):
            varying.update(equation.outvars)
        else:
            early.append(equation)
            if not fixed.isdisjoint(reads):
                fixed.update(equation.outvars)

    needed = dict.fromkeys(_variables(traced.jaxpr.outvars))
    for equation in reversed(traced.jaxpr.eqns):
        # Constants are left to the compiler, and a broadcast costs less than reading its result.
        stays = fixed.isdisjoint(equation.outvars) or equation.primitive.name == "broadcast_in_dim"
        if stays and not needed.keys().isdisjoint(equation.outvars):
            late.append(equation)
            for variable in equation.outvars:
                needed.pop(variable, None)
            needed |= dict.fromkeys(_variables(equation.invars))
    given = [variable for variable in of_weights if variable in needed]
    derived = [variable for variable in needed if variable in fixed and variable not in given]

    def part(**fields: Any) -> Callable[..., Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr.replace(**fields), traced.consts))

    derive = jax.jit(part(invars=of_weights, eqns=early, outvars=derived))
    finish = part(invars=[*given, *derived, *of_inputs], eqns=late[::-1])

    def prepare(weights: Any) -> list[jax.Array]:
        arrays = dict(zip(of_weights, jax.tree.leaves(weights), strict=True))
        return [*(arrays[variable] for variable in given), *derive(*arrays.values())]

    @jax.jit
    def run(*arguments: Any) -> Any:
        return jax.tree.unflatten(results, finish(*jax.tree.leaves(arguments)))

    # A fault in either part shows here, while the plain program can still take its place.
    run.eval_shape(jax.eval_shape(prepare, weights), *inputs)
    return prepare, run


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]
