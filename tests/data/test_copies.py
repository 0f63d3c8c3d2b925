import numpy as np
from scipy.signal import resample_poly

from jaxsz import corpus_from_arrays, open_corpus, read_eeg
from jaxsz.data.cache import prepare
from jaxsz.data.copies import copies
from jaxsz.signals.montage import MONTAGES

LEADS = MONTAGES["banana18"]


def prepared(signals, rate_hz):
    own = {"channels": LEADS, "rate_hz": rate_hz, "patient": "p", "seizures": []}
    return prepare(corpus_from_arrays([{"signal": x, **own} for x in signals]), LEADS, 200)


def test_hum_and_flat_stretches_make_no_copies_and_hide_none():
    hum = 300 * np.sin(2 * np.pi * 50 * np.arange(6000) / 200)
    first, second = np.random.default_rng(0).normal(0, 20, (2, 18, 6000)) + hum
    first[:, :2000] = second[:, :2000] = 0
    assert copies(prepared([first], 200), prepared([second, first[:, 1234:]], 200)) == {(0, 1)}


def test_real_recordings_match_their_cut_and_resampled_copies_and_no_others(shared):
    corpus = open_corpus(shared / "data" / "chbmit-excerpts")
    paths = [each.path for each in corpus if each.duration_s > 40 and "chb12" not in each.name]
    signals = [read_eeg(path, LEADS, 256).signal for path in paths]
    altered = [np.round(2 * resample_poly(x[:, 777:5900], 125, 128, axis=1)) for x in signals]
    found = copies(prepared(signals, 256), prepared(altered, 250))
    assert found == {(number, number) for number in range(len(paths))}
