"""Stretches that were recorded apart, with no note to say so."""

import numpy as np
import pytest

from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_eeg, read_header
from tests.edf_files import STEP_UV, noise, write_edf


@pytest.mark.parametrize(("unit", "joins_s"), [("Boolean", (3, 5.5)), ("uV", ())])
def test_a_pause_in_biosemis_status_channel_is_a_join(tmp_path, unit, joins_s):
    status = np.full(8 * 256, 1 << 20) + np.arange(8 * 256) % 255
    for start, stop in [(0, 256), (768, 769), (1408, 1700)]:
        status[start:stop] |= 1 << 16
    signal = [noise(1, 8 * 256)[0], status * STEP_UV]
    path = write_edf(tmp_path / "a.bdf", signal, ["Fp1", "Status"], bdf=True, unit=["uV", unit])
    assert read_header(path).joins_s == joins_s
    lost = np.isnan(read_eeg(path, ["Fp1"]).signal[0])
    assert (np.flatnonzero(lost) / 256).tolist() == list(joins_s)


@pytest.mark.parametrize("ending", ["fif", "fif.gz"])
def test_fif_files_that_were_joined_byte_by_byte_are_refused(tmp_path, ending):
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(noise(1, 500) / 1e6, mne.create_info(["Fp1"], 100, "eeg"), verbose=False)
    raw.save(one := tmp_path / f"one_raw.{ending}", verbose=False)
    assert read_header(one).duration_s == 5
    (two := tmp_path / f"two_raw.{ending}").write_bytes(2 * one.read_bytes())
    with pytest.raises(InputError, match="several FIF files"):
        read_header(two)
