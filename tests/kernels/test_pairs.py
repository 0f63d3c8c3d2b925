"""Each tuned form against its plain one, and on a divided batch against the whole one."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.kernels import batch
from jaxsz.kernels.convolution_1d import Geometry
from jaxsz.kernels.dense_block import Layer, by_layer
from jaxsz.kernels.hardware import pairs, targeting
from jaxsz.kernels.hashing import drop
from jaxsz.kernels.normalisation import Affine
from jaxsz.kernels.pooling import max_pool

PAIRS = pairs()
IMAGES = (5, 6, 8, 3)
OFFSETS = (3, 5, 7)
DENSE_WEIGHTS = (2, 15), (15, 4), (3, 2, 4), (3, 3, 3, 4, 2)


def given(*constants):
    return lambda form, *arrays: form(*arrays, *constants)


def dense_block(activation, training):
    def call(form, x, affine, squeeze, inner_affine, kernel):
        layers = Layer(
            offset=jnp.array(OFFSETS),
            affine=by_layer(affine, 1, OFFSETS, 9).swapaxes(0, 1),
            squeeze=by_layer(squeeze, 0, OFFSETS, 9),
            inner_moments=jnp.full((3, 2, 4), 2.0),
            inner_affine=inner_affine,
            kernel=kernel,
            new_moments=jnp.full((3, 2, 2), 9.0),
        )
        keys = jax.random.split(jax.random.key(0), 3) if training else None
        y, (inner, new) = form(x, layers, keys, 0.25, activation)
        return y + inner.mean() + new.mean()

    return call


def recurrence(form, x, *weights):
    def cell(gates, memory):
        a, b, c, d = jnp.split(jnp.tanh(gates / 4), 4, axis=-1)
        return a * memory + b, c * memory + d

    return jnp.moveaxis(form(cell, jnp.moveaxis(x, 0, 2), *weights), 2, 0)


def normalised(geometry):
    def call(form, x, kernel, affine):
        def then(y):
            return drop(jnp.tanh(y), 0.25, jax.random.key(0))

        y, mean, variance = form(x + 2, kernel, Affine(*affine), geometry, 1e-5, then)
        return y + (mean + jnp.log(variance))[None, None]

    return call


def eigenvalues(form, x):
    unit = x / jnp.linalg.norm(x, axis=-1, keepdims=True)
    return form(unit @ unit.mT)


# By pair: how to call a form, the shape of a batch, and the shapes of the weights.
CASES = {
    "chunks.over_windows": [(lambda form, x: form(partial(jnp.cumsum, axis=1), x), (128, 3))],
    "convlstm.recur": [
        (recurrence, (5, 3, 12, 3), (5, 3, 8), (5, 2, 8), (8,)),
        (recurrence, (8, 3, 18, 3), (5, 3, 8), (5, 2, 8), (8,)),  # Tiles of 7.
        (recurrence, (8, 2, 12, 3), (5, 3, 8), (5, 2, 8), (8,)),  # One tile of 8.
    ],
    "convolution_1d.convolve": [
        (given(Geometry(21, 2, 10)), (40, 50, 64), (21, 64, 128)),  # By Fourier.
        (given(Geometry(21, 2, 10)), (5, 50, 1), (21, 1, 4)),  # By bands.
        (given(Geometry(9, 1, 4)), (5, 3, 2), (9, 2, 4)),  # By patches.
    ],
    "convolution_1d.convolve_depthwise": [(given(Geometry(3, 2, 1, 2)), (5, 11, 4), (3, 1, 4))],
    "convolution_2d.convolve": [(given(2), IMAGES, (3, 3, 3, 4))],
    "convolution_2d.convolve_unpadded": [(given(), IMAGES, (3, 2, 3, 4))],
    "convolution_2d.smooth": [(given(np.array([0.1, 0.2, 0.3, 0.15, 0.25])), (5, 2, 9))],
    "dense_block.grow": [
        (dense_block(jax.nn.gelu, training=True), IMAGES, *DENSE_WEIGHTS),
        (dense_block(jax.nn.relu, training=True), IMAGES, *DENSE_WEIGHTS),
        (dense_block(jax.nn.sigmoid, training=False), IMAGES, *DENSE_WEIGHTS),
    ],
    "eigenvalues.eigenvalues": [(eigenvalues, (5, 4, 9))],
    "hardware.unfused": [(lambda form, x: form(jnp.sin, x), (5, 3))],
    "normalisation.convolve_and_normalise": [
        (normalised(Geometry(21, 4, 10)), (5, 48, 1), (21, 1, 3), (2, 3)),  # Folded.
        (normalised(Geometry(21, 4, 10)), (5, 50, 1), (21, 1, 3), (2, 3)),  # Ends within a block.
        (normalised(Geometry(3, 2, 1)), (5, 9, 2), (3, 2, 3), (2, 3)),
    ],
    "pooling.average_pool": [(given(), (5, 7, 8, 2))],
    "pooling.max_pool": [(given(), (5, 7, 8, 2))],
    "pooling.mix_and_halve": [(given(), IMAGES, (3, 2))],
    "pooling_1d.max_of_runs": [(given(), (5, 4, 3))],
    "pooling_1d.mean_of_maps": [(given(), (5, 2, 7, 3))],
    "products.product": [(given(), (5, 2), (2, 9)), (given(), (5, 9), (9, 2))],
    "spectra.dft_bins": [(lambda form, x: jnp.stack(form(x, slice(1, 4)), 1), (5, 8))],
    "spectra.frame_levels": [(given(4 * np.hanning(8)), (5, 2, 16))],
}
FIRST = [pytest.param(name, cases[0], id=name) for name, cases in CASES.items()]
FURTHER = [
    pytest.param(name, case, id=f"{name}-{number}")
    for name, cases in CASES.items()
    for number, case in enumerate(cases[1:], 2)
]
FORMS = {"plain": "cuda", "tuned": "cpu"}


def slow(cases):
    return [pytest.param(*case.values, id=case.id, marks=pytest.mark.slow) for case in cases]


def results(name, form, case, parts=1):
    """The output, and the gradients of the batch and the weights. `vmap` stands in for devices."""
    call, *shapes = case
    rng = np.random.default_rng(0)
    x, *weights = (rng.standard_normal(shape, np.float32) for shape in shapes)
    division = batch.Division("data", len(x), parts)

    def loss(x, weights):
        y = call(getattr(PAIRS[name], form), x, *weights)
        mixture = np.cos(np.arange(math.prod(y.shape[1:]))).reshape(y.shape[1:])
        return batch.without_padding(jnp.logaddexp(y, 0) * mixture[None]).sum(), y

    def run(x, weights):
        (of_x, of_weights), y = jax.grad(loss, (0, 1), has_aux=True)(x, weights)
        return y, of_x, of_weights

    jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    with targeting(FORMS[form]), batch.divided(division):
        if parts == 1:
            return jax.tree.leaves(jit(run)(x, weights))
        padding = 10 * rng.standard_normal((division.each * parts - len(x), *x.shape[1:]), x.dtype)
        shares = np.concatenate([x, padding]).reshape(parts, -1, *x.shape[1:])
        y, of_x, of_weights = jit(jax.vmap(run, (0, None), axis_name="data"))(shares, weights)
    y, of_x = np.concatenate(y), np.concatenate(of_x)
    assert not of_x[len(x) :].any()
    return [y[: len(x)], of_x[: len(x)], *(np.sum(np.asarray(each), 0) for each in of_weights)]


def assert_same(found, expected):
    for ours, plain in zip(found, expected, strict=True):
        assert np.isfinite(plain).all() and np.any(plain)
        np.testing.assert_allclose(ours, plain, rtol=0, atol=3e-5 * np.abs(plain).max())


def test_every_pair_has_a_case():
    assert set(CASES) == set(PAIRS)


@pytest.mark.parametrize(("name", "case"), FIRST + slow(FURTHER))
def test_both_forms_have_the_same_values_and_gradients(name, case):
    assert_same(results(name, "tuned", case), results(name, "plain", case))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "case"), FIRST + FURTHER)
def test_both_forms_give_the_whole_batchs_results_when_it_is_divided_and_padded(name, case):
    whole = results(name, "plain", case)
    for form in FORMS:
        assert_same(results(name, form, case, parts=3), whole)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu", "onnx"])
def test_only_a_cpu_gets_the_tuned_form(platform):
    with targeting(platform):
        traced = str(jax.make_jaxpr(max_pool)(np.zeros(IMAGES, np.float32)))
    assert ("reduce_window" in traced) == (platform != "cpu")
