"""Networks and features compute on a GPU what they do on the CPU."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxsz import features
from jaxsz.check import FAMILIES
from jaxsz.configuration.loading import load_config
from jaxsz.features.amplitudes import log_amplitudes
from jaxsz.features.filters import band_pass_and_notch
from jaxsz.kernels.hardware import targeting
from jaxsz.training import device_check

pytestmark = pytest.mark.gpu

FEATURES = {
    "stft": features.log_stft,
    "bands": features.log_bands,
    "lfcc": features.log_lfcc,
    "spectrogram": features.log_spectrogram,
    "sinc": lambda x: features.sinc_magnitudes(x, *features.initial_bands()),
    "fft_magnitudes": partial(features.fft_magnitudes, rate_hz=200, f_max_hz=48),
    "fft_correlations": partial(features.fft_correlations, rate_hz=200, f_max_hz=48),
    "saliency": lambda x: features.as_image(features.saliency_maps(x, 200, 48), 32),
    "amplitudes": partial(log_amplitudes, rate_hz=200),
    "filter": partial(band_pass_and_notch, rate_hz=200, band_hz=(0.5, 70), notches_hz=(50,)),
}


@pytest.mark.parametrize("source", FAMILIES)
def test_a_familys_outputs_and_gradients(source, small_corpus):
    settings = {**FAMILIES[source], "data.root": str(small_corpus), "cv.folds": 2}
    stage, fits = device_check.last_stage(load_config(source, settings))
    output_error, gradient_error = device_check.compare_with_cpu(stage, fits)
    assert output_error <= device_check.OUTPUT_TOLERANCE
    assert gradient_error <= device_check.GRADIENT_TOLERANCE


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature(name):
    """The bound is tight enough to fail a product in TF32, whose error is about 3e-4."""
    windows = 30 * np.random.default_rng(0).standard_normal((5, 18, 400), np.float32)
    found = jax.jit(FEATURES[name])(windows)
    with targeting("cpu"):
        expected = jax.jit(FEATURES[name])(jax.device_put(windows, jax.devices("cpu")[0]))
    assert found.devices() == {jax.devices()[0]}
    assert np.linalg.norm(np.asarray(found) - np.asarray(expected)) < 1e-4 * np.linalg.norm(
        expected
    )
