import tracemalloc

import edfio
import numpy as np
import pytest

from jaxsz import InputError, load_model


@pytest.fixture(scope="module")
def model(detector_run):
    return load_model(detector_run)


@pytest.fixture(scope="module")
def source(small_corpus):
    """A file, and its EEG channels in reverse order at their own rate."""
    path = max(sorted(small_corpus.rglob("*.edf")), key=lambda path: edfio.read_edf(path).duration)
    signals = [each for each in edfio.read_edf(path).signals if each.label.startswith("EEG")][::-1]
    samples = np.stack([each.data for each in signals])
    return path, [each.label for each in signals], signals[0].sampling_frequency, samples


def scores(model, source, samples):
    stream = model.stream(*source[1:3])
    windows = stream.push(samples) + stream.flush()
    return np.array([w.score for w in windows]), np.array([w.status for w in windows])


@pytest.mark.parametrize("largest_chunk", [3, 200, 5000])
def test_any_chunks_equal_offline_and_arrive_within_the_stated_delay(model, source, largest_chunk):
    path, channels, rate_hz, samples = source
    stream, windows, sent = model.stream(channels, rate_hz), [], 0
    rng = np.random.default_rng(0)
    while sent < samples.shape[1]:
        chunk = samples[:, sent : sent + rng.integers(largest_chunk)]
        windows += stream.push(chunk)
        sent += chunk.shape[1]
        assert len(windows) >= int(sent / rate_hz - stream.delay_s - 3)
    windows += stream.flush()
    offline = model.predict(path)
    assert 0.2 <= stream.delay_s < 0.5
    assert [window.start_s for window in windows] == offline.start_s.tolist()
    assert np.ptp(offline.score) > 1e-3
    np.testing.assert_allclose([window.score for window in windows], offline.score, atol=1e-5)


@pytest.mark.parametrize(("value", "mark"), [(np.nan, "gap"), (np.inf, "gap"), (0, "dropout")])
def test_lost_signal_marks_its_windows_and_leaves_the_state_clean(model, source, value, mark):
    rate_hz, samples = source[2:]
    broken = samples.copy()
    broken[:, round(8.4 * rate_hz) : round(9.4 * rate_hz)] = value
    (clean, _), (after, status) = scores(model, source, samples), scores(model, source, broken)
    assert status.tolist() == ["ok"] * 5 + [mark] * 4 + [status[9]] + ["ok"] * (len(status) - 10)
    assert (np.isnan(after) == (status == mark)).all()
    np.testing.assert_array_equal(after[:5], clean[:5])
    np.testing.assert_array_equal(after[14:], clean[14:])  # From the next periodic restart on.


def test_the_carry_is_used_between_restarts(model, source):
    rate_hz, samples = source[2:]
    louder = samples.copy()
    louder[:, : round(rate_hz / 2)] *= 5
    changed = scores(model, source, louder)[0] != scores(model, source, samples)[0]
    assert changed[:3].all()
    assert not changed[7:].any()


def test_memory_does_not_grow(detector_run, source):
    _, channels, rate_hz, samples = source
    stream = load_model(detector_run, 0).stream(channels, rate_hz)
    tracemalloc.start()
    sizes = []
    for _ in range(6):
        stream.push(samples)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 4 * 4 * 200 * 30  # Less than 30 s of its leads.


def test_wrong_channels_and_shapes_are_explained(model, source):
    with pytest.raises(InputError, match="FP2-F8"):
        model.stream(["FP1", "F7", "T3"], 256)
    with pytest.raises(InputError, match="one row for each channel"):
        model.stream(*source[1:3]).push(source[3].T)


@pytest.mark.parametrize(
    ("gain", "rate_hz", "warning"),
    [(1, 256, ""), (1e-6, 256, "unit"), (1e3, 256, "unit"), (1, 64, "nothing above 32 Hz")],
)
def test_a_wrong_unit_or_a_low_rate_gets_one_warning(detector_run, capsys, gain, rate_hz, warning):
    model = load_model(detector_run, 0)
    stream = model.stream(model.leads, rate_hz)
    for second in np.random.default_rng(0).normal(0, 20 * gain, (22, len(model.leads), rate_hz)):
        stream.push(second)
    messages = capsys.readouterr().err
    assert messages.count("warning") - messages.count("signal is lost") == bool(warning)
    assert warning in messages


def test_masked_samples_are_lost_ones(detector_run):
    model = load_model(detector_run, 0)
    signal = np.ma.array(np.random.default_rng(0).normal(0, 20, (len(model.leads), 1100)))
    signal[0, 5:50] = np.ma.masked
    assert [window.status for window in model.stream(model.leads, 200).push(signal)] == [
        "gap",
        "ok",
    ]


@pytest.mark.parametrize("channels", [None, 256, "FP1-F7,F7-T3", [1, 2], [b"FP1"]])
def test_channels_must_be_a_list_of_labels(detector_run, channels):
    with pytest.raises(InputError, match="list of labels"):
        load_model(detector_run, 0).stream(channels, 256)
