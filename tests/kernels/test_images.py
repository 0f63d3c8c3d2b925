import jax
import numpy as np
import pytest
from scipy import ndimage, signal

from jaxsz.kernels.convolution_2d import convolve, convolve_unpadded
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.pooling import average_pool, max_pool

IMAGES = np.random.default_rng(0).random((2, 9, 8, 3), np.float32)


@pytest.mark.parametrize(
    ("size", "outputs", "stride", "platform"),
    [(1, 4, 2, "cpu"), (3, 4, 1, "cpu"), (7, 4, 2, "cpu"), (7, 4, 2, "cuda")],
)
def test_every_form_of_convolution_matches_scipy(size, outputs, stride, platform):
    kernel = np.random.default_rng(1).normal(size=(size, size, 3, outputs)).astype(np.float32)
    with targeting(platform):
        found = np.asarray(jax.jit(lambda x: convolve(x, kernel, stride))(IMAGES))
    for output in range(outputs):
        expected = ndimage.correlate(IMAGES, kernel[None, ..., output], mode="constant")[..., 1]
        np.testing.assert_allclose(found[..., output], expected[:, ::stride, ::stride], atol=1e-5)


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
