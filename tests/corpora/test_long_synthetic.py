import numpy as np
import pyedflib
import pytest
import scipy.signal

from jaxsz import InputError, open_corpus
from jaxsz.corpora.synthetic import sleep, write_long_corpus


def test_an_hour_has_one_late_seizure_and_the_spectrum_of_each_stage(tmp_path, monkeypatch):
    stages = ["wake", "n1", "n2", "n3", "rem"]
    fixed = [(stage, 720.0 * place, 720.0) for place, stage in enumerate(stages)]
    monkeypatch.setattr(sleep, "hypnogram", lambda *_: fixed)
    write_long_corpus(tmp_path, patients=1)
    corpus = open_corpus(tmp_path)
    ((seizure,),) = (each.seizures for each in corpus)
    assert corpus.synthetic and corpus[0].duration_s == 3600
    assert seizure.onset_s >= 300 and 20 < seizure.offset_s - seizure.onset_s < 36

    def strongest_in(electrode, low_hz, high_hz, average):
        with pyedflib.EdfReader(str(corpus[0].path)) as edf:
            signal = edf.readSignal(edf.getSignalLabels().index(f"EEG {electrode}-REF"))
        hz, power = scipy.signal.welch(signal.reshape(5, -1), 128, average=average)
        return stages[power[:, (low_hz <= hz) & (hz <= high_hz)].sum(1).argmax()]

    assert strongest_in("O1", 8, 11.5, "median") == "wake"
    assert strongest_in("CZ", 12, 14.5, "mean") == "n2"
    assert strongest_in("FZ", 0.5, 2, "median") == "n3"


def test_any_hour_is_covered_by_every_stage_without_a_gap():
    for seed in range(50):
        stages, starts, lengths = zip(
            *sleep.hypnogram(3600, np.random.default_rng(seed)), strict=True
        )
        assert set(stages) == set(sleep.TRANSIENTS)
        assert np.cumsum([0, *lengths]).tolist() == [*starts, 3600]


@pytest.mark.slow
def test_seizures_are_rare_and_more_patients_change_no_file(tmp_path):
    write_long_corpus(tmp_path / "few", patients=1)
    write_long_corpus(tmp_path / "more", patients=6)
    few, more = (open_corpus(tmp_path / name) for name in ("few", "more"))
    assert few[0].path.read_bytes() == (more.root / few[0].name).read_bytes()
    ictal_s = [sum(s.offset_s - s.onset_s for s in each.seizures) for each in more]
    assert ictal_s.count(0) == 1 and max(ictal_s) < 36


@pytest.mark.parametrize("bad", [{"hours": 0}, {"rate_hz": 100}, {"patients": 0}])
def test_bad_arguments_write_nothing(bad, tmp_path):
    with pytest.raises(InputError, match=next(iter(bad))):
        write_long_corpus(tmp_path / "new", **bad)
    assert not (tmp_path / "new").exists()
