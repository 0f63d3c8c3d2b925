"""What `jaxsz.features` offers to a user who calls it directly."""

import inspect

import numpy as np
import pytest

from jaxsz import InputError, features

BANDS = features.initial_bands()


@pytest.mark.parametrize("name", features.__all__)
def test_every_argument_is_documented(name):
    function = getattr(features, name)
    assert [
        x for x in inspect.signature(function).parameters if f"{x}: " not in function.__doc__
    ] == []


@pytest.mark.parametrize(
    ("name", "shape", "others", "message"),
    [
        ("log_stft", (3, 250), (), r"\(batch, leads, samples\), not \(3, 250\).*windows\[None\]"),
        ("fft_magnitudes", (250,), (250, 24), r"\(\.\.\., leads, samples\)"),
        ("fft_magnitudes", (1, 0, 250), (250, 24), "1 or more leads"),
        ("fft_magnitudes", (1, 2, 250), (0, 24), "rate_hz must be above 0"),
        ("fft_correlations", (1, 2, 3, 250), (250, 24), r"not \(1, 2, 3, 250\)"),
        ("saliency_maps", (3, 250), (250, 24), "batch, leads, samples"),
        ("as_image", (1, 2, 3, 24), (32,), "1 or 3 planes"),
        ("as_image", (1, 3, 3, 24), (0,), "`size` must be 1 or more"),
        ("log_spectrogram", (), (), r"\(\.\.\., samples\)"),
        ("log_bands", (3, 0), (), "1 or more samples"),
        ("log_lfcc", (3, 0), (), "1 or more samples"),
        ("sinc_magnitudes", (3, 80), BANDS, "81 or more samples"),
        ("sinc_filters", (3,), BANDS[1:], "has 3 bands, but `width_hz` has 7"),
    ],
)
def test_a_wrong_shape_is_explained(name, shape, others, message):
    with pytest.raises(InputError, match=message):
        getattr(features, name)(np.zeros(shape, np.float32), *others)


@pytest.mark.parametrize(
    ("signal", "message"), [([1.0, 2.0], "a list"), (np.ones(9) * 1j, "complex")]
)
def test_what_is_no_real_array_is_refused(signal, message):
    with pytest.raises(InputError, match=message):
        features.log_bands(signal)


def test_integers_do_not_overflow():
    windows = np.random.default_rng(0).integers(-30000, 30000, (1, 2, 64), np.int16)
    expected = np.log10(np.abs(np.fft.rfft(windows)))[..., 1:9]
    np.testing.assert_allclose(features.fft_magnitudes(windows, 64, 8), expected, atol=1e-4)
