"""Scaled dot-product attention under `bfloat16`, which cuDNN fuses into one kernel where it can."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsz.kernels import products
from jaxsz.kernels.hardware import platform, with_forms

Heads = Float[Array, "batch steps heads size"]
Mask = Bool[Array, "#batch #heads #queries #keys"] | None
Gains = Float[Array, "#batch #heads queries keys"] | None

_LARGEST_HEAD = 128
_OLDEST_CARD = 8  # Ampere.


def _fused_if_possible(query: Heads, key: Heads, value: Heads, mask: Mask, gains: Gains) -> Heads:
    (batch, queries, heads, size), keys = query.shape, key.shape[1]
    fits = size % 8 == 0 and size <= _LARGEST_HEAD and queries % 2 == keys % 2 == 0
    if gains is not None or not (fits and products.stores_bfloat16() and _has_cudnn()):
        return _by_products(query, key, value, mask, gains)
    if mask is not None:
        mask = jnp.broadcast_to(mask, (batch, heads if mask.shape[1] > 1 else 1, queries, keys))
    return _fused(*(x.astype(jnp.bfloat16) for x in (query, key, value)), mask).astype(query.dtype)


@with_forms(gpu=_fused_if_possible)
def attend(query: Heads, key: Heads, value: Heads, mask: Mask, gains: Gains) -> Heads:
    """The mean of the values, weighted by the softmax of the scores of the keys that `mask` allows.

    `gains` multiply the weights, as dropout does. The products follow `products.matmul`.
    """
    return _by_products(query, key, value, mask, gains)


def _by_products(query: Heads, key: Heads, value: Heads, mask: Mask, gains: Gains) -> Heads:
    query, key, value = (x.swapaxes(1, 2) for x in (query, key, value))
    scores = products.matmul(query * query.shape[-1] ** -0.5, key.mT)
    if mask is not None:
        scores = jnp.where(mask, scores, jnp.finfo(scores.dtype).min)
    weights = jax.nn.softmax(scores)
    return products.matmul(weights if gains is None else weights * gains, value).swapaxes(1, 2)


def _has_cudnn() -> bool:
    """Whether the program is for a card of this machine that has the fused kernel."""
    if platform() != "cuda" or jax.default_backend() != "gpu":
        return False
    return float(jax.local_devices()[0].compute_capability) >= _OLDEST_CARD


def _as_one_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `vmap` join its axis to the batch's.

    JAX's own rules for cuDNN fail for a gradient up to 0.11.0, and for a mask that heads share.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, stacked: list[Any], *arrays: Any) -> tuple[Any, Any]:
        def joined(x: Array, has_axis: bool) -> Array:
            return jax.lax.collapse(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), 0, 2)

        results = mapped(*jax.tree.map(joined, list(arrays), list(stacked)))
        apart = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), results)
        return apart, jax.tree.map(lambda _: True, results)

    return mapped


def _by_cudnn(query: Heads, key: Heads, value: Heads, mask: Mask) -> Heads:
    return jax.nn.dot_product_attention(query, key, value, mask=mask, implementation="cudnn")


def _gradients(query: Heads, key: Heads, value: Heads, mask: Mask, gradient: Heads) -> tuple:
    return jax.vjp(partial(_by_cudnn, mask=mask), query, key, value)[1](gradient)


@jax.custom_vjp
def _fused(query: Heads, key: Heads, value: Heads, mask: Mask) -> Heads:
    return _as_one_batch(_by_cudnn)(query, key, value, mask)


_fused.defvjp(
    lambda *operands: (_fused(*operands), operands),
    lambda operands, gradient: (*_as_one_batch(_gradients)(*operands, gradient), None),
)
