import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import logit

from jaxsz import InputError, load_model, read_eeg


def streamed(model, channels, rate_hz, samples):
    stream = model.stream(channels, rate_hz)
    return stream.push(samples) + stream.flush()


def column(windows, name="score"):
    return np.array([getattr(window, name) for window in windows])


@pytest.fixture(scope="module")
def leads(model, source):
    """The model's own leads at its own rate, so that nothing is mixed or resampled."""
    return read_eeg(source[0], model.leads, model.rate_hz).signal


def test_any_chunks_equal_offline(model, source):
    path, channels, rate_hz, samples = source
    stream, offline = model.stream(channels, rate_hz), model.predict(path)
    cuts = np.sort(np.random.default_rng(0).integers(samples.shape[1], size=60))
    windows = [w for chunk in np.split(samples, cuts, axis=1) for w in stream.push(chunk)]
    windows += stream.flush()
    assert column(windows, "start_s").tolist() == list(range(int(samples.shape[1] / rate_hz) - 3))
    assert np.ptp(offline.score) > 0.2
    for name in ("score", "type_probabilities", "lead_scores"):
        np.testing.assert_allclose(column(windows, name), getattr(offline, name), atol=1e-4)


def test_the_future_does_not_change_the_past(model, leads):
    stream = model.stream(model.leads, 128)
    early = stream.push(leads[:, : 10 * 128])
    assert (stream.delay_s, early[-1].end_s) == (0, 10)
    whole = streamed(model, model.leads, 128, leads)
    np.testing.assert_array_equal(column(early), column(whole)[: len(early)])


def test_a_steady_signal_has_one_score_from_the_first_window_on(model, leads):
    scores = column(streamed(model, model.leads, 128, np.tile(leads[:, :128], 40)))
    np.testing.assert_allclose(scores, scores[0], rtol=1e-3)


@pytest.mark.parametrize("gain", [1 / 8, 3, 50])
def test_the_gain_changes_no_output(model, leads, gain):
    plain, scaled = (streamed(model, model.leads, 128, by * leads) for by in (1, gain))
    for name in ("score", "type_probabilities", "lead_scores"):
        np.testing.assert_allclose(column(scaled, name), column(plain, name), atol=1e-3)


def spike_waves(seconds, size_uv, seed=0):
    """Noise of 20 µV in 18 leads, and on it three spikes and waves a second."""
    cycle = 3 * np.arange(128 * seconds) / 128 % 1
    wave = 2 * np.exp(-(((cycle - 0.2) / 0.06) ** 2)) - np.sin(2 * np.pi * cycle)
    white = np.random.default_rng(seed).normal(size=(18, len(wave)))
    return 8.7 * lfilter([1], [1, -0.9], white) + size_uv * wave


def test_a_seizure_from_the_first_second_is_not_taken_for_background(model):
    signal = np.hstack([spike_waves(90, 100), spike_waves(40, 0)])
    scores = model.predict(signal, channels=model.leads, rate_hz=128).score
    assert scores[:85].min() > model.threshold > scores[-15:].max()


def test_a_seizure_of_ten_minutes_keeps_its_score(model):
    signal = np.hstack([spike_waves(60, 0, seed=1), spike_waves(600, 100)])
    scores = model.predict(signal, channels=model.leads, rate_hz=128).score
    assert scores[20:55].max() < model.threshold < scores[70:].min()
    assert scores[-60:].mean() > scores[90:150].mean() - 0.01


def test_neither_the_order_nor_the_polarity_of_leads_matters(model, causal_run, leads):
    turned = ["-".join(lead.split("-")[::-1]) for lead in model.leads[::-1]]
    plain = streamed(model, model.leads, 128, leads)
    other = streamed(load_model(causal_run, montage=turned), model.leads, 128, leads)
    np.testing.assert_allclose(column(other), column(plain), atol=1e-4)
    np.testing.assert_allclose(
        column(other, "lead_scores")[:, ::-1], column(plain, "lead_scores"), atol=1e-4
    )


