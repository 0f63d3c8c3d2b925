import jax
import numpy as np
import pytest
from scipy import ndimage, signal

from jaxsz.kernels import winograd
from jaxsz.kernels.convolution_2d import convolve, convolve_unpadded
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.pooling import average_pool, max_of_pairs, max_pool

IMAGES = np.random.default_rng(0).random((2, 9, 8, 3), np.float32)


@pytest.mark.parametrize(
    ("size", "outputs", "stride", "platform"),
    [(1, 4, 2, "cpu"), (3, 4, 1, "cpu"), (7, 4, 2, "cpu"), (7, 4, 2, "cuda"), (3, 4, 1, "tpu")],
)
def test_every_form_of_convolution_matches_scipy(size, outputs, stride, platform):
    kernel = np.random.default_rng(1).normal(size=(size, size, 3, outputs)).astype(np.float32)
    with targeting(platform):
        found = np.asarray(jax.jit(lambda x: convolve(x, kernel, stride))(IMAGES))
    for output in range(outputs):
        expected = ndimage.correlate(IMAGES, kernel[None, ..., output], mode="constant")[..., 1]
        np.testing.assert_allclose(found[..., output], expected[:, ::stride, ::stride], atol=1e-5)


@pytest.mark.parametrize(
    "sides", [(9, 8), *(pytest.param(each, marks=pytest.mark.slow) for each in [(1, 2), (4, 7)])]
)
def test_winograd_matches_xla_in_its_values_and_gradients(sides):
    rng = np.random.default_rng(1)
    x = IMAGES[:, : sides[0], : sides[1]]
    kernel = rng.standard_normal((3, 3, 3, 2), np.float32)
    gradient = rng.standard_normal((2, *sides, 2), np.float32)

    @jax.jit
    def both(x):
        with targeting("tpu"):
            y, back = jax.vjp(convolve, jax.numpy.cos(x), kernel)
        operands = jax.numpy.cos, x, kernel
        ours = winograd.convolve(*operands), *winograd.gradients(*operands, gradient)
        return ours, (y, *back(gradient))

    for found, expected in zip(*both(x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_the_max_of_pairs_drops_an_odd_row():
    np.testing.assert_array_equal(
        jax.jit(max_of_pairs)(IMAGES), np.maximum(IMAGES[:, 0:8:2], IMAGES[:, 1::2])
    )


def test_unpadded_convolution_matches_scipy():
    kernel = np.random.default_rng(1).normal(size=(3, 3, 3, 4)).astype(np.float32)
    expected = [
        [signal.correlate(x, kernel[..., o], "valid")[..., 0] for o in range(4)] for x in IMAGES
    ]
    found = jax.jit(convolve_unpadded)(IMAGES, kernel)
    np.testing.assert_allclose(found, np.moveaxis(expected, 1, -1), atol=1e-5)


@pytest.mark.parametrize(
    ("pool", "plain"), [(average_pool, ndimage.uniform_filter), (max_pool, ndimage.maximum_filter)]
)
def test_pools_match_scipy(pool, plain):
    expected = plain(IMAGES, (1, 3, 3, 1), mode="constant")[:, ::2, ::2]
    np.testing.assert_allclose(jax.jit(pool)(IMAGES), expected, atol=1e-6)
