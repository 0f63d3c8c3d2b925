"""Attention in bfloat16. XLA's own attention stands in for cuDNN's, which needs a card."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxsz.kernels import attention
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.products import products_in, route_layers
from jaxsz.models.stock_layers import adapt_layers


@pytest.fixture
def fused_batches(monkeypatch):
    """The batch size of each call of cuDNN."""
    by_xla, sizes = jax.nn.dot_product_attention, []

    def stand_in(query, *others, implementation=None, **options):
        if implementation == "cudnn":
            assert query.dtype == jnp.bfloat16
            sizes.append(len(query))
        with jax.default_matmul_precision(None):
            return by_xla(query, *others, **options)

    monkeypatch.setattr(jax.nn, "dot_product_attention", stand_in)
    monkeypatch.setattr(attention, "_has_cudnn", lambda: True)
    jax.clear_caches()
    return sizes


def assert_near(found, expected):
    for near, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert near.dtype == jnp.float32
        assert 1e-4 < np.std(near - exact) / np.std(exact) < 2e-2


@pytest.mark.parametrize("masked", [False, True])
def test_stacked_folds_reach_the_fused_kernel_as_one_batch(fused_batches, masked):
    rng = np.random.default_rng(0)
    heads = rng.standard_normal((3, 2, 5, 6, 2, 8), np.float32)  # Two folds of five windows.
    mask = np.arange(6) < rng.integers(1, 7, (5, 1, 1, 1)) if masked else None

    def results(function):
        def fold(*heads):
            y, back = jax.vjp(function, *heads)
            return y, back(jnp.cos(heads[0]))

        return jax.jit(jax.vmap(fold))(*heads)

    expected = results(lambda *heads: jax.nn.dot_product_attention(*heads, mask=mask))
    with targeting("cuda"), products_in("bfloat16"):
        assert_near(results(lambda *heads: attention.attend(*heads, mask, None)), expected)
    assert fused_batches.count(10) == 2  # Forwards and backwards.


@pytest.mark.parametrize(
    ("steps", "size", "precision", "gains", "fused"),
    [
        (6, 8, "bfloat16", None, True),
        (6, 8, "default", None, False),
        (6, 8, "bfloat16", 0.5, False),
        (7, 8, "bfloat16", None, False),
        (6, 20, "bfloat16", None, False),
        (6, 136, "bfloat16", None, False),
    ],
)
def test_cudnn_gets_only_what_it_can_take(fused_batches, steps, size, precision, gains, fused):
    x = np.zeros((1, steps, 2, size), np.float32)
    with targeting("cuda"), products_in(precision):
        jax.eval_shape(lambda x: attention.attend(x, x, x, None, gains), x)
    assert bool(fused_batches) == fused


@pytest.mark.parametrize("shared", [False, True])
def test_a_stock_layer_in_bfloat16_keeps_flaxs_masks(shared):
    x = np.random.default_rng(0).standard_normal((3, 16, 32), np.float32)

    def output(adapted):
        options = {"dropout_rate": 0.3, "broadcast_dropout": shared, "decode": False}
        layer = nnx.MultiHeadAttention(2, 32, **options, rngs=nnx.Rngs(0))
        if adapted:
            adapt_layers(layer)
            route_layers(layer)
        return layer(x, mask=np.tri(16)[None, None], deterministic=False)

    expected = jax.jit(lambda: output(False))()
    with targeting("cuda"), products_in("bfloat16"):
        assert_near(jax.jit(lambda: output(True))(), expected)
