"""What `evaluate` counts, and what it says that the model has seen."""

import re
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import jaxsz
from jaxsz import InputError, corpus_from_arrays, evaluate, load_model, open_corpus, read_eeg
from jaxsz.corpora.recording import Skipped
from jaxsz.signals.montage import MONTAGES
from tests.edf_files import noise, write_edf
from tests.runs import results_of, run

CHANNELS = MONTAGES["referential19"]


def given(recording, **changes):
    signal = read_eeg(recording.path, CHANNELS, 250).signal
    seizures = [(each.onset_s, each.offset_s, each.type) for each in recording.seizures]
    own = {"signal": signal, "channels": CHANNELS, "rate_hz": 250, "patient": "new"}
    return own | {"seizures": seizures} | changes


@pytest.fixture(scope="module")
def ictal(small_corpus):
    return [recording for recording in open_corpus(small_corpus) if recording.seizures]


def write_ward(root, patients=True):
    """Two recordings with all electrodes and one seizure each, and one with C3, C4 and three."""
    root.mkdir()
    for seed, name in enumerate("ab"):
        write_edf(root / f"{name}.edf", noise(19, 30 * 256, seed), CHANNELS)
    write_edf(root / "c.edf", noise(2, 30 * 256, 2), ["C3", "C4"])
    rows = [("a", 5), ("b", 5), ("c", 2), ("c", 12), ("c", 22)]
    lines = [f"{x}.edf,{at},{at + 6},fnsz" + f",p{x}" * patients for x, at in rows]
    header = "file,onset_s,offset_s,type" + ",patient" * patients
    (root / "seizures.csv").write_text("\n".join([header, *lines]))
    return root


def test_seizures_of_skipped_recordings_and_gaps_are_missed_and_add_no_time(detector_run, ictal):
    model, whole = load_model(detector_run), given(ictal[0])
    lost = given(ictal[1], seizures=[(8, 12)])
    lost["signal"][:, 7 * 250 : 13 * 250] = np.nan
    narrow = whole | {"signal": noise(2, 7500), "channels": ["C3", "C4"], "seizures": [(1, 9)]}
    before = model.evaluate(corpus_from_arrays([whole, lost]))["events"]
    corpus = corpus_from_arrays([whole, lost, narrow])
    scores = model.evaluate(replace(corpus, skipped=(Skipped("x.edf", "It is cut short.", 26),)))
    events, count = scores["events"], len(ictal[0].seizures) + 28
    assert (before["unscored_seizures"], events["unscored_seizures"]) == (1, 28)
    assert scores["data"]["annotated_seizures"] == count
    found = events["methods"]["ovlp"]
    assert (found["hits"], found["hits"] + found["misses"]) == (
        before["methods"]["ovlp"]["hits"],
        count,
    )
    assert scores["metrics"]["ovlp_sensitivity"]["value"] == pytest.approx(found["hits"] / count)
    for key in ("scored_hours", "false_alarms_per_day"):
        assert events[key] == before[key]


@pytest.mark.parametrize(
    ("trained", "words"),
    [
        ("detector_run", r"Seizures found \(\d of 5\).*3 seizure\(s\) could not be scored"),
        ("hybrid_run", "3 of the 5 seizures could not be scored"),
    ],
)
def test_the_headline_counts_all_seizures_and_the_remedy_is_an_option(
    trained, words, request, tmp_path, capsys
):
    folder = request.getfixturevalue(trained)
    capsys.readouterr()
    assert evaluate.main(["--model", str(folder), "--data", str(write_ward(tmp_path / "w"))]) == 0
    out, err = capsys.readouterr()
    assert re.search(words, out, re.DOTALL)
    assert set(re.findall(r"--[\w.]+", err)) == {"--model"}


