"""Each tuned form against its plain one: alone, on a divided batch, and for stacked folds."""

import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.kernels import batch
from jaxsz.kernels.convolution_1d import Geometry
from jaxsz.kernels.dense_block import Weights
from jaxsz.kernels.hardware import in_plain_form, pairs, targeting
from jaxsz.kernels.hashing import drop
from jaxsz.kernels.normalisation import Affine
from jaxsz.kernels.pooling import average_pool, max_pool
from jaxsz.kernels.spectra import dft_bins

PAIRS = {"cpu": pairs("cpu"), "gpu": pairs("gpu")}
PLATFORMS = {"plain": "tpu", "cpu": "cpu", "gpu": "cuda"}
IMAGES = (5, 6, 8, 3)
DENSE_WEIGHTS = (2, 15), (15, 4), (3, 2, 4), (3, 3, 3, 4, 2), (2, 9)


def given(*constants):
    return lambda form, *arrays: form(*arrays, *constants)


def dropout(x, key):
    return drop(x, 0.25, key)


def block_of(inputs, depth, growth, affine, squeeze, inner_affine, kernel, exit_affine):
    """A block of this size, cut from the weights of one with 3 inputs and 3 layers of 2."""
    reads = sum(range(inputs, inputs + depth * growth, growth))
    return Weights(
        moments=jnp.full((2, inputs), 0.5),
        affine=affine[:, :reads],
        squeeze=squeeze[:reads],
        inner_moments=jnp.full((depth, 2, 4), 2.0),
        inner_affine=inner_affine[:depth],
        kernel=kernel[:depth, ..., :growth],
        new_moments=jnp.full((depth, 2, growth), 9.0),
        exit_affine=exit_affine[:, : inputs + depth * growth],
    )


def with_moments(y, found):
    return y + sum(each.mean() for each in found)


def dense_block(activation, training):
    def call(form, x, *weights):
        keys = jax.random.split(jax.random.key(0), 3) if training else None
        return with_moments(*form(x, block_of(3, 3, 2, *weights), keys, dropout, activation))

    return call


def dense_blocks(form, x, *weights):
    """The first two are alike for one layer, and the third is narrower."""
    sizes = (3, 1, 2), (3, 2, 2), (2, 2, 1)
    blocks = [block_of(*size, *(w * (1 + n) for w in weights)) for n, size in enumerate(sizes)]
    keys = [jax.random.split(jax.random.key(n), size[1]) for n, size in enumerate(sizes)]
    grown = form([x, jnp.sin(x), x[..., :2]], blocks, keys, dropout, jax.nn.gelu)
    return jnp.concatenate([with_moments(*each) for each in grown], axis=-1)


def dense_norm(form, x, affine):
    y, moments = form(x + 2, affine, None, True)
    return y + moments.sum(0)


def batch_norm(form, x, affine):
    y, mean, variance = form(x + 2, Affine(*affine), 1e-5)
    return y + mean + jnp.log(variance)


def moments(form, x):
    mean, variance = form(x + 2)
    return batch.without_padding(x * variance + mean)


def attention(form, x, kernel):
    """Only a card has the fused kernel, for which test_attention.py has a stand-in."""
    return form(x, x @ kernel, jnp.sin(x), np.tri(6, dtype=bool)[None, None], None)


def scanned(form, x, kernel):
    def step(state, now):
        return (state := jnp.tanh(state @ kernel + now)), state

    last, outputs = form(step, jnp.zeros_like(x[:, 0]), x.swapaxes(0, 1))
    return outputs.swapaxes(0, 1) + last[:, None]


def transposed(form, x, kernel):
    return form(partial(jax.lax.conv_transpose, strides=(2,), padding="SAME"), x, kernel)


