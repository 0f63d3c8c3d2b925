import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from jaxsz import InputError, read_eeg
from jaxsz.signals.pipeline import LeadPipeline
from tests.edf_files import noise, write_edf

CHANNELS = ["Fp1", "F7", "T7", "ECG"]
LEADS = ["FP1-F7", "F7-T3"]
RATES = [(256, 200), (250, 200), (200, 250), (512, 256), (100, 200), (200, 200), (1000, 128)]


def run(pipeline, signal, cuts=()):
    pieces = [pipeline.push(piece) for piece in np.split(signal, sorted(cuts), axis=1)]
    return np.concatenate([*pieces, pipeline.flush()], axis=1)


@pytest.mark.parametrize(("source_hz", "rate_hz"), [*RATES, (199.9, 200), (173.61, 256)])
@pytest.mark.parametrize("length", [1, 7, 1001])
def test_equals_scipy(source_hz, rate_hz, length):
    signal = noise(4, length) + np.array([[500], [0], [-70], [0]])
    up, down = (Fraction(rate_hz) / Fraction(str(source_hz))).as_integer_ratio()
    expected = resample_poly(signal[:2] - signal[1:3], up, down, axis=1, padtype="edge")
    found = run(LeadPipeline(CHANNELS, source_hz, LEADS, rate_hz), signal)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-9)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(rates=st.sampled_from(RATES), cuts=st.lists(st.integers(0, 1000), max_size=12))
def test_any_chunking_gives_the_bits_of_the_file(tmp_path_factory, rates, cuts):
    source_hz, rate_hz = rates
    signal = noise(4, 2 * source_hz)
    path = write_edf(tmp_path_factory.getbasetemp() / "live.edf", signal, CHANNELS, 2)
    live = run(LeadPipeline(CHANNELS, source_hz, LEADS, rate_hz), signal, [*cuts, *cuts[:2]])
    np.testing.assert_array_equal(live, read_eeg(path, LEADS, rate_hz).signal)


@pytest.mark.parametrize(("source_hz", "rate_hz"), RATES)
def test_sample_by_sample_each_output_comes_after_the_stated_delay(source_hz, rate_hz):
    signal = noise(4, 300)
    pipeline = LeadPipeline(CHANNELS, source_hz, LEADS, rate_hz)
    pieces = [pipeline.push(signal[:, at : at + 1]) for at in range(300)]
    newest_s = np.repeat(np.arange(300) / source_hz, [piece.shape[1] for piece in pieces])
    waited_s = newest_s - np.arange(len(newest_s)) / rate_hz
    assert pipeline.delay_s - 1 / source_hz < waited_s.min()
    assert waited_s.max() == pytest.approx(pipeline.delay_s, abs=0.5 / source_hz)
    assert waited_s.max() <= pipeline.delay_s + 1e-12
    whole = np.concatenate([*pieces, pipeline.flush()], axis=1)
    np.testing.assert_array_equal(whole, run(pipeline, signal))


def test_long_and_short_pieces_give_the_same_bits():
    channels, leads = ["Fp1-F7", "F7-T3", "T3-T5", "Cz"], "FP1-T5,T3-F7,CZ"
    signal = np.random.default_rng(0).normal(size=(4, 3000)) * 30
    signal[:, :9] = -0.0
    pipeline = LeadPipeline(channels, 256, leads, 256)
    assert run(pipeline, signal).tobytes() == run(pipeline, signal, range(0, 3000, 100)).tobytes()


def test_an_offset_makes_no_transient_at_the_edges():
    found = run(LeadPipeline(["Cz"], 256, ["CZ"], 200), np.full((1, 512), 1000.0))
    np.testing.assert_allclose(found, 1000, rtol=2e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e300])
@pytest.mark.parametrize("rate_hz", [200, 256])
def test_bad_samples_spoil_only_their_leads_and_only_nearby(bad, rate_hz):
    pipeline = LeadPipeline(CHANNELS, 256, LEADS, rate_hz)
    signal = noise(4, 512)
    clean = run(pipeline, signal)
    signal[0, 236:277] = signal[3] = bad
    found = run(pipeline, signal, range(230, 290))
    np.testing.assert_array_equal(found, run(pipeline, signal))
    leads, samples = np.nonzero(found != clean)
    assert set(leads) == {0}
    assert np.isnan(found[leads, samples]).all()
    assert np.abs(samples / rate_hz - 1).max() <= pipeline.delay_s + 21 / 256


def test_memory_does_not_grow_with_the_stream():
    pipeline, second = LeadPipeline(CHANNELS, 256, LEADS, 200), noise(4, 256)
    tracemalloc.start()
    for _ in range(200):
        pipeline.push(second)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 20 * second.nbytes


def test_an_empty_signal():
    assert run(LeadPipeline(CHANNELS, 256, LEADS, 200), np.empty((4, 0))).shape == (2, 0)


@pytest.mark.parametrize("samples", [np.zeros((100, 4)), np.zeros(4), "text"])
def test_samples_of_the_wrong_form_are_refused(samples):
    with pytest.raises(InputError, match="Samples must"):
        LeadPipeline(CHANNELS, 256, LEADS, 200).push(samples)


@pytest.mark.parametrize("rate_hz", [0, -200, np.nan, np.inf, "200", None])
def test_impossible_rates_are_refused(rate_hz):
    with pytest.raises(InputError, match="must be 1 to 100000 Hz"):
        LeadPipeline(CHANNELS, rate_hz, LEADS, 200)