def test_a_lead_lost_during_a_seizure_is_scored_as_predict_scores_it(causal_run, ictal):
    model, own, seizure = load_model(causal_run), given(ictal[0]), ictal[0].seizures[0]
    first, stop = round(250 * seizure.onset_s), round(250 * seizure.offset_s)
    own["signal"][CHANNELS.index("T3"), first:stop] = np.nan
    scores = model.evaluate(corpus_from_arrays([own | {"seizures": own["seizures"][:1]}]))
    windows = model.predict(own["signal"], channels=CHANNELS, rate_hz=250)
    assert scores["data"]["windows"] == (windows.status == "ok").sum() == len(windows.score)
    assert scores["events"]["unscored_seizures"] == 0
    inside_s = np.minimum(windows.end_s, seizure.offset_s) - np.maximum(
        windows.start_s, seizure.onset_s
    )
    expected = roc_auc_score(inside_s >= scores["data"]["ictal_s"], windows.score)
    assert scores["metrics"]["auroc"]["value"] == pytest.approx(expected, abs=1e-6)


def test_a_renamed_copy_of_a_training_recording_is_recognised(detector_run, small_corpus, capsys):
    fold, corpus = results_of(detector_run)["folds"][0], open_corpus(small_corpus)
    trained, tested = (
        next(each for each in corpus if each.patient in fold[part])
        for part in ("train_patients", "test_patients")
    )
    renamed = [given(trained, name="x", patient="ann"), given(tested, name="y", patient="eve")]
    scores = load_model(detector_run, 0).evaluate(corpus_from_arrays(renamed))
    assert scores["recordings_seen_in_training"] == ["x"]
    assert scores["patients_seen_in_training"] == ["ann"]
    assert "hold signal that the model was trained on: x" in capsys.readouterr().err


def test_a_renamed_copy_of_an_adaptation_s_recording_is_recognised(detector_run, ictal, tmp_path):
    corpus = corpus_from_arrays([given(each, name=f"r{n}") for n, each in enumerate(ictal)])
    jaxsz.adapt_model(detector_run, corpus, tmp_path / "adapted")
    renamed = corpus_from_arrays([given(ictal[0], name="x", patient="ann")])
    scores = load_model(tmp_path / "adapted").evaluate(renamed)
    assert scores["patients_seen_in_adaptation"] == ["ann"]


def test_unknown_patients_are_not_split_by_patient_or_called_new(detector_run, tmp_path, capsys):
    root = write_ward(tmp_path / "ward", patients=False)
    for split in ("patient", "none", "chronological"):
        with pytest.raises(InputError, match="needs known patients"):
            run("detector", root, tmp_path / "run", {"cv.split": split})
    assert evaluate.main(["--model", str(detector_run), "--data", str(root)]) == 0
    assert "Nothing names the patient of 2 recording(s)" in capsys.readouterr().out


def test_a_run_counts_each_seizure_that_it_cannot_score_once_in_each_repeat(tmp_path):
    own = {"channels": ["C3", "C4"], "rate_hz": 100, "seizures": [(10, 20)]}
    usable = [own | {"signal": noise(2, 3000, n), "patient": f"p{n}"} for n in range(8)]
    flat = own | {"signal": np.zeros((2, 3000))}
    narrow = own | {"signal": noise(1, 3000, 9), "channels": ["C3"]}
    lost = [each | {"patient": name} for each in (flat, narrow) for name in ("p0", "alone")]
    corpus = replace(corpus_from_arrays(usable + lost), skipped=(Skipped("x.edf", "Cut.", 5),))
    settings = {"task": "detection", "data.montage": "C3,C4", "cv.folds": 2, "cv.repeats": 2}
    config = jaxsz.load_config("baseline:sgd", settings)
    results = jaxsz.run_experiment(config, tmp_path, corpus=corpus)
    found = results["events"]["methods"]["ovlp"]
    assert found["hits"] + found["misses"] == 2 * results["data"]["annotated_seizures"] == 2 * 17
    assert results["events"]["unscored_seizures"] == 2 * 9
    assert results["events"]["scored_hours"] == pytest.approx(2 * 8 * 30 / 3600)
    assert "9 of the 17 annotated seizures have no window" in (tmp_path / "report.html").read_text()
