import itertools

import jax
import numpy as np
import pytest
from scipy import signal, stats

from jaxsz.errors import InputError
from jaxsz.features.fft import fft_correlations, fft_magnitudes


def noise(*shape):
    return np.random.default_rng(0).normal(0, 30, shape).astype(np.float32)


def plain_method_2(window, rate_hz, f_max_hz):
    window = window.astype(float)
    window[~window.any(1), -1] += 1e-5
    bins = f_max_hz * window.shape[1] // rate_hz
    magnitudes = np.log10(np.abs(np.fft.rfft(window))[:, 1 : bins + 1])
    parts = []
    for rows in (signal.resample(window, rate_hz, axis=1), magnitudes):
        matrix = np.corrcoef(stats.zscore(rows))
        parts += [matrix[np.triu_indices(len(rows), 1)], np.abs(np.linalg.eigvalsh(matrix))]
    return np.concatenate([*parts, magnitudes.ravel()])


@pytest.mark.parametrize(("window_s", "f_max_hz"), [(1, 24), (2, 48)])
def test_both_methods_match_the_authors_code(shared, window_s, f_max_hz):
    reference = np.load(shared / "reference" / "features.npz")
    windows = reference["roy_input_500"][None, :, : 250 * window_s]
    for method, function in enumerate([fft_magnitudes, fft_correlations], 1):
        expected = reference[f"roy_method{method}_w{window_s}_f{f_max_hz}"]
        np.testing.assert_allclose(function(windows, 250, f_max_hz)[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("leads", "samples", "rate_hz"),
    [pytest.param(20, 4000, 250, marks=pytest.mark.slow), (3, 250, 125)],
)
def test_method_2_matches_scipy_with_a_silent_lead(leads, samples, rate_hz):
    windows = noise(3, leads, samples)
    windows[1, 1] = 0
    expected = [plain_method_2(window, rate_hz, 48) for window in windows]
    np.testing.assert_allclose(fft_correlations(windows, rate_hz, 48), expected, atol=1e-3)


def test_method_1_has_the_bins_of_the_whole_grid():
    for window_s, f_max_hz in itertools.product([1, 2, 4, 8, 16], [12, 24, 48, 64, 96]):
        windows = jax.ShapeDtypeStruct((1, 20, 250 * window_s), np.float32)
        assert fft_magnitudes.eval_shape(windows, 250, f_max_hz).shape[2] == f_max_hz * window_s


def test_flat_leads_and_windows_stay_finite():
    windows = noise(3, 3, 250)
    windows[0, 1], windows[1], windows[2] = 7.3, 0, -11.1
    magnitudes = np.asarray(fft_magnitudes(windows, 125, 48))
    np.testing.assert_allclose(magnitudes[0, 1], magnitudes[0, [0, 2]].min() - 1, atol=1e-5)
    np.testing.assert_allclose(magnitudes[1:], -10, atol=1e-5)
    assert np.isfinite(fft_correlations(windows, 125, 48)).all()


@pytest.mark.parametrize("f_max_hz", [0.5, 126])
def test_a_limit_outside_the_spectrum_is_refused(f_max_hz):
    with pytest.raises(InputError, match="from 1 to 125"):
        fft_magnitudes(noise(1, 2, 250), 250, f_max_hz)
