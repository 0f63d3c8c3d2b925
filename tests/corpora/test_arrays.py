"""Arrays and MNE objects as recordings."""

import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.signal import resample_poly

from jaxsz import InputError, corpus_from_arrays, open_corpus, read_eeg
from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.joined import join_corpora
from jaxsz.data.cache import prepare

SIGNAL = np.random.default_rng(0).normal(0, 20, (3, 256 * 20))
CHANNELS = ["Fp1", "F7", "T7"]
GOOD = {"signal": SIGNAL, "channels": CHANNELS, "rate_hz": 256, "patient": "p1", "seizures": []}
LEADS = "FP1-F7,F7-T3"


def one(**changes):
    return corpus_from_arrays([{**GOOD, **changes}])


def test_names_splits_and_seizures(capsys):
    seizures = [(12, 20.5, "FNSZ"), np.array([2, 5]), Seizure(4, 6)]
    corpus = corpus_from_arrays(
        [GOOD, {**GOOD, "seizures": seizures}, {**GOOD, "patient": 7, "name": "a", "split": "test"}]
    )
    found = [(r.name, r.patient, r.split, r.duration_s) for r in corpus]
    assert found == [("p1/0", "p1", None, 20), ("p1/1", "p1", None, 20), ("a", "7", "eval", 20)]
    assert corpus[1].seizures == (Seizure(2, 6), Seizure(12, 20, "fnsz"))
    assert "p1/1: merged" in capsys.readouterr().err and "clipped" in corpus.warnings[1]


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, np.ndarray.tolist, np.float32])
def test_leads_are_derived_and_resampled_as_scipy_does(form):
    expected = resample_poly(SIGNAL[:2] - SIGNAL[1:], 200, 256, axis=1, padtype="edge")
    eeg = read_eeg(one(signal=form(SIGNAL))[0].source, LEADS, 200)
    np.testing.assert_allclose(eeg.signal, expected, atol=1e-4)


def test_masked_and_infinite_samples_are_gaps_and_flat_leads_are_reported(tmp_path):
    signal = np.ma.masked_array(SIGNAL.copy())
    signal[2] = 0
    signal[0, 100:200], signal[1, 900:940] = np.ma.masked, np.inf
    signals = prepare(one(signal=signal), CHANNELS, 256, folder=tmp_path)
    assert signals.gaps == (((100, 200), (900, 940)),)
    assert signals.warnings == ("p1/0: Flat for 100% of the time: T3.",)


def test_the_cache_follows_the_content(tmp_path):
    def entries(corpus):
        signals = prepare(corpus, CHANNELS, 256, folder=tmp_path)
        return np.array(signals.array(0)), len(list(tmp_path.glob("*/*.f32")))

    signal = SIGNAL.copy()
    corpus = one(signal=signal)
    assert entries(corpus)[1] == entries(one(signal=np.asfortranarray(SIGNAL), name="b"))[1] == 1
    signal[2, -1] = 123
    array, count = entries(corpus)
    assert (array[2, -1], count) == (123, 2)
    assert entries(one(channels=CHANNELS[::-1]))[1] == 3 and entries(one(rate_hz=128))[1] == 4


