import jax
import numpy as np
import pytest

from jaxsz import InputError
from jaxsz.features.augmentation import Augmentation, augment
from jaxsz.signals.montage import MONTAGES, derive, mirror_matrix

WINDOWS = np.random.default_rng(0).normal(size=(400, 3, 200)).astype(np.float32)
SWAP = np.eye(3)[[1, 0, 2]]


def changed(**settings):
    return np.asarray(augment(WINDOWS, jax.random.key(0), Augmentation(**settings), 200, SWAP))


def test_nothing_changes_by_default():
    np.testing.assert_array_equal(changed(), WINDOWS)


def test_gain_is_one_number_for_a_window_and_spans_its_range():
    decibels = 20 * np.log10(changed(gain_db=6) / WINDOWS).reshape(400, -1)
    assert np.ptp(decibels, axis=1).max() < 1e-3
    np.testing.assert_allclose([decibels.min(), decibels.max()], [-6, 6], atol=0.2)


def test_gain_as_a_factor_is_drawn_evenly():
    factors = (changed(gain=0.2) / WINDOWS).reshape(400, -1)
    assert np.ptp(factors, axis=1).max() < 1e-5
    np.testing.assert_allclose(np.percentile(factors, [0, 50, 100]), [0.8, 1, 1.2], atol=0.02)


def test_tilt_turns_the_spectrum_about_10_hz():
    ratio = np.fft.rfft(changed(tilt_db=5)[:, 0]) / np.fft.rfft(WINDOWS[:, 0])
    low, pivot, high = 20 * np.log10(np.abs(ratio[:, [2, 10, 50]])).T
    np.testing.assert_allclose([pivot, low + high], 0, atol=1e-2)
    assert high.max() == pytest.approx(5 * np.log10(5), abs=0.2)


def test_mirror_and_lead_dropout_take_their_shares():
    mirrored = changed(mirror=0.25)
    swapped = (mirrored == WINDOWS[:, [1, 0, 2]]).all((1, 2))
    assert (swapped | (mirrored == WINDOWS).all((1, 2))).all()
    assert swapped.mean() == pytest.approx(0.25, abs=0.06)
    assert (changed(lead_dropout=0.2) == 0).all(2).mean() == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize("montage", ["tcp20", "banana18", "referential19"])
def test_mirrored_leads_are_the_leads_of_mirrored_electrodes(montage):
    left = ["FP1", "F7", "F3", "T3", "C3", "T5", "P3", "O1"]
    right = ["FP2", "F8", "F4", "T4", "C4", "T6", "P4", "O2"]
    middle, leads = ["FZ", "CZ", "PZ"], MONTAGES[montage]
    plain, swapped = (derive(a + b + middle, leads) for a, b in ((left, right), (right, left)))
    np.testing.assert_array_equal(mirror_matrix(leads) @ plain, swapped)


def test_a_one_sided_montage_cannot_be_mirrored():
    with pytest.raises(InputError, match=r"augment\.mirror"):
        mirror_matrix(("FP1-F7", "F7-T3"))


def test_shuffling_only_reorders_the_leads():
    shuffled = changed(lead_shuffle=0.6)
    np.testing.assert_array_equal(np.sort(shuffled, axis=1), np.sort(WINDOWS, axis=1))
    # One order in six is the original.
    assert (shuffled != WINDOWS).any((1, 2)).mean() == pytest.approx(0.5, abs=0.07)


def test_a_time_shift_moves_all_leads_alike_and_reflects_at_the_ends():
    padded, found = (
        np.pad(WINDOWS, ((0, 0), (0, 0), (20, 20)), "symmetric"),
        changed(time_shift_s=0.1),
    )
    fits = np.array([(padded[..., at : at + 200] == found).all((1, 2)) for at in range(41)])
    assert (fits.sum(0) == 1).all()
    assert fits.any(1).all()


def test_noise_and_hum_have_their_size_and_frequencies():
    assert (changed(noise_uv=5) - WINDOWS).std((1, 2)).max() == pytest.approx(5, rel=0.1)
    spectrum = np.abs(np.fft.rfft(changed(hum_uv=20) - WINDOWS)).max((0, 1)) / 100
    assert np.flatnonzero(spectrum > 0.01).tolist() == [50, 60]
    assert spectrum.max() == pytest.approx(20, rel=0.02)


def test_a_third_of_the_windows_get_an_alpha_rhythm():
    added = changed(alpha_uv=50) - WINDOWS
    added = added[added.any((1, 2))]
    assert len(added) / 400 == pytest.approx(1 / 3, abs=0.06)
    assert set(np.abs(np.fft.rfft(added)).sum(1).argmax(1)) <= set(range(8, 14))
    assert 50 < np.abs(added).max() <= 75


def test_an_absent_lead_stays_absent():
    windows, settings = WINDOWS * [[1], [1], [0]], Augmentation(6, 3, 0, 0, 0, 0.1, 5, 20, 50)
    found = augment(windows, jax.random.key(0), settings, 200, None)
    assert found.any(axis=(0, 2)).tolist() == [True, True, False]
