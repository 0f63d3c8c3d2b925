"""The convolution of a stock `nnx.Conv` in a user's model.

XLA:CPU's grouped convolutions and their gradients are many times slower than its plain ones, and
under `vmap` every convolution with a stack of kernels becomes a grouped one.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsz.kernels.hardware import tuned_for_cpu
from jaxsz.kernels.products import xla_convolution

_MOST_TAPS = 64
"""Larger grouped kernels are left to XLA, because each tap is an operation of its own to
compile."""


def convolve(
    x: Float[Array, "batch *space channels"],
    kernel: Float[Array, "*taps inputs outputs"],
    strides: Sequence[int],
    padding: str | Sequence[tuple[int, int]],
    **options: Any,
) -> Float[Array, "batch ... outputs"]:
    """`lax.conv_general_dilated` with the channels last, as `nnx.Conv` calls it."""

    def plain(x: Array, kernel: Array) -> Array:
        return xla_convolution(x, kernel, strides, padding, **options)

    if not tuned_for_cpu():
        return plain(x, kernel)
    is_grouped = options["feature_group_count"] > 1 and set(options["lhs_dilation"]) == {1}
    if is_grouped and math.prod(kernel.shape[:-2]) <= _MOST_TAPS:
        return _by_taps(x, kernel, strides, padding, options["rhs_dilation"])
    return _kernel_by_kernel(plain)(x, kernel)


def _by_taps(
    x: Array, kernel: Array, strides: Sequence[int], padding: Any, dilation: Sequence[int]
) -> Array:
    """A grouped convolution as a sum of products with shifted slices."""
    *taps, inputs, outputs = kernel.shape
    groups = x.shape[-1] // inputs
    spans = [(count - 1) * step + 1 for count, step in zip(taps, dilation, strict=True)]
    if isinstance(padding, str):
        padding = jax.lax.padtype_to_pads(x.shape[1:-1], spans, strides, padding)
    x = jax.lax.pad(x, x.dtype.type(0), [(a, b, 0) for a, b in ((0, 0), *padding, (0, 0))])
    room = [max(0, length - span + 1) for length, span in zip(x.shape[1:-1], spans, strict=True)]

    def term(tap: tuple[int, ...]) -> Array:
        axes = zip(tap, dilation, room, strides, strict=True)
        part = x[:, *(slice(at * gap, at * gap + length, step) for at, gap, length, step in axes)]
        if inputs == 1:
            return jnp.repeat(part, outputs // groups, axis=-1) * kernel[tap][0]
        by_group = part.reshape(*part.shape[:-1], groups, inputs)
        weights = kernel[tap].reshape(inputs, groups, -1)
        return jnp.einsum("...gi,igo->...go", by_group, weights).reshape(*part.shape[:-1], outputs)

    return functools.reduce(jnp.add, map(term, itertools.product(*map(range, taps))))


def _kernel_by_kernel(plain: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Wraps `plain` so that `vmap` calls it, and its gradient, once for each kernel of a stack."""

    def backwards(x: Array, kernel: Array, gradient: Array) -> tuple[Array, Array]:
        return jax.vjp(plain, x, kernel)[1](gradient)

    forwards = _in_turn(plain)
    function = jax.custom_vjp(lambda x, kernel: forwards(x, kernel))
    function.defvjp(
        lambda x, kernel: (function(x, kernel), (x, kernel)),
        lambda operands, gradient: _in_turn(backwards)(*operands, gradient),
    )
    return function


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives `function` a `vmap` rule that is unrolled: XLA:CPU's convolutions are slow in loops."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, stacked: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if stacked[1]:
            pairs = list(zip(arrays, stacked, strict=True))
            each = [mapped(*(x[n] if has else x for x, has in pairs)) for n in range(size)]
            result = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
        else:
            result = jax.vmap(function, [0 if has else None for has in stacked])(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return mapped
