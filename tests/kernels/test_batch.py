"""A divided batch against the whole one. `vmap` with a named axis stands in for the devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxsz.kernels import batch
from jaxsz.kernels.hardware import targeting
from jaxsz.models.detectors.tdnn import LeadwiseBatchNorm
from jaxsz.models.layers import BatchNorm, batch_norm, dropout

DIVISIONS = [batch.Division("data", *each) for each in ((6, 3), (7, 3), (2, 4))]
KEY = jax.random.key(3)


def in_parts(function, x, division):
    """Pads `x` with values that would show, and stacks the function's results for the parts."""
    padding = np.full((division.each * division.parts - len(x), *x.shape[1:]), 1e3, x.dtype)
    parts = np.concatenate([x, padding]).reshape(division.parts, -1, *x.shape[1:])
    with batch.divided(division):
        return jax.jit(jax.vmap(lambda part: function(part), axis_name="data"))(parts)


@pytest.mark.parametrize("division", DIVISIONS)
def test_draws_are_those_of_the_whole_batch(division):
    def draws(part):
        shape = (3, len(part), 5)
        kept = dropout(jnp.ones(shape), 0.5, nnx.Rngs(KEY), batch_axis=1)
        return batch.uniform(KEY, shape, 1, -1, 1), batch.normal(KEY, shape, 1), kept

    shape = (3, division.size, 5)
    wanted = (
        jax.random.uniform(KEY, shape, minval=-1, maxval=1),
        jax.random.normal(KEY, shape),
        dropout(jnp.ones(shape), 0.5, nnx.Rngs(KEY)),
    )
    for parts, whole in zip(in_parts(draws, np.zeros(shape[1]), division), wanted, strict=True):
        np.testing.assert_allclose(np.concatenate(parts, 1)[:, : shape[1]], whole, atol=1e-6)


@pytest.mark.parametrize("division", DIVISIONS[1:])
@pytest.mark.parametrize(("kind", "axes"), [(BatchNorm, (0, 1, 2)), (LeadwiseBatchNorm, (0, 2))])
def test_batch_norm_and_its_gradient_leave_padding_out(division, kind, axes):
    x = np.random.default_rng(0).normal(size=(division.size, 2, 3, 4)).astype(np.float32)

    def loss(part):
        y = batch_norm(4, kind)(part, nnx.Rngs(0))
        return batch.without_padding(jnp.sin(y)).sum()

    def plain(x):
        mean, variance = x.mean(axes, keepdims=True), x.var(axes, keepdims=True)
        return jnp.sin((x - mean) / jnp.sqrt(variance + 1e-5)).sum()

    values, gradients = in_parts(jax.value_and_grad(loss), x, division)
    value, gradient = jax.value_and_grad(plain)(x)
    np.testing.assert_allclose(values.sum(), value, atol=1e-4)
    np.testing.assert_allclose(np.concatenate(gradients)[: len(x)], gradient, atol=1e-4)
    assert not np.concatenate(gradients)[len(x) :].any()


@pytest.mark.parametrize("division", [batch.Division("data", 500, 1), *DIVISIONS[1:]])
def test_moments_in_one_pass_keep_a_variance_that_is_small_beside_the_mean(division):
    x = np.random.default_rng(0).normal(size=(division.size, 40, 3)) * [1, 1e-2, 0]
    x = (x + np.array([1e4, -300, 7e3])).astype(np.float32)
    with targeting("cuda"):
        mean, variance = (each[0] for each in in_parts(batch.moments, x, division))
    np.testing.assert_allclose(mean, x.mean((0, 1), float), rtol=1e-6)
    np.testing.assert_allclose(variance, x.var((0, 1), float), rtol=1e-2, atol=1e-6)
