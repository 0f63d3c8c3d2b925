"""The products and convolutions that layers are made of, by hardware and by precision."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import unknown
from jaxsz.kernels.folds import fold_by_fold
from jaxsz.kernels.hardware import tuned_for_cpu, with_forms
from jaxsz.kernels.precision import PRECISIONS

_FEWEST_ROWS = 8
"""For fewer rows XLA:CPU has no bfloat16 kernel, and converts the weights back at every call."""
_FEWEST_COLUMNS = 16
"""A result with fewer columns, such as the logits, is too small to be worth rounding."""
_ON_ACCELERATORS = {"float32": "highest", "bfloat16": "BF16_BF16_F32"}
_precision = jax.make_user_context(None)
_users_setting = jax.make_user_context(None)
"""JAX's matmul precision as it was outside the outermost `products_in`."""


@contextlib.contextmanager
def products_in(precision: str) -> Iterator[None]:
    """Sets the precision of the matrix products and convolutions that are traced under it.

    Weights, sums and everything between the products are computed in float32. Blocks may nest.
    Take gradients inside the block: some layers trace their own rules when they are differentiated.

    Args:
        precision: `float32` is true float32 on any hardware. `default` follows JAX's own setting,
            and without one is TF32 on recent GPUs and bfloat16 on TPUs. `bfloat16` rounds the
            operands, on a CPU only those of `matmul`. An accelerator also stores the results, and
            so the activations, in bfloat16.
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


def stores_bfloat16() -> bool:
    """Whether activations are stored in bfloat16, as accelerators do under that precision."""
    return in_bfloat16() and not tuned_for_cpu()


def _rounded(
    operation: Callable[..., Array], a: Array, b: Array, *rest: Any, **options: Any
) -> Array:
    """A product or a convolution that reads and writes bfloat16, unless it names a precision.

    The result is widened at once, so that the layers after it compute in float32. XLA fuses the
    conversions on both sides into those layers, and only the narrow arrays reach memory.
    """
    if options.get("precision") is not None or not stores_bfloat16():
        return operation(a, b, *rest, **options)
    dtype = options.pop("preferred_element_type", None) or jnp.result_type(a, b)
    options["precision"] = jax.lax.Precision.DEFAULT
    return operation(a.astype(jnp.bfloat16), b.astype(jnp.bfloat16), *rest, **options).astype(dtype)


def matmul(x: Array, weights: Array) -> Array:
    """`x @ weights` in the precision of `products_in`, on CPU too. 2-D weights suit any batch."""
    if weights.ndim == 2 and x.ndim != 2:
        return matmul(x.reshape(-1, x.shape[-1]), weights).reshape(*x.shape[:-1], -1)
    if stores_bfloat16() and weights.shape[-1] >= _FEWEST_COLUMNS:
        return _rounded(jnp.matmul, x, weights, preferred_element_type=jnp.float32)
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


@with_forms(cpu=_product_in_layout)
def product(a: Float[Array, "*batch m k"], b: Float[Array, "*batch k n"]) -> Array:
    """`a @ b` in float32."""
    return jnp.matmul(a, b, preferred_element_type=jnp.float32)


def _ungrouped(x: Array, kernel: Array, *geometry: Any, **options: Any) -> Array:
    setting = jax.default_matmul_precision.value  # Gradients are traced after its block has ended.

    def apart(x: Array, kernel: Array, **options: Any) -> Array:
        def convolution(x: Array, kernel: Array) -> Array:
            with jax.default_matmul_precision(setting):
                return jax.lax.conv_general_dilated(x, kernel, *geometry, **options)

        return fold_by_fold(convolution)(x, kernel)

    return _rounded(apart, x, kernel, **options)


@with_forms(gpu=_ungrouped)
def xla_convolution(x: Array, kernel: Array, *geometry: Any, **options: Any) -> Array:
    """`lax.conv_general_dilated`, following `products_in` to bfloat16 on accelerators too."""
    return _rounded(jax.lax.conv_general_dilated, x, kernel, *geometry, **options)


def _dot_general(x: Array, kernel: Array, *dimensions: Any, **options: Any) -> Array:
    if kernel.shape[-1] < _FEWEST_COLUMNS:
        return jax.lax.dot_general(x, kernel, *dimensions, **options)
    return _rounded(jax.lax.dot_general, x, kernel, *dimensions, **options)


def route_layers(network: nnx.Module) -> None:
    """Makes a network's stock convolutions and linear layers follow `products_in`."""
    for _, layer in nnx.iter_graph(network):
        if isinstance(layer, nnx.Conv):
            if layer.conv_general_dilated is jax.lax.conv_general_dilated:
                layer.conv_general_dilated = xla_convolution
        elif isinstance(layer, nnx.Linear | nnx.LinearGeneral) and layer.dot_general in (
            None,
            jax.lax.dot_general,
        ):
            layer.dot_general = _dot_general
