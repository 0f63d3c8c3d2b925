"""Convolutions that stay apart under the `vmap` that stacks folds.

JAX turns a convolution with a stack of kernels into one grouped convolution. Its gradient is many
times slower than those of the separate ones, on CPUs and on GPUs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

Convolution = Callable[[Array, Array], Array]
"""A function of a signal and a kernel that is linear in each."""


def fold_by_fold(convolution: Convolution) -> Convolution:
    """Makes `vmap` call `convolution`, and its gradients, once for each kernel of a stack.

    The result has gradients of the first order, in reverse mode.
    """

    def of_x(x: Array, kernel: Array, gradient: Array) -> Array:
        return jax.linear_transpose(lambda x: convolution(x, kernel), x)(gradient)[0]

    def of_kernel(x: Array, kernel: Array, gradient: Array) -> Array:
        return jax.linear_transpose(lambda kernel: convolution(x, kernel), kernel)(gradient)[0]

    forwards, gradients = _in_turn(convolution), (_in_turn(of_x), _in_turn(of_kernel))
    function = jax.custom_vjp(lambda x, kernel: forwards(x, kernel))
    function.defvjp(
        lambda x, kernel: (function(x, kernel), (x, kernel)),
        lambda operands, gradient: tuple(each(*operands, gradient) for each in gradients),
    )
    # Without `jit`, JAX's rule for `vmap` of a custom gradient fails on a NumPy array.
    return jax.jit(function)


def _in_turn(function: Callable[..., Array]) -> Callable[..., Array]:
    """Gives `function` a `vmap` rule that is unrolled: XLA:CPU's convolutions are slow in loops."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, stacked: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if not stacked[1]:  # One kernel serves this axis, but an outer `vmap` may stack it.
            axes = [0 if has else None for has in stacked]
            return _in_turn(jax.vmap(function, axes))(*arrays), True
        pairs = list(zip(arrays, stacked, strict=True))
        each = [mapped(*(x[n] if has else x for x, has in pairs)) for n in range(size)]
        return jnp.stack(each), True

    return mapped
