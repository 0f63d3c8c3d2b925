"""The same recording in each format, as corpora and commands see it."""

import json
import sys

import numpy as np
import pytest

from jaxsz import adapt, describe, evaluate, open_corpus, predict, read_eeg, score
from jaxsz.corpora.registry import find_signal_files
from jaxsz.data.cache import prepare
from tests import vendor_files as write
from tests.edf_files import noise
from tests.runs import probabilities, read_rows, results_of, run

pytest.importorskip("mne")

EXACT = ["edf", "brainvision", "eeglab", "eeglab_pair", "fif", "fif_gz", "fif_parts", "persyst"]
ALL = [*EXACT, "nihon_kohden"]
SIGNAL = noise(19, 20 * 256)
NOTES = [(5, 0, "seizure onset"), (12, 0, "seizure offset")]
EVENTS = "onset\tduration\teventType\n5\t7\tsz\n"


def call(command, *arguments):
    return command.main([str(argument) for argument in arguments])


def spans(corpus):
    return [[(each.onset_s, each.offset_s) for each in r.seizures] for r in corpus]


def table(folder, names, times="5,12", headings="onset,offset"):
    rows = [f"{name},p{number},{times}\n" for number, name in enumerate(names)]
    (folder / "seizures.csv").write_text(f"file,patient,{headings}\n" + "".join(rows))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vendors")
    for name in ALL:
        getattr(write, name)(folder / name, SIGNAL, NOTES)
    table(folder, ALL)
    return folder


@pytest.mark.parametrize("seizure_text", [None, "seizure"])
def test_the_same_seizures_and_cached_microvolts(folder, tmp_path, seizure_text):
    corpus = open_corpus(folder, seizure_text=seizure_text)
    assert (spans(corpus), corpus.skipped) == ([[(5, 12)]] * len(ALL), ())
    signals = prepare(corpus, "banana18", 200, folder=tmp_path, strict=True, workers=4)
    expected = read_eeg(folder / "edf.edf", "banana18", 200).signal
    for index, recording in enumerate(corpus):
        step_uv = 0.15 if recording.name.startswith("nihon") else 1e-4
        np.testing.assert_allclose(signals.array(index), expected, atol=step_uv)


def test_the_same_predictions_in_every_command(folder, detector_run, tmp_path, capsys):
    assert call(predict, "--model", detector_run, folder, "--out", tmp_path) == 0
    expected, *others = (probabilities(read_rows(tmp_path / f"{n}_windows.csv")) for n in EXACT)
    assert np.ptp(expected, axis=0).all()
    np.testing.assert_allclose(others, [expected] * len(others), atol=1e-5)
    for arguments in [
        (describe, folder),
        (describe, folder / "fif_gz.fif.gz"),
        (describe, folder / "brainvision.eeg"),
        (score, "--ref", folder, "--hyp", tmp_path),
        (evaluate, "--model", detector_run, "--data", folder),
        (adapt, "--model", detector_run, "--data", folder, "--out", tmp_path / "adapted"),
    ]:
        capsys.readouterr()
        assert call(*arguments, "--json") == 0
        output = capsys.readouterr()
        assert json.loads(output.out)
        assert "skipped" not in output.err.lower()


@pytest.mark.slow
def test_training(tmp_path_factory, tmp_path):
    folder = tmp_path_factory.mktemp("patients")
    for seed, name in enumerate(ALL):  # Patients with the same signal would count as one.
        getattr(write, name)(folder / name, noise(*SIGNAL.shape, seed=seed), NOTES)
    table(folder, ALL)
    run("detector:cnn1d_lstm", folder, tmp_path, {"train.max_steps": 2, "data.strict": True})
    assert results_of(tmp_path)["metrics"]
    assert len({row["recording"] for row in read_rows(tmp_path / "predictions.csv")}) == len(ALL)


