import jax
import numpy as np
import pytest
from flax import nnx

from jaxsz.kernels.stock_convolution import convolve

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
