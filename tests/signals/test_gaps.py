"""Brief gaps are bridged, alike in files, arrays and streams."""

import subprocess
import sys

import numpy as np
import pytest

from jaxsz import read_eeg
from jaxsz.signals import eeg
from jaxsz.signals.dropouts import flat_pieces
from jaxsz.signals.eeg import LeadReader
from jaxsz.signals.mne_raw import samples_of
from jaxsz.signals.pipeline import LeadPipeline
from tests.edf_files import noise, write_edf

CHANNELS, LEADS = ["Fp1", "F7", "T7", "ECG"], ["FP1-F7", "F7-T3"]
LONGEST = 26  # 0.1 s at 256 Hz.


def of_array(signal, leads=LEADS, rate_hz=256):
    return read_eeg(samples_of(signal, CHANNELS, 256), leads, rate_hz).signal


def of_stream(signal, cuts, leads=LEADS, rate_hz=256):
    pipeline = LeadPipeline(CHANNELS, 256, leads, rate_hz)
    pieces = [pipeline.push(piece) for piece in np.split(signal, cuts, axis=1)]
    return np.hstack([*pieces, pipeline.flush()])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(("start", "stop"), [(300, 301), (300, 300 + LONGEST), (0, 3), (509, 512)])
def test_a_brief_gap_is_numpys_interpolation(start, stop, bad):
    signal = noise(4, 512)
    signal[0, start:stop] = bad
    kept = np.flatnonzero(np.isfinite(signal[0]))
    expected = [np.interp(np.arange(512), kept, signal[0, kept]), signal[1]]
    np.testing.assert_allclose(of_array(signal, "FP1,F7"), expected, atol=1e-5)


@pytest.mark.parametrize("length", [LONGEST + 1, 200])
def test_a_longer_gap_stays_whole(length):
    signal = noise(4, 512)
    signal[0, 100 : 100 + length] = np.nan
    np.testing.assert_array_equal(of_array(signal, "FP1,F7"), signal[:2])


def test_a_signal_that_is_mostly_lost_is_not_made_up():
    signal = noise(4, 1024)
    signal[:, np.arange(1024) % 10 > 0] = np.nan
    np.testing.assert_array_equal(of_array(signal, "FP1,F7")[:, 40:], signal[:2, 40:])


@pytest.mark.parametrize("rate_hz", [256, 200, 500])
@pytest.mark.parametrize("seed", range(12))
def test_any_cut_of_a_stream_or_a_file_gives_the_same_samples(seed, rate_hz, monkeypatch):
    rng, signal = np.random.default_rng(seed), noise(4, 1000, seed)
    for start in [*rng.integers(0, 1000, 12), *[0, 990][: seed % 3]]:
        length = rng.choice([1, 2, 10, LONGEST - 1, LONGEST, LONGEST + 1, 70])
        signal[rng.random(4) < 0.5, start : start + length] = np.nan
    whole = of_array(signal, rate_hz=rate_hz)
    for cuts in ([], np.sort(rng.integers(0, 1000, 40)), *[range(1000)] * (seed < 2)):
        np.testing.assert_array_equal(of_stream(signal, list(cuts), rate_hz=rate_hz), whole)
    reader = LeadReader(samples_of(signal, CHANNELS, 256), LEADS, rate_hz)
    for start, stop in np.sort(rng.integers(0, reader.samples, (20, 2))).tolist():
        np.testing.assert_array_equal(reader.read(start, stop), whole[:, start:stop])
    monkeypatch.setattr(eeg, "BLOCK_VALUES", 1)
    np.testing.assert_array_equal(of_array(signal, rate_hz=rate_hz), whole)


def test_a_stream_waits_only_while_a_gap_may_prove_brief():
    signal, pipeline = noise(4, 200), LeadPipeline(CHANNELS, 256, LEADS, 256)
    signal[0, 50:55] = signal[0, 100:] = signal[3] = np.nan
    given = np.cumsum([pipeline.push(signal[:, [at]]).shape[1] for at in range(200)])
    behind = np.arange(1, 201) - given
    assert np.flatnonzero(behind).tolist() == [*range(50, 55), *range(100, 100 + LONGEST)]


def test_ten_milliseconds_between_records_are_bridged_and_keep_their_time(tmp_path):
    signal, options = noise(4, 512), {"onsets_s": [0, 1.01], "reserved": "EDF+D"}
    path = write_edf(tmp_path / "a.edf", signal, CHANNELS, **options)
    found = read_eeg(path, LEADS, 200).signal
    assert np.isfinite(found).all()
    spaced = np.insert(signal, [256] * 3, np.nan, axis=1)
    np.testing.assert_array_equal(found, of_stream(spaced, [257], rate_hz=200))


def test_a_piece_is_a_dropout_if_no_lead_has_signal_and_some_are_flat():
    signal = noise(2, 4 * 50)
    signal[0, 50:], signal[1, 100:150], signal[1, 150:] = np.nan, 7, np.nan
    assert flat_pieces(signal, 200).tolist() == [False, False, True, False]


@pytest.mark.parametrize("rates_hz", [(256, 200), (250, 200), (128, 200), (250, 256)])
@pytest.mark.parametrize("level_uv", [0, 400, -5000])
def test_a_held_value_is_a_dropout_at_any_level_and_quiet_eeg_is_none(rates_hz, level_uv):
    signal = noise(1, 3 * rates_hz[0]) / 10 + level_uv
    signal[:, rates_hz[0] :] = level_uv
    flat = flat_pieces(
        LeadPipeline(["Cz"], rates_hz[0], "CZ", rates_hz[1]).push(signal), rates_hz[1]
    )
    assert not flat[:4].any()
    assert flat[5:].tolist() == [True] * 6


def test_a_minute_of_signal_with_a_month_of_gap_is_refused_in_little_memory_and_time(tmp_path):
    onsets_s = [*range(30), *range(30 * 86_400, 30 * 86_400 + 30)]
    path = write_edf(tmp_path / "a.edf", noise(19, 60 * 256), onsets_s=onsets_s, reserved="EDF+D")
    code = """
import resource, sys
from jaxsz.signals.eeg import LeadReader
resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
for block in LeadReader(sys.argv[1], "banana18", 200).blocks(): pass
"""
    command = ["env", "OPENBLAS_NUM_THREADS=1", sys.executable, "-c", code, path]
    said = subprocess.run(command, capture_output=True, text=True).stderr
    assert "60 s of signal and 30 days of gaps. The limit is a day" in said


@pytest.mark.parametrize("rate_hz", [100, 125, 250, 256])
def test_a_gap_of_any_milliseconds_loses_no_stored_sample(tmp_path, rate_hz):
    signal = noise(1, 3 * rate_hz)
    for gap_ms in range(3, 40):
        options = {"onsets_s": [0, 1 + gap_ms / 1000, 2 + gap_ms / 500], "reserved": "EDF+D"}
        path = write_edf(tmp_path / "a.edf", signal, ["Cz"], rate_hz=rate_hz, **options)
        (found,) = read_eeg(path).signal
        assert np.isfinite(found).all()
        for record, onset_s in zip(np.split(signal[0], 3), options["onsets_s"], strict=True):
            starts = {int(np.floor(onset_s * rate_hz + 0.5 + tie)) for tie in (-1e-6, 1e-6)}
            assert any(np.array_equal(found[at : at + rate_hz], record) for at in starts)