def test_a_memory_map_is_not_copied_whole(tmp_path):
    signal = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (3, 1500 * 5120))
    signal.reshape(3, 1500, -1)[:] = SIGNAL[:, None]
    tracemalloc.start()
    try:
        signals = prepare(one(signal=signal), "FP1,F7", 256, folder=tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < signal.nbytes / 3
    np.testing.assert_array_equal(signals.array(0)[:, -9:], signal[:2, -9:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signal": SIGNAL.T}, "Transpose"),
        ({"signal": SIGNAL[:2]}, "a label for each row"),
        ({"signal": SIGNAL[0]}, "single channel"),
        ({"signal": SIGNAL[None]}, "continuous"),
        ({"signal": SIGNAL[:, :0]}, "no samples"),
        ({"signal": [[1, 2], [3]]}, "must be an array"),
        ({"signal": object()}, "must be an array"),
        ({"signal": SIGNAL + 0j}, "real numbers"),
        ({"signal": "night.edf"}, "open_corpus"),
        ({"signal": SIGNAL * 1e-6}, "volts.*1e6"),
        ({"signal": SIGNAL * 1e-3}, "mV.*1e3"),
        ({"signal": SIGNAL * 1e3}, "counts"),
        ({"signal": (SIGNAL * 45).astype(np.int32)}, "counts"),
        ({"channels": "Fp1,F7,T7"}, "channels must list"),
        ({"channels": set(CHANNELS)}, "channels must list"),
        ({"channels": [1, 2, 3]}, "channels must list"),
        ({"rate_hz": None}, "needs channels.*rate_hz"),
        ({"rate_hz": "256"}, "rate_hz is"),
        ({"rate_hz": 1 / 256}, "rate_hz is"),
        ({"rate": 256}, "Did you mean 'rate_hz'"),
        ({"patient": None}, "no patient"),
        ({"patient": float("nan")}, "patient is nan"),
        ({"split": "holdout"}, "Unknown split"),
        ({"seizures": None}, r"give \[\]"),
        ({"seizures": (3, 8)}, "in a list"),
        ({"seizures": [(3, np.nan)]}, "Each seizure is"),
        ({"seizures": [(8, 3)]}, "not its duration"),
        ({"seizures": [(768, 2048)]}, "not sample numbers"),
        ({"seizures": [(3, 8, 1)]}, "Give a name"),
        ({"seizures": [(3, 8, "bckg")]}, "means no seizure"),
        ({"seizure_text": "seizure"}, "only one"),
    ],
)
def test_a_mistake_names_the_recording_and_the_remedy(changes, message):
    with pytest.raises(InputError, match=rf"^recordings\[1\].*{message}"):
        corpus_from_arrays([GOOD, {**GOOD, **changes}])


@pytest.mark.parametrize(
    ("given", "message"),
    [(GOOD, "takes a list"), ([], "empty"), ([SIGNAL], "dict"), ([GOOD | {"name": 1}] * 2, "Two")],
)
def test_a_wrong_list_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        corpus_from_arrays(given)


def test_labels_that_name_no_electrode_are_listed(tmp_path):
    with pytest.raises(InputError, match=r"p1/0: .*No label names a 10-20 electrode \(a, b, c\)"):
        prepare(one(channels=["a", "b", "c"]), LEADS, 256, folder=tmp_path)


def test_folders_that_a_reader_gives_as_arrays_can_be_joined(tmp_path):
    def reader(folder):
        return one()

    joined = join_corpora([open_corpus(tmp_path / name, reader=reader) for name in "ab"])
    assert [recording.name for recording in joined] == ["a/p1/0", "b/p1/0"]


@pytest.fixture
def mne():
    module = pytest.importorskip("mne")
    with module.use_log_level("error"):
        yield module


def make_raw(mne, scale=1e-6):
    info = mne.create_info(["Cz", *CHANNELS, "O1"], 256, ["misc", "eeg", "eeg", "eeg", "eeg"])
    info["bads"] = ["O1"]
    return mne.io.RawArray(np.vstack([SIGNAL[0], SIGNAL * scale, SIGNAL[0]]), info, first_samp=512)


@pytest.mark.parametrize("date", [None, datetime(2020, 1, 1, tzinfo=UTC)])
def test_a_cropped_raw_on_disk_counts_from_its_first_sample(mne, tmp_path, date):
    raw = make_raw(mne).set_annotations(
        mne.Annotations([9, 1], [4, 1], ["Seizure: absence", "eyes"])
    )
    raw.set_meas_date(date).save(tmp_path / "a_raw.fif", fmt="double")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif").crop(tmin=5)
    (recording,) = corpus_from_arrays([{"signal": raw, "patient": 1, "seizure_text": "seizure"}])
    assert recording.seizures == (Seizure(4, 8, "absence"),) and recording.duration_s == 15
    eeg = read_eeg(recording.source)
    assert eeg.leads == ("FP1", "F7", "T3") and eeg.warnings == ("Left out, as marked bad: O1.",)
    np.testing.assert_allclose(eeg.signal, SIGNAL[:, 5 * 256 :], atol=1e-4)
    assert not raw.preload
    assert recording.samples.header.start == (date and datetime(2020, 1, 1, 0, 0, 7))
    raw.crop(tmin=1)
    with pytest.raises(InputError, match="changed since"):
        read_eeg(recording.source)


def test_mistakes_with_mne_objects(mne):
    raw, own = make_raw(mne), {"channels": None, "rate_hz": None}
    for changes, message in [
        ({"signal": raw}, "its own channels"),
        ({"signal": make_raw(mne, 1), **own}, "holds volts"),
        ({"signal": raw.copy().pick(["Cz", "O1"]), **own}, "No channel has the type"),
        ({"signal": mne.make_fixed_length_epochs(raw), **own}, "continuous Raw"),
        ({"signal": raw, "seizures": mne.Annotations(1, 2, "sz"), **own}, "give seizure_text"),
    ]:
        with pytest.raises(InputError, match=message):
            one(**changes)
