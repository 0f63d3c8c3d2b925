import tracemalloc

import numpy as np
import pyedflib
import pytest
from scipy.signal import resample_poly

from jaxsz import InputError, read_eeg
from jaxsz.signals import eeg
from jaxsz.signals.eeg import LeadReader
from jaxsz.signals.mne_raw import samples_of
from jaxsz.signals.pipeline import LeadPipeline
from tests.edf_files import noise, write_edf

LABELS = ["Fp1", "F7", "T3"]


def test_blocks_and_ranges_have_the_values_of_the_whole(tmp_path, monkeypatch):
    path = write_edf(tmp_path / "a.edf", noise(19, 5 * 256))
    whole = read_eeg(path, "banana18", 200).signal
    monkeypatch.setattr(eeg, "BLOCK_VALUES", 10_000)
    reader = LeadReader(path, "banana18", 200)
    blocks = list(reader.blocks())
    assert (len(blocks), reader.samples, reader.duration_s) == (3, 1000, 5)
    np.testing.assert_array_equal(np.concatenate(blocks, axis=1), whole)
    for start, stop in [(0, 1), (3, 3), (7, 913), (999, 1000)]:
        np.testing.assert_array_equal(reader.read(start, stop), whole[:, start:stop])
    with pytest.raises(InputError, match="not within its 1000"):
        reader.read(990, 1001)


def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(eeg, "BLOCK_VALUES", 20_000)
    peaks = []
    for seconds in (100, 1000):
        path = write_edf(tmp_path / "a.edf", noise(3, seconds * 256), LABELS)
        tracemalloc.start()
        assert (
            sum(block.shape[1] for block in LeadReader(path, None, 200).blocks()) == seconds * 200
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_one_lead_of_a_wide_array_does_not_load_all_of_it():
    wide = np.ma.asarray(np.broadcast_to(noise(1, 50_000), (500, 50_000)))
    reader = LeadReader(samples_of(wide, ["Cz", *map(str, range(100, 599))], 256), "CZ")
    tracemalloc.start()
    found = reader.read(0, 50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found[0], wide[0])
    assert peak < wide.nbytes / 10


def test_channels_of_different_rates(tmp_path):
    fast, slow, counter = noise(1, 1024, 1)[0], noise(1, 512, 2)[0], np.arange(4)
    path = write_edf(tmp_path / "a.edf", [fast, counter, slow], ["Fp1", "IBI", "F7"], seconds=4)
    found = read_eeg(path, "FP1-F7,FP1")
    assert found.rate_hz == 256
    expected = [fast - resample_poly(slow, 2, 1, padtype="edge"), fast]
    np.testing.assert_allclose(found.signal, expected, atol=1e-4)
    assert read_eeg(path, "F7").rate_hz == 128


def test_a_resampled_gap_widens_only_by_the_filter(tmp_path):
    options = {"onsets_s": [0, 1, 5, 6], "reserved": "EDF+D"}
    found = read_eeg(write_edf(tmp_path / "a.edf", noise(3, 1024), LABELS, **options), None, 200)
    missing = np.flatnonzero(np.isnan(found.signal).any(axis=0))
    np.testing.assert_array_equal(missing, np.arange(390, 1010))
    assert found.warnings == ("Nothing was recorded for 3 s, in 1 gap(s).",)


@pytest.mark.parametrize("rate_hz", [200, 256])
def test_flat_leads_are_named_whatever_their_level(tmp_path, rate_hz, capsys):
    signal = noise(3, 1024) + 3000
    signal[1], signal[2] = 0, 3000
    found = read_eeg(write_edf(tmp_path / "a.edf", signal, LABELS), None, rate_hz)
    assert found.warnings == ("Flat for 100% of the time: F7, T3.",)
    assert "a.edf: Flat for" in capsys.readouterr().err


@pytest.mark.parametrize("unit", ["mV", "V", "nV"])
def test_a_wrong_unit_gets_a_warning(tmp_path, unit):
    (warning,) = read_eeg(write_edf(tmp_path / "a.edf", noise(3, 512), LABELS, unit=unit)).warnings
    assert "Implausible amplitude" in warning
    assert "all leads" in warning


def test_a_signal_far_too_large_for_eeg_is_not_given_to_a_model(tmp_path):
    reader = LeadReader(write_edf(tmp_path / "a.edf", noise(3, 512), LABELS, unit="mV"))
    with pytest.raises(InputError, match="Correct its unit"):
        list(reader.blocks())


def test_a_trend_is_not_resampled_to_pass_for_eeg(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(2, 80), ["C3-P3", "Pulse"], rate_hz=8)
    for opened in (
        lambda: LeadReader(path, "C3-P3", 200),
        lambda: LeadPipeline(["Cz"], 8, "CZ", 200),
    ):
        with pytest.raises(InputError, match="sampled at 8 Hz"):
            opened()
    assert read_eeg(path).rate_hz == 8
    assert read_eeg(path, ["Pulse"], 200).signal.shape == (1, 2000)


def test_leads_against_different_references_get_a_warning(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(2, 256), ["C3-A1", "C4-A2"])
    assert "different references: A1, A2" in read_eeg(path, "C3,C4").warnings[0]


def test_a_file_without_electrode_names_gives_its_channels(tmp_path):
    signal = noise(3, 256)
    found = read_eeg(write_edf(tmp_path / "a.edf", signal, ["left", "-", "right"]))
    assert found.leads == ("LEFT", "RIGHT")
    np.testing.assert_array_equal(found.signal, signal[[0, 2]])


def test_numbered_contacts_are_read_by_label_and_never_as_scalp_pairs(tmp_path):
    signal, units = noise(4, 256), ["uV", "uV", "uV", "Boolean"]
    path = write_edf(
        tmp_path / "a.bdf", signal, ["C3", "C4", "C32", "Status"], bdf=True, unit=units
    )
    np.testing.assert_array_equal(read_eeg(path).signal, signal[:3])
    with pytest.raises(InputError, match="No label names a 10-20 electrode"):
        read_eeg(path, "C3-C4")


def test_a_montage_that_the_file_cannot_supply(tmp_path):
    with pytest.raises(InputError, match=r"a\.edf: .* T3-T5, .* Use the montage FP1-F7,F7-T3$"):
        LeadReader(write_edf(tmp_path / "a.edf", noise(3, 256), LABELS), "banana18", 200)


@pytest.mark.parametrize(
    ("name", "lead", "labels"),
    [
        ("sub-chb01_ses-01_*run-01", "T3-T5", ["T7-P7"]),
        ("sub-chb12_ses-01_*run-10", "T3-T5", ["T7-CS2", "P7-CS2"]),
        ("sub-chb12_ses-01_*run-12", "P3-O1", ["P3", "01"]),
    ],
)
def test_every_kind_of_chbmit_file_supplies_the_double_banana(shared, name, lead, labels):
    (path,) = (shared / "data").rglob(f"{name}_eeg.edf")
    with pyedflib.EdfReader(str(path)) as file:
        first, *second = (file.readSignal(file.getSignalLabels().index(each)) for each in labels)
    found = read_eeg(path, "banana18")
    np.testing.assert_allclose(
        found.signal[found.leads.index(lead)], first - sum(second), atol=1e-3
    )
    assert found.warnings == ()
