import numpy as np
import pytest
from scipy.signal import resample_poly

from jaxsz import corpus_from_arrays, load_config, open_corpus, read_eeg
from jaxsz.data.cache import prepare
from jaxsz.data.copies import copies, copies_within, fingerprints, landmarks, recognised
from jaxsz.signals.montage import MONTAGES
from jaxsz.training.inputs import build_index, folds_of

LEADS = MONTAGES["banana18"]


def marks(signals, rate_hz=200):
    own = {"channels": LEADS, "rate_hz": rate_hz, "patient": "p", "seizures": []}
    corpus = corpus_from_arrays([{"signal": x, **own} for x in signals])
    return landmarks(prepare(corpus, LEADS, 200))


def test_hum_flat_stretches_and_a_test_signal_make_no_copies_and_hide_none():
    time_s = np.arange(9000) / 200
    first, second = np.random.default_rng(0).normal(0, 20, (2, 18, 9000))
    for x in first, second:
        x += 300 * np.sin(2 * np.pi * 50 * time_s)
        x[:, :2000] = 0
        x[:, 2000:6000] = 50 * np.sin(2 * np.pi * time_s[:4000])
    (found,) = copies(marks([first]), marks([second, first[:, 1234:], first[:, :100]]))
    assert found == (0, 1, pytest.approx(6.17, abs=0.01))


def test_real_recordings_match_their_cut_and_resampled_copies_and_no_others(shared):
    corpus = open_corpus(shared / "data" / "chbmit-excerpts")
    paths = [each.path for each in corpus if each.duration_s > 40 and "chb12" not in each.name]
    signals = [read_eeg(path, LEADS, 256).signal for path in paths]
    altered = [np.round(2 * resample_poly(x[:, 777:5900], 125, 128, axis=1)) for x in signals]
    originals = marks(signals, 256)
    found = copies(originals, marks(altered, 250))
    assert {copy[:2] for copy in found} == {(number, number) for number in range(len(paths))}
    assert copies_within(originals) == []


def test_a_brief_recording_is_known_by_its_samples_and_a_flat_one_by_nothing():
    brief, other = np.random.default_rng(3).normal(0, 20, (2, 18, 800))
    flat = np.zeros((18, 4000))
    assert copies_within(marks([brief, flat, other, flat, brief])) == [(0, 4, 0)]
    assert copies_within(marks([flat])) == []


def test_fingerprints_recognise_a_copy_and_an_excerpt_and_nothing_else():
    known, other = np.random.default_rng(1).normal(0, 20, (2, 18, 24000))
    texts = fingerprints(marks([known, known[:, :50]]))
    assert recognised(texts, marks([other, 2 * known, known[:, 9001:13001], -known])) == [1, 2, 3]
    assert recognised([], marks([known])) == []


@pytest.mark.parametrize("split", ["patient", "seizure", "window", "none"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_copy_under_another_name_is_never_on_both_sides(split, seed):
    signals = list(np.random.default_rng(2).normal(0, 20, (9, 2, 3000)))
    signals[7] = signals[0][:, 500:]
    own = {"channels": ["C3", "C4"], "rate_hz": 50, "seizures": [(20, 30)]}
    patients = [f"p{number}" for number in (0, 1, 2, 3, 4, 5, 6, 7, 7)]
    corpus = corpus_from_arrays(
        [{"signal": x, "patient": name, **own} for x, name in zip(signals, patients, strict=True)]
    )
    settings = {"data.montage": "C3,C4", "data.rate_hz": 50, "data.window_s": 1, "seed": seed}
    config = load_config("detector", settings | {"cv.split": split, "cv.folds": 3})
    index = build_index(config, corpus, None)
    assert "1 pair(s) of recordings hold the same signal" in index.warnings[-1]
    for fold in folds_of(config, index):
        parts = fold.train, fold.validation, fold.test
        contents = [
            {window.tobytes() for window in index.read(rows)} for rows in parts if len(rows)
        ]
        assert sum(map(len, contents)) == len(set().union(*contents))
        if split in ("patient", "none"):
            assert sum(map(len, parts)) == len(index)
            assert all(len({"p0", "p7"} & {*index.patients(rows)}) != 1 for rows in parts)