def stock(groups):
    options = {"lhs_dilation": (1,), "rhs_dilation": (2,), "feature_group_count": groups}
    layout = "NWC", "WIO", "NWC"
    return lambda form, x, k: form(x, k, (2,), "SAME", dimension_numbers=layout, **options)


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
    "attention.attend": [(attention, (5, 6, 2, 8), (8, 8))],
    "batch.moments": [(moments, IMAGES), (moments, (5, 3))],
    "chunks.over_windows": [(lambda form, x: form(partial(jnp.cumsum, axis=1), x), (128, 3))],
    "convlstm.five_taps": [
        (lambda form, x, k: form(x.swapaxes(0, 1), k).swapaxes(0, 1), (5, 9, 3), (5, 3, 4))
    ],
    "convlstm.recur": [
        (recurrence, (5, 3, 12, 3), (5, 3, 8), (5, 2, 8), (8,)),
        (recurrence, (8, 3, 18, 3), (5, 3, 8), (5, 2, 8), (8,)),  # Tiles of 7.
        (recurrence, (8, 2, 12, 3), (5, 3, 8), (5, 2, 8), (8,)),  # One tile of 8.
    ],
    "convolution_1d.convolve": [
        (given(Geometry(21, 2, 10)), (5, 50, 1), (21, 1, 4)),  # By bands.
        (given(Geometry(21, 2, 10)), (40, 50, 64), (21, 64, 128)),  # By Fourier.
        (given(Geometry(9, 1, 4)), (5, 3, 2), (9, 2, 4)),  # By patches.
        (given(Geometry(1, 2, 0)), (5, 7, 2), (1, 2, 4)),
    ],
    "convolution_1d.convolve_depthwise": [(given(Geometry(3, 2, 1, 2)), (5, 11, 4), (3, 1, 4))],
    "convolution_2d.convolve": [(given(2), IMAGES, (3, 3, 3, 4)), (given(2), IMAGES, (1, 1, 3, 4))],
    "convolution_2d.convolve_unpadded": [(given(), IMAGES, (3, 2, 3, 4))],
    "convolution_2d.smooth": [(given(np.array([0.1, 0.2, 0.3, 0.15, 0.25])), (5, 2, 9))],
    "dense_block.batch_norm": [(dense_norm, IMAGES, (2, 3))],
    "dense_block.grow": [
        (dense_block(jax.nn.gelu, training=True), IMAGES, *DENSE_WEIGHTS),
        (dense_block(jax.nn.relu, training=True), IMAGES, *DENSE_WEIGHTS),
        (dense_block(jax.nn.sigmoid, training=False), IMAGES, *DENSE_WEIGHTS),
    ],
    "dense_block.grow_together": [(dense_blocks, IMAGES, *DENSE_WEIGHTS)],
    "eigenvalues.eigenvalues": [(eigenvalues, (5, 4, 9))],
    "hardware.unfused": [(lambda form, x: form(jnp.sin, x), (5, 3))],
    "normalisation.batch_normalise": [(batch_norm, IMAGES, (2, 3)), (batch_norm, (5, 3), (2, 3))],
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
    "products.xla_convolution": [(stock(1), (5, 9, 4), (3, 4, 2))],
    "recurrence.scan": [(scanned, (5, 4, 3), (3, 3)), (scanned, (5, 30, 3), (3, 3))],
    "spectra.dft_bins": [(lambda form, x: jnp.stack(form(x, slice(1, 4)), 1), (5, 8))],
    "spectra.frame_levels": [(given(4 * np.hanning(8)), (5, 2, 16))],
    "stock_convolution.convolve": [
        (stock(1), (5, 9, 4), (3, 4, 2)),
        (stock(2), (5, 9, 4), (3, 2, 6)),
    ],
    "stock_convolution.convolve_with": [(transposed, (5, 4, 3), (3, 3, 2))],
}
SLOW_FORMS = {("gpu", "dense_block.grow"), *((h, "dense_block.grow_together") for h in PAIRS)}


def every_case(*hardware):
    return [
        pytest.param(
            *(form, name, case),
            id=f"{form}-{name}-{number}",
            marks=[pytest.mark.slow] if number or (form, name) in SLOW_FORMS else [],
        )
        for form in hardware
        for name in PAIRS[form]
        for number, case in enumerate(CASES[name])
    ]


def differentiated(name, form, case):
    """A function that gives the output and all gradients, and its arguments."""
    call, *shapes = case
    rng = np.random.default_rng(0)
    x, *weights = (rng.standard_normal(shape, np.float32) for shape in shapes)
    plain = (PAIRS["cpu"] | PAIRS["gpu"])[name].plain

    def loss(x, weights):
        y = call(plain if form == "plain" else PAIRS[form][name].tuned, x, *weights)
        mixture = np.cos(np.arange(math.prod(y.shape[1:]))).reshape(y.shape[1:])
        return batch.without_padding(jnp.logaddexp(y, 0) * mixture[None]).sum(), y

    def run(x, weights):
        (of_x, of_weights), y = jax.grad(loss, (0, 1), has_aux=True)(x, weights)
        return y, of_x, *of_weights

    return run, x, weights


jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def results(name, form, case, parts=1):
    """The output, and the gradients of the batch and the weights. `vmap` stands in for devices."""
    run, x, weights = differentiated(name, form, case)
    division = batch.Division("data", len(x), parts)
    with targeting(PLATFORMS[form]), batch.divided(division):
        if parts == 1:
            return jit(run)(x, weights)
        lacking = division.each * parts - len(x)
        padding = 10 * np.random.default_rng(1).standard_normal((lacking, *x.shape[1:]), x.dtype)
        shares = np.concatenate([x, padding]).reshape(parts, -1, *x.shape[1:])
        y, of_x, *of_weights = jit(jax.vmap(run, (0, None), axis_name="data"))(shares, weights)
    y, of_x = np.concatenate(y), np.concatenate(of_x)
    assert not of_x[len(x) :].any()
    return [y[: len(x)], of_x[: len(x)], *(np.sum(np.asarray(each), 0) for each in of_weights)]


def assert_same(found, expected):
    for ours, plain in zip(found, expected, strict=True):
        assert np.isfinite(plain).all() and np.any(plain)
        np.testing.assert_allclose(ours, plain, rtol=0, atol=3e-5 * np.abs(plain).max())


def test_every_pair_has_a_case():
    assert set(CASES) == {*PAIRS["cpu"], *PAIRS["gpu"]}


@pytest.mark.parametrize(("form", "name", "case"), every_case("cpu", "gpu"))
def test_both_forms_have_the_same_values_and_gradients(form, name, case):
    assert_same(results(name, form, case), results(name, "plain", case))


@pytest.mark.slow
@pytest.mark.parametrize(("form", "name", "case"), every_case("cpu", "gpu"))
def test_both_forms_give_the_whole_batchs_results_when_it_is_divided_and_padded(form, name, case):
    whole = results(name, "plain", case)
    for each in ("plain", form):
        assert_same(results(name, each, case, parts=3), whole)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "name", "case"), every_case("gpu"))
def test_stacked_folds_get_their_own_results_without_a_grouped_convolution(form, name, case):
    run, *first = differentiated(name, form, case)
    folds = first, jax.tree.map(lambda x: np.flip(x) / 2, first)
    stack = jax.tree.map(lambda *arrays: np.stack(arrays), *folds)
    with targeting("cuda"):
        lowered = jit(jax.vmap(run)).lower(*stack)
    assert set(re.findall(r"_group_count = (\d+)", lowered.as_text())) <= {"1"}
    found, plain = lowered.compile()(*stack), jit(differentiated(name, "plain", case)[0])
    with targeting("tpu"):
        for index, fold in enumerate(folds):
            assert_same([each[index] for each in found], plain(*fold))


@pytest.mark.parametrize(
    ("platform", "tuned"),
    [("cpu", [True, True]), ("tpu", [False, False]), ("onnx", [False, False])]
    + [(gpu, [True, False]) for gpu in ("cuda", "rocm", "gpu")],
)
def test_each_platform_gets_its_own_form_or_else_the_plain_one(platform, tuned):
    with targeting(platform):
        both = jax.make_jaxpr(lambda x: (max_pool(x), dft_bins(x, slice(1, 2))))
        traced = str(both(np.zeros(IMAGES, np.float32)))
    assert ["reduce_window" not in traced, "fft" in traced] == tuned


def test_one_operation_can_be_kept_plain_even_in_a_function_that_was_traced_before():
    pools = jax.jit(lambda x: (max_pool(x), average_pool(x)))
    x = np.zeros(IMAGES, np.float32)
    assert "reduce_window" not in str(jax.make_jaxpr(pools)(x))
    with in_plain_form("pooling.max_pool"):
        traced = str(jax.make_jaxpr(pools)(x))
    assert "reduce_window_max" in traced and "reduce_window_sum" not in traced
