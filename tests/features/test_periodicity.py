import jax
import numpy as np
import pytest
from scipy.signal import lfilter, periodogram

from jaxsz.features.patterns import with_patterns
from jaxsz.features.periodicity import GROUPS, LEVEL_BANDS_HZ, measure

NOISE = 20 * np.random.default_rng(0).normal(size=(48, 6, 512)).astype(np.float32)
TIME_S = np.arange(512) / 128
measured = jax.jit(lambda windows: measure(windows, windows.any(-1), 128))


def group(windows, name):
    """The mean over windows and leads."""
    return np.mean(measured(windows)[1], (0, 1))[
        np.repeat(list(GROUPS), [*GROUPS.values()]) == name
    ]


def test_the_level_is_the_mean_log_power_of_scipys_periodogram():
    hz, power = periodogram(NOISE, 128, "hann", scaling="spectrum")
    bands = [power[..., (low <= hz) & (hz < high)].mean(-1) for low, high in LEVEL_BANDS_HZ]
    # SciPy doubles for the negative frequencies, and divides by the taper's mean squared.
    np.testing.assert_allclose(measured(NOISE)[0], np.log(np.divide(bands, 8)).mean(0), atol=1e-3)


def test_gain_polarity_and_offset_change_no_feature():
    np.testing.assert_allclose(measured(300 - NOISE / 7)[1], measured(NOISE)[1], atol=2e-3)


def test_a_rhythm_counts_as_shared_in_its_own_band_and_a_filter_does_not():
    theta = group(NOISE + 20 * np.sin(2 * np.pi * 5 * TIME_S), "shared")
    assert theta[1] > 1 > 0.1 > abs(theta[3])
    assert np.abs(group(lfilter([1], [1, -0.8], NOISE), "shared")).max() < 0.1


def test_spikes_repeat_at_their_period():
    spikes = 150 * np.exp(-(((TIME_S % 0.375 - 0.1) / 0.015) ** 2))
    repeats = group(NOISE + spikes, "repeats")
    assert repeats[2] > 3 * max(*repeats[:2], group(NOISE, "repeats")[2])


@pytest.mark.parametrize("value", [0, 1e30])
def test_features_stay_finite(value):
    assert all(np.isfinite(each).all() for each in measured(value * NOISE))


def test_patterns_follow_the_gain_and_the_class_and_spare_absent_leads():
    windows = NOISE * (np.arange(6) > 0)[:, None]
    add = jax.jit(
        lambda x, ictal: with_patterns(x, np.ones(48, bool) & ictal, jax.random.key(0), 0.5, 128)
    )
    calm, ictal = add(windows, False), add(windows, True)
    np.testing.assert_allclose(add(4 * windows, False), 4 * calm, atol=0.01)
    assert not calm[:, 0].any()
    hz, power = periodogram(np.stack([calm, ictal]) - windows, 128)
    alpha = power[..., (hz >= 8) & (hz < 14)].sum((1, 2, 3))
    assert alpha[0] > 2 * alpha[1] > 0
