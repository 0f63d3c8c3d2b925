"""The convolution of a stock `nnx.Conv` in a user's model, without grouped convolutions.

XLA's gradients of those are many times slower than its plain ones, on CPUs and on GPUs.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsz.kernels.folds import Convolution, fold_by_fold
from jaxsz.kernels.hardware import tuned_for_cpu, with_forms
from jaxsz.kernels.products import xla_convolution

Padding = str | Sequence[tuple[int, int]]

_MOST_TAPS = 64
"""Larger grouped kernels are left to XLA, because each tap is an operation of its own to
compile."""


def _tuned(
    x: Array, kernel: Array, strides: Sequence[int], padding: Padding, **options: Any
) -> Array:
    is_grouped = options["feature_group_count"] > 1 and set(options["lhs_dilation"]) == {1}
    if is_grouped and math.prod(kernel.shape[:-2]) <= _MOST_TAPS:
        return by_taps(x, kernel, strides, padding, options["rhs_dilation"])

    def plain(x: Array, kernel: Array) -> Array:
        return xla_convolution(x, kernel, strides, padding, **options)

    # A GPU's `xla_convolution` keeps the folds apart by itself.
    return (fold_by_fold(plain) if tuned_for_cpu() else plain)(x, kernel)


@with_forms(cpu=_tuned, gpu=_tuned)
def convolve(
    x: Float[Array, "batch *space channels"],
    kernel: Float[Array, "*taps inputs outputs"],
    strides: Sequence[int],
    padding: Padding,
    **options: Any,
) -> Float[Array, "batch ... outputs"]:
    """`lax.conv_general_dilated` with the channels last, as `nnx.Conv` calls it."""
    return xla_convolution(x, kernel, strides, padding, **options)


def _apart(convolution: Convolution, x: Array, kernel: Array) -> Array:
    return fold_by_fold(convolution)(x, kernel)


@with_forms(gpu=_apart)
def convolve_with(convolution: Convolution, x: Array, kernel: Array) -> Array:
    """`convolution(x, kernel)`, for a layer that calls XLA itself, as `nnx.ConvTranspose` does."""
    return convolution(x, kernel)


def by_taps(
    x: Array, kernel: Array, strides: Sequence[int], padding: Padding, dilation: Sequence[int]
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
        starts = [
            at * gap if size else 0 for at, gap, size in zip(tap, dilation, room, strict=True)
        ]
        ends = [start + length for start, length in zip(starts, room, strict=True)]
        part = jax.lax.slice(x, (0, *starts, 0), (len(x), *ends, x.shape[-1]), (1, *strides, 1))
        if inputs == 1:
            return jnp.repeat(part, outputs // groups, axis=-1) * kernel[tap][0]
        by_group = part.reshape(*part.shape[:-1], groups, inputs)
        weights = kernel[tap].reshape(inputs, groups, -1)
        return jnp.einsum("...gi,igo->...go", by_group, weights).reshape(*part.shape[:-1], outputs)

    return functools.reduce(jnp.add, map(term, itertools.product(*map(range, taps))))
