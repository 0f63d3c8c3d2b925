from functools import partial

import jax
import numpy as np
import pytest
from flax import nnx

from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.stock_convolution import convolve
from jaxsz.models.stock_layers import adapt_layers

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("taps", "groups", "options"),
    [
        ((3,), 1, {"strides": 2}),
        ((4,), 4, {"strides": 2, "kernel_dilation": 2}),
        pytest.param((5, 1), 4, {"padding": "VALID"}, marks=SLOW),
        pytest.param((2, 3), 2, {"padding": "CIRCULAR", "strides": (1, 2)}, marks=SLOW),
        pytest.param((3,), 2, {"padding": "CAUSAL"}, marks=SLOW),
        pytest.param((3,), 2, {"padding": 1, "input_dilation": 2}, marks=SLOW),
        pytest.param((65,), 4, {}, marks=SLOW),
    ],
)
def test_a_stack_of_kernels_has_the_outputs_and_gradients_of_xla(taps, groups, options):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, 3, *(5, 11)[-len(taps) :], 4), np.float32)
    kernels = rng.standard_normal((2, *taps, 4 // groups, 8), np.float32)

    def answer(function):
        def loss(kernel, x):
            layer = nnx.Conv(
                *(4, 8, taps),
                feature_group_count=groups,
                kernel_init=lambda *_: kernel,
                conv_general_dilated=function,
                rngs=nnx.Rngs(0),
                **options,
            )
            return jax.numpy.sin(y := layer(x)).sum(), y

        gradient = jax.grad(loss, (0, 1), has_aux=True)

        def stacked(kernels, x):
            return jax.vmap(gradient)(kernels, x), jax.vmap(gradient, (None, 0))(kernels[0], x)

        return jax.tree.leaves(jax.jit(stacked)(kernels, x))

    for found, expected in zip(answer(convolve), answer(jax.lax.conv_general_dilated), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_users_transposed_layer_is_flaxs_and_on_a_gpu_is_not_grouped(platform):
    x = np.random.default_rng(0).standard_normal((3, 5, 4), np.float32)

    def gradients(adapted, key):
        rngs, start = nnx.Rngs(key), nnx.initializers.normal(1)
        layer = nnx.ConvTranspose(4, 2, 3, 2, bias_init=start, rngs=rngs)
        if adapted:
            adapt_layers(layer)
        return jax.tree.leaves(jax.grad(lambda f, x: jax.numpy.sin(f(x)).sum(), (0, 1))(layer, x))

    keys = jax.random.split(jax.random.key(0), 2)
    with targeting(platform):
        ours, flaxs = (jax.jit(jax.vmap(partial(gradients, x))).lower(keys) for x in (True, False))
    assert ("group_count = 2" in ours.as_text()) == (platform == "cpu")
    for found, expected in zip(ours.compile()(keys), flaxs.compile()(keys), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