def test_bids(tmp_path):
    for number, name in enumerate(["brainvision", "eeglab_pair", "fif_gz", "fif_parts"]):
        (home := tmp_path / f"sub-{number}" / "eeg").mkdir(parents=True)
        options = {"split_naming": "bids"} if name == "fif_parts" else {}
        getattr(write, name)(home / f"sub-{number}_task-a_eeg", SIGNAL, **options)
        (home / f"sub-{number}_task-a_events.tsv").write_text(EVENTS)
    corpus = open_corpus(tmp_path)
    assert (corpus.kind, spans(corpus), corpus.skipped) == ("bids", [[(5, 12)]] * 4, ())
    assert find_signal_files([tmp_path]) == [recording.path for recording in corpus]


def test_a_table_or_a_shell_may_name_companions(tmp_path):
    paths = [write.brainvision(tmp_path / "a", SIGNAL), write.eeglab_pair(tmp_path / "b", SIGNAL)]
    paths.append(write.fif_parts(tmp_path / "c", SIGNAL))
    assert find_signal_files(sorted(tmp_path.iterdir())) == paths
    table(tmp_path, ["a.eeg", "b.fdt", "c.fif"])
    assert [recording.path for recording in open_corpus(tmp_path)] == paths


def test_an_original_beside_its_export_counts_once(tmp_path):
    export = write.edf(tmp_path / "a", SIGNAL, NOTES)
    write.nihon_kohden(tmp_path / "a", SIGNAL, NOTES)
    table(tmp_path, ["a"])
    for corpus in (open_corpus(tmp_path), open_corpus(tmp_path, seizure_text="seizure")):
        assert ([each.path for each in corpus], corpus.skipped) == ([export], ())
        assert any("a.EEG is passed over" in warning for warning in corpus.warnings)
    assert find_signal_files([tmp_path]) == [export]
    table(tmp_path, ["a.edf", "a.EEG"])
    assert len(open_corpus(tmp_path)) == 2


def test_without_mne_the_edf_files_of_a_folder_open(tmp_path, monkeypatch):
    write.edf(tmp_path / "a", SIGNAL)
    write.brainvision(tmp_path / "sub-1_eeg", SIGNAL)
    table(tmp_path, ["a", "sub-1_eeg"])
    monkeypatch.setitem(sys.modules, "mne", None)
    corpus = open_corpus(tmp_path)
    assert [each.name for each in corpus] == ["a.edf"]
    (skipped,) = corpus.skipped
    assert 'pip install ".[mne]"' in skipped.reason


def test_a_recording_whose_log_is_missing_is_not_seizure_free(tmp_path):
    write.brainvision(tmp_path / "a", SIGNAL)
    write.nihon_kohden(tmp_path / "b", SIGNAL, NOTES)
    (tmp_path / "b.log").unlink()
    corpus = open_corpus(tmp_path, seizure_text="seizure")
    assert spans(corpus) == [[]]
    assert "b.LOG" in corpus.skipped[0].reason


def test_a_time_of_day_after_an_interruption_is_refused(tmp_path):
    write.nihon_kohden(tmp_path / "a", SIGNAL)
    write.nihon_kohden(tmp_path / "b", SIGNAL, blocks=2)
    table(tmp_path, ["a", "b"], "04:05:18,04:05:22", "onset_clock,offset_clock")
    corpus = open_corpus(tmp_path)
    assert spans(corpus) == [[(12, 16)]]
    assert "interrupted at 10 s" in corpus.skipped[0].reason


def test_the_cache_and_the_digest_follow_a_companion(tmp_path):
    write.eeglab_pair(tmp_path / "a", SIGNAL)
    table(tmp_path, ["a"])
    before = prepare(open_corpus(tmp_path), "referential19", 256).fingerprint(0)
    (-SIGNAL.T).astype("<f4").tofile(tmp_path / "a.fdt")
    after = prepare(open_corpus(tmp_path), "referential19", 256)
    np.testing.assert_allclose(after.array(0), -SIGNAL, atol=1e-4)
    assert after.fingerprint(0) != before