@pytest.mark.parametrize("value", [0, 731.5, np.nan])
def test_a_dead_lead_counts_as_one_that_is_absent(model, causal_run, leads, value):
    broken = leads.copy()
    broken[-1] = value
    windows = streamed(model, model.leads, 128, broken)
    without = streamed(model, model.leads[:-1], 128, leads[:-1])
    smaller = streamed(load_model(causal_run, montage=model.leads[:-1]), model.leads, 128, leads)
    assert set(column(windows, "status")) == {"ok"}
    assert np.isnan(column(windows, "lead_scores")).mean(0).tolist() == [0] * 17 + [1]
    np.testing.assert_allclose(column(windows), column(without), atol=1e-5)
    np.testing.assert_allclose(column(windows), column(smaller), atol=1e-4)


@pytest.mark.parametrize(("value", "mark"), [(np.nan, "gap"), (0, "dropout")])
def test_after_a_long_break_it_starts_afresh(model, leads, value, mark):
    broken = np.insert(leads, [9 * 128] * (70 * 128), value, axis=1)
    broken[:, 8 * 128 + 30 : 9 * 128] = value
    windows = streamed(model, model.leads, 128, broken)
    assert column(windows, "status")[4:80].tolist() == ["ok", *[mark] * 74, "ok"]
    afresh = streamed(model, model.leads, 128, leads[:, 9 * 128 :])
    np.testing.assert_array_equal(column(windows)[79:], column(afresh))


@pytest.mark.parametrize("value", [np.nan, 0])
@pytest.mark.parametrize("seconds", [0.01, 1, 20])
def test_the_background_survives_a_brief_gap_in_a_seizure(model, value, seconds):
    signal = np.hstack([spike_waves(60, 0, seed=1), spike_waves(60, 100)])
    whole = model.predict(signal, channels=model.leads, rate_hz=128).score
    signal[:, 75 * 128 : round((75 + seconds) * 128)] = value
    scores = model.predict(signal, channels=model.leads, rate_hz=128).score
    afresh = model.predict(signal[:, 96 * 128 :], channels=model.leads, rate_hz=128).score
    assert abs(logit(scores[96]) - logit(whole[96])) < abs(logit(afresh[0]) - logit(whole[96])) / 3


@pytest.mark.parametrize(
    ("gain", "mark"), [(np.nan, "gap"), *((gain, "dropout") for gain in (0, 1e-6, 1e-3, 1e3))]
)
def test_a_stream_reports_that_the_signal_is_lost_and_back(model, capsys, gain, mark):
    signal, stream, reports = spike_waves(50, 0), model.stream(model.leads, 128), {}
    signal[:, 20 * 128 : 30 * 128] *= gain
    for second, samples in enumerate(np.split(signal, 50, axis=1), 1):
        stream.push(samples)
        reports |= {second: stream.losses} if stream.losses else {}
    assert list(reports.values()) == [[("lost", 20, None, mark)], [("back", 20, 30, mark)]]
    assert min(reports) <= 22 and max(reports) == 34
    messages = capsys.readouterr().err
    assert "lost after 20 s" in messages and "back from 30 s" in messages
    model.predict(signal, channels=model.leads, rate_hz=128)
    assert "13 window(s)" in capsys.readouterr().err


def test_a_signal_shorter_than_a_window_gets_one_score(model, leads):
    (window,) = streamed(model, model.leads, 128, leads[:, :300])
    assert (window.status, window.end_s) == ("short", 300 / 128)
    assert 0 < window.score < 1


def test_channels_outside_the_montage_are_read_as_they_are(model, leads, capsys):
    stream = model.stream(["AF7-TP9", "AF8-TP10", "ECG"], 128)
    assert stream.leads == ("AF7-TP9", "AF8-TP10")
    assert "too little of the montage" in capsys.readouterr().err
    assert np.isfinite(column(stream.push(leads[:3]))).all()
    with pytest.raises(InputError, match="No label names a 10-20 electrode"):
        model.stream(["left", "right"], 128)
