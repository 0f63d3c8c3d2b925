import re

import numpy as np
import pytest
import scipy.signal

from jaxsz.reports import traces
from jaxsz.reports.page import clock
from jaxsz.reports.recording import write_recording_page

pytestmark = pytest.mark.filterwarnings("error")
RATE_HZ = 200


def page(tmp_path, duration_s, events, scores=None, gain=50.0, **changes):
    """The page of a 10 Hz rhythm on two leads, and the number of samples read for it."""
    asked = []

    def read(start, stop):
        assert 0 <= start < stop <= duration_s * RATE_HZ
        asked.append(stop - start)
        return np.tile(gain * np.sin(2 * np.pi * 10 * np.arange(start, stop) / RATE_HZ), (2, 1))

    start_s = np.arange(0, duration_s - 3.0)
    arguments = {
        "name": "a.edf", "model": "cnn", "synthetic": False, "duration_s": duration_s,
        "start_s": start_s, "scores": start_s % 7 / 7 if scores is None else scores, "window_s": 4,
        "threshold": 0.5, "events": events, "leads": ["F7-T3", "T3-T5"], "rate_hz": RATE_HZ,
    }  # fmt: skip
    write_recording_page(tmp_path / "a.html", **(arguments | changes), read=read)
    return (tmp_path / "a.html").read_text(encoding="utf-8"), sum(asked)


def test_days_of_events_are_all_listed_and_the_most_confident_drawn(tmp_path):
    events = [(80.0 * index, 80.0 * index + 40, index / 2000, None) for index in range(2000)]
    html, samples = page(tmp_path, 2 * 86400, events)
    assert html.count("<tr><td>") == 2000
    assert re.findall(r'id="event-(\d+)"', html) == [str(n) for n in range(1996, 2001)]
    assert "5 most confident of the 2,000" in html
    assert samples < 240 * RATE_HZ
    assert len(html) < 1e6


def test_a_recording_shorter_than_a_window(tmp_path):
    html, samples = page(tmp_path, 2, [(0, 2, 0.9, "fnsz")], np.ones(1), start_s=np.zeros(1))
    assert ("100 µV" in html, "fnsz" in html, samples) == (True, True, 400)
    assert "mirrored to fill one" in html


@pytest.mark.parametrize("gain", [0, np.nan])
def test_dead_signal_and_unusable_windows(tmp_path, gain):
    scores = np.where(np.arange(57) < 10, np.nan, 0.9)
    known = {"unscored": [(0, 10)], "reference": [(2, 8, None), (9, 15, None)]}
    html, _ = page(tmp_path, 60, [(20, 60, 0.9, None)], scores, gain, **known)
    assert "0:00:10 of the 0:01:00 could not be scored" in html
    assert re.findall("<b>missed</b>(.*?)<", html) == [", not scored", ""]
    assert not re.search(r"nan|inf|None", html)


def test_the_users_text_stays_text(tmp_path):
    text = "</text><script>"
    changes = {"name": text, "model": text, "leads": [text, text], "synthetic": True}
    html, _ = page(tmp_path, 30, [(5, 9, 0.9, text)], **changes)
    assert "<script" not in html
    assert "trained on synthetic data" in html


def test_a_spike_is_drawn_at_its_time_and_size_with_negative_up():
    eeg_uv = np.zeros((1, 15_000))
    eeg_uv[0, 3001] = -100
    (path,), transform = traces.lead_paths(eeg_uv, row_uv=100)
    scale = np.array(re.findall(r"[\d.]+", transform), float)
    points = np.array(re.findall(r"-?\d+", path), int).reshape(-1, 2).cumsum(axis=0) * scale
    x, y = points[points[:, 1].argmin()]
    assert x == pytest.approx(traces.WIDTH / 5, abs=1)
    assert points[0, 1] - y == traces.LEAD_HEIGHT


def test_the_display_filter_removes_drift_and_keeps_rhythms_in_place():
    time_s = np.arange(60 * RATE_HZ) / RATE_HZ
    rhythm = 50 * np.sin(2 * np.pi * 5.1 * time_s)[None]
    shown = traces.read_filtered(
        lambda a, b: (rhythm + 3000 + 5 * time_s)[:, a:b], traces.TimeAxis(20, 35), RATE_HZ, 60
    )
    np.testing.assert_allclose(shown, rhythm[:, 4000:7000], atol=1)


@pytest.mark.parametrize("rate_hz", [20, 128, 250.5, 1000])
@pytest.mark.parametrize("start_s", [0, 20, 45])
def test_the_display_filter_is_scipys_butterworth_in_both_directions(rate_hz, start_s):
    eeg = 50 * np.random.default_rng(0).standard_normal((2, round(60 * rate_hz)))
    band = scipy.signal.butter(4, traces.band_hz(rate_hz), "bandpass", fs=rate_hz, output="sos")
    expected = scipy.signal.sosfiltfilt(band, eeg, padtype="even", padlen=eeg.shape[1] - 1)
    axis = traces.TimeAxis(start_s, start_s + 15)
    shown = traces.read_filtered(lambda a, b: eeg[:, a:b], axis, rate_hz, 60)
    first = round(start_s * rate_hz)
    np.testing.assert_allclose(shown, expected[:, first : first + shown.shape[1]], atol=0.5)


def test_the_score_line_keeps_a_lone_peak_and_breaks_at_gaps():
    time_s = np.arange(86400.0)
    scores = np.where(time_s == 43200, 1.0, 0.0)
    scores[1000:2000] = np.nan
    kept = (time_s < 60000) | (time_s > 70000)
    path = traces.score_path(traces.TimeAxis(0, 86400), time_s[kept], scores[kept])
    assert "L500 150.0V0.0" in path
    assert path.count("M") == 3


def test_the_clock_carries_when_it_rounds():
    assert (clock(3599.97, 1), clock(93787)) == ("1:00:00.0", "26:03:07")


def test_reference_seizures_are_found_or_missed_and_events_true_or_false(tmp_path):
    events = [(12, 20, 0.9, None), (22, 24, 0.8, None), (50, 60, 0.7, None)]
    html, _ = page(tmp_path, 100, events, reference=[(10, 30, "<b>"), (60, 70, None)])
    assert "Reference seizures: 2, of which 1 found and 1 missed. False alarms: 1." in html
    assert "<td>&lt;b&gt;</td><td>event 1, 2</td><td>+2.0</td>" in html
    assert re.findall(r'id="seizure-(\d+)"', html) == ["2"]
    bar = re.search(r'class="reference".*?</g>', html, re.S)[0]
    assert re.findall(r'x="(\d+)" width="(\d+)"', bar) == [("100", "200"), ("600", "100")]


def test_no_seizure_is_not_the_same_as_no_reference(tmp_path):
    free, unknown = (page(tmp_path, 30, [(5, 9, 1, None)], reference=r)[0] for r in ([], None))
    assert "Reference seizures: 0. False alarms: 1." in free
    assert "false alarm" not in unknown.lower()


def test_only_a_few_missed_seizures_are_drawn(tmp_path):
    reference = [(50 * n, 50 * n + 30, None) for n in range(40)]
    html, samples = page(tmp_path, 2000, [], reference=reference)
    assert "first 3 of the 40 missed" in html
    assert samples < 150 * RATE_HZ
