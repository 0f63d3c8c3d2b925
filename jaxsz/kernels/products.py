"""The products and convolutions that layers are made of, by hardware and by precision."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import unknown
from jaxsz.kernels.hardware import tuned_for_cpu, with_cpu_form
from jaxsz.kernels.precision import PRECISIONS

_FEWEST_ROWS = 8
"""For fewer rows XLA:CPU has no bfloat16 kernel, and converts the weights back at every call."""
_ON_ACCELERATORS = {"float32": "highest", "bfloat16": "BF16_BF16_F32"}
_precision = jax.make_user_context(None)
_users_setting = jax.make_user_context(None)
"""JAX's matmul precision as it was outside the outermost `products_in`."""


@contextlib.contextmanager
def products_in(precision: str) -> Iterator[None]:
    """Sets the precision of the matrix products and convolutions that are traced under it.

    Weights, activations and everything between the products stay in float32. Blocks may nest.
    Take gradients inside the block: some layers trace their own rules when they are differentiated.

    Args:
        precision: `float32` is true float32 on any hardware. `default` follows JAX's own setting,
            and without one is TF32 on recent GPUs and bfloat16 on TPUs. `bfloat16` rounds the
            operands; on CPU only `matmul` does.
    """
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    users = _users_setting.value if _precision.value else jax.default_matmul_precision.value
    # XLA:CPU multiplies in float32 by default, and has no use for the accelerators' settings.
    own = None if tuned_for_cpu() else _ON_ACCELERATORS.get(precision)
    with (
        _precision(precision),
        _users_setting(users),
        jax.default_matmul_precision(users if precision == "default" else own),
    ):
        yield


def in_bfloat16() -> bool:
    """Whether the enclosing `products_in` block asks for bfloat16."""
    return _precision.value == "bfloat16"


def matmul(x: Array, weights: Array) -> Array:
    """`x @ weights` in the precision of `products_in`, on CPU too. 2-D weights suit any batch."""
    if weights.ndim == 2 and x.ndim != 2:
        return matmul(x.reshape(-1, x.shape[-1]), weights).reshape(*x.shape[:-1], -1)
    if in_bfloat16() and tuned_for_cpu() and x.shape[-2] >= _FEWEST_ROWS:
        x, weights = x.astype(jnp.bfloat16), weights.astype(jnp.bfloat16)
    return product(x, weights)


def linear_product(x: Array, kernel: Array, *_: object, **__: object) -> Array:
    """`matmul` as the `dot_general` of an `nnx.Linear`."""
    return matmul(x, kernel)


@jax.custom_vjp
def _product_in_layout(a: Array, b: Array) -> Array:
    """`a @ b`, with gradients in the layout of their operands.

    JAX's own rule computes the gradient of `b` transposed, and XLA:CPU then copies it value by
    value.
    """
    return jnp.matmul(a, b, preferred_element_type=jnp.float32)


def _product_backwards(operands: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    a, b = operands
    gradient = gradient.astype(a.dtype)
    contract = partial(jnp.einsum, preferred_element_type=jnp.float32)
    of_a = contract("...mn,...kn->...mk", gradient, b)
    if 2 * a.size < gradient.size:
        # XLA:CPU's fastest kernel takes no transposed left operand, so a small one is copied.
        of_b = _product_in_layout(jax.lax.optimization_barrier(a.mT), gradient)
    else:
        of_b = contract("...mk,...mn->...kn", a, gradient)
    return of_a.astype(a.dtype), of_b.astype(b.dtype)


_product_in_layout.defvjp(lambda a, b: (_product_in_layout(a, b), (a, b)), _product_backwards)


@with_cpu_form(_product_in_layout)
def product(a: Float[Array, "*batch m k"], b: Float[Array, "*batch k n"]) -> Array:
    """`a @ b` in float32."""
    return jnp.matmul(a, b, preferred_element_type=jnp.float32)


def xla_convolution(x: Array, kernel: Array, *arguments: Any, **options: Any) -> Array:
    """`lax.conv_general_dilated`, following `products_in` to bfloat16 on accelerators too."""
    if not in_bfloat16() or tuned_for_cpu() or options.get("precision") is not None:
        return jax.lax.conv_general_dilated(x, kernel, *arguments, **options)
    dtype = options.pop("preferred_element_type", None) or x.dtype
    with jax.default_matmul_precision(None):
        y = jax.lax.conv_general_dilated(
            x.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16), *arguments, **options
        )
    return y.astype(dtype)


def route_convolutions(network: nnx.Module) -> None:
    """Makes each stock `nnx.Conv` in a network call `xla_convolution`."""
    for _, layer in nnx.iter_graph(network):
        if (
            isinstance(layer, nnx.Conv)
            and layer.conv_general_dilated is jax.lax.conv_general_dilated
        ):
            layer.conv_general_dilated = xla_convolution
