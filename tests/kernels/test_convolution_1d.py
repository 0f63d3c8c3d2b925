import jax
import numpy as np
import pytest

from jaxsz.kernels import convolution_1d as convolution
from jaxsz.kernels.convolution_1d import Geometry
from jaxsz.kernels.products import products_in


def correlate(x, kernel, geometry):
    width, stride, padding, dilation = geometry
    x = np.pad(x.astype(float), ((0, 0), (padding, padding), (0, 0)))
    patches = np.lib.stride_tricks.sliding_window_view(x, dilation * (width - 1) + 1, axis=1)
    return np.einsum("rtiw,wio->rto", patches[:, ::stride, :, ::dilation], kernel)


def random(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def run(form, x, kernel, geometry):
    return jax.jit(lambda x, kernel: form(x, kernel, geometry))(x, kernel)


@pytest.mark.parametrize(
    ("steps", "geometry"),
    [
        (50, Geometry(21, 2, 10)),
        (25, Geometry(9, 2, 4)),
        (13, Geometry(9, 1, 4)),
        (3, Geometry(21, 2, 10)),
        (1, Geometry(9, 1, 4)),
        (71, Geometry(51, 4, 0)),
        (21, Geometry(8, 2, 3)),
        (9, Geometry(2, 2, 0)),
        (37, Geometry(51, 10, 25)),
    ],
)
@pytest.mark.parametrize(("form", "inputs"), [("by_fourier", 3), ("by_bands", 1)])
def test_fourier_and_banded_forms(steps, geometry, form, inputs):
    x, kernel = random(2, steps, inputs), random(geometry.width, inputs, 4)
    actual = run(getattr(convolution, form), x, kernel, geometry)
    assert actual.shape[1] == geometry.length(steps)
    np.testing.assert_allclose(actual, correlate(x, kernel, geometry), atol=5e-5)


@pytest.mark.parametrize("geometry", [Geometry(5, 4, 4, 2), Geometry(9, 1, 1), Geometry(1, 2, 0)])
def test_other_forms(geometry):
    x, kernel = random(2, 23, 3), random(geometry.width, 3, 4)
    for form in (convolution.by_patches, convolution.convolve):
        expected = correlate(x, kernel, geometry)
        np.testing.assert_allclose(run(form, x, kernel, geometry), expected, atol=1e-5)
    one = x[..., :1], kernel[:, :1], geometry
    np.testing.assert_allclose(run(convolution.by_bands, *one), correlate(*one), atol=1e-5)
    taps = random(geometry.width, 1, 3)
    actual = run(convolution.convolve_depthwise, x, taps, geometry)
    np.testing.assert_allclose(actual, correlate(x, taps * np.eye(3), geometry), atol=1e-5)


@pytest.mark.parametrize(("steps", "outputs"), [(13, 256), (50, 4)])
def test_spectra_in_bfloat16_are_rounded_and_near(steps, outputs):
    """The first has its outputs in narrow parts, and the second a rounded transform."""
    x, kernel, geometry = random(8, steps, 3), random(9, 3, outputs), Geometry(9, 1, 4)

    def value_and_gradients(precision):
        def function(x, kernel):
            y, backwards = jax.vjp(lambda *xs: convolution.by_fourier(*xs, geometry), x, kernel)
            return y, *backwards(random(*y.shape))

        with products_in(precision):
            return jax.jit(function)(x, kernel)

    _, *gradients = value_and_gradients("float32")
    expected = correlate(x, kernel, geometry), *gradients
    for near, exact in zip(value_and_gradients("bfloat16"), expected, strict=True):
        assert 1e-4 < np.std(near - exact) / np.std(exact) < 1e-2
