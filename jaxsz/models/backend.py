"""The products and convolutions that layers are made of, by hardware and by precision."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsz.hardware import tuned_for_cpu

_FEWEST_ROWS = 8
"""With fewer, XLA:CPU has no bfloat16 kernel, and converts the weights back at every call."""
_precision = jax.make_user_context("float32")


@contextlib.contextmanager
def products_in(precision: str) -> Iterator[None]:
    """While tracing under `bfloat16`, matrix products and convolutions round their inputs to it.

    Weights, activations and everything between the products stay in float32. XLA:CPU ignores
    JAX's setting, so there only `matmul` rounds.
    """
    preset = "BF16_BF16_F32" if precision == "bfloat16" and not tuned_for_cpu() else None
    with _precision(precision), jax.default_matmul_precision(preset):
        yield


def in_bfloat16() -> bool:
    """Whether `products_in` asks for it."""
    return _precision.value == "bfloat16"


def matmul(x: Array, weights: Array) -> Array:
    """`product`, following `products_in` on CPU too. One matrix of weights serves any batch."""
    if weights.ndim == 2 and x.ndim != 2:
        return matmul(x.reshape(-1, x.shape[-1]), weights).reshape(*x.shape[:-1], -1)
    if in_bfloat16() and tuned_for_cpu() and x.shape[-2] >= _FEWEST_ROWS:
        x, weights = x.astype(jnp.bfloat16), weights.astype(jnp.bfloat16)
    return product(x, weights)


@jax.custom_vjp
def product(a: Float[Array, "*batch m k"], b: Float[Array, "*batch k n"]) -> Array:
    """`a @ b` in float32, with gradients that come out in the layout of their operands.

    JAX's own rule computes that of `b` transposed, and XLA:CPU then copies it value by value.
    """
    return jnp.matmul(a, b, preferred_element_type=jnp.float32)


def _product_backwards(operands: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    a, b = operands
    gradient = gradient.astype(a.dtype)
    contract = partial(jnp.einsum, preferred_element_type=jnp.float32)
    of_a = contract("...mn,...kn->...mk", gradient, b)
    if tuned_for_cpu() and 2 * a.size < gradient.size:
        # XLA:CPU's fastest kernel takes no transposed left operand, so a small one is copied.
        of_b = product(jax.lax.optimization_barrier(a.mT), gradient)
    else:
        of_b = contract("...mk,...mn->...kn", a, gradient)
    return of_a.astype(a.dtype), of_b.astype(b.dtype)


product.defvjp(lambda a, b: (product(a, b), (a, b)), _product_backwards)


def xla_convolution(x: Array, kernel: Array, *arguments: Any, **options: Any) -> Array:
    """`lax.conv_general_dilated`, which by itself would ignore `products_in`."""
    dtype = jnp.bfloat16 if in_bfloat16() and not tuned_for_cpu() else x.dtype
    with products_in("float32"):
        y = jax.lax.conv_general_dilated(
            x.astype(dtype), kernel.astype(dtype), *arguments, **options
        )
    return y.astype(x.dtype)
