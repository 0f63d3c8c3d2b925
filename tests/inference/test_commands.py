import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from jaxsz import InputError, evaluate, latency, load_model, open_corpus, predict, score
from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.data.cache import prepare
from jaxsz.data.windows import detection_windows
from jaxsz.inference.flops import count_flops
from jaxsz.inference.layout import output_stems
from tests.edf_files import noise, write_edf
from tests.runs import probabilities, read_rows, results_of


def call(command, *arguments):
    return command.main([str(argument) for argument in arguments])


@pytest.mark.parametrize("name", ["hybrid_run", "detector_run"])
def test_predict_with_a_folds_weights_equals_its_out_of_fold_rows(
    name, request, small_corpus, tmp_path
):
    run = request.getfixturevalue(name)
    rows = [row for row in read_rows(run / "predictions.csv") if row["fold"] == "1"]
    paths = [small_corpus / each for each in sorted({row["recording"] for row in rows})[:3]]
    assert call(predict, "--model", run, "--fold", 1, *paths, "--out", tmp_path) == 0
    for path in paths:
        expected = [row for row in rows if row["recording"].endswith(path.name)]
        by_start = {row["start_s"]: row for row in read_rows(tmp_path / f"{path.stem}_windows.csv")}
        actual = [by_start[row["start_s"]] for row in expected]
        np.testing.assert_allclose(probabilities(actual), probabilities(expected), atol=1e-5)


def test_folds_predict_as_their_mean_from_the_model_folder_alone(
    detector_run, small_corpus, tmp_path
):
    path = min(small_corpus.rglob("*.edf"))
    shutil.copytree(detector_run / "model", tmp_path / "copy")
    both, *each = (load_model(tmp_path / "copy", fold).predict(path).score for fold in (None, 0, 1))
    np.testing.assert_allclose(both, np.mean(each, axis=0), atol=1e-6)


def test_evaluate_agrees_with_predict_and_score(detector_run, small_corpus, tmp_path, capsys):
    part = small_corpus / "edf" / "eval"
    assert call(evaluate, "--model", detector_run, "--data", part, "--json") == 0
    output = capsys.readouterr()
    results = json.loads(output.out)
    assert results["metrics"].keys() == results_of(detector_run)["metrics"].keys()
    assert "was trained on" in output.err

    assert call(predict, "--model", detector_run, part, "--out", tmp_path) == 0
    labels, scores = [], []
    for recording in open_corpus(part):
        for row in read_rows(tmp_path / f"{recording.path.stem}_windows.csv"):
            start, end = float(row["start_s"]), float(row["end_s"])
            overlaps = [min(end, s.offset_s) - max(start, s.onset_s) for s in recording.seizures]
            labels.append(sum(max(0, overlap) for overlap in overlaps) >= 1)
            scores.append(float(row["score"]))
    assert results["metrics"]["auroc"]["value"] == pytest.approx(
        roc_auc_score(labels, scores), abs=2e-3
    )

    assert call(score, "--ref", part, "--hyp", tmp_path, "--json") == 0
    ovlp = json.loads(capsys.readouterr().out)["ovlp"]
    for count in ("hits", "misses", "false_alarms"):
        assert ovlp[count] == results["events"]["methods"]["ovlp"][count]


def test_a_folder_with_a_bad_file_a_short_one_and_two_of_one_name(
    detector_run, hybrid_run, tmp_path, capsys
):
    data, out = tmp_path / "data", tmp_path / "out"
    for name, seconds in {"a/night": 12, "b/night": 9, "blip": 2}.items():
        (data / name).parent.mkdir(parents=True, exist_ok=True)
        write_edf(data / f"{name}.edf", noise(19, 256 * seconds), seconds=seconds)
    (data / "bad.edf").write_text("not EEG")
    arguments = ["--model", detector_run, data, "--out", out, "--types", hybrid_run]
    assert call(predict, *arguments, "--threshold", 0) == 2
    assert "1 of 4 recordings failed" in capsys.readouterr().err
    assert [len(read_rows(out / name / "night_windows.csv")) for name in "ab"] == [9, 6]
    (window,) = read_rows(out / "blip_windows.csv")
    assert (window["status"], window["end_s"]) == ("short", "2.0")
    (event,) = read_rows(out / "a" / "night_events.tsv", "\t")
    assert (event["onset"], event["duration"]) == ("0.00", "12.00")
    assert (event["eventType"], event["type"]) in {("sz_foc", "fnsz"), ("sz_gen", "gnsz")}
    assert event["type"] in (out / "a" / "night.html").read_text()

    assert (
        call(predict, "--model", detector_run, data / "blip.edf", "--out", out, "--threshold", 1)
        == 0
    )
    assert [row["eventType"] for row in read_rows(out / "blip_events.tsv", "\t")] == ["bckg"]


def test_predict_keeps_an_annotation_file_that_it_did_not_write(detector_run, tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 5), seconds=5)
    (tmp_path / "a_events.tsv").write_text("precious")
    assert call(predict, "--model", detector_run, tmp_path / "a.edf", "--out", tmp_path) == 2
    assert (tmp_path / "a_events.tsv").read_text() == "precious"


def test_a_type_model_keeps_a_detectors_scores(detector_run, hybrid_run, tmp_path, capsys):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 5), seconds=5)
    for run, status in ((detector_run, 0), (hybrid_run, 2)):
        assert call(predict, "--model", run, tmp_path / "a.edf", "--out", tmp_path) == status
    assert "holds a detector's scores" in capsys.readouterr().err
    assert "score" in read_rows(tmp_path / "a_windows.csv")[0]


def test_outputs_stay_inside_their_folder(tmp_path):
    stems = output_stems([tmp_path / "here/../a/x.edf", tmp_path / "here/x.edf"], Path("out"))
    assert stems == [Path("out/a/x"), Path("out/here/x")]


def test_an_output_that_cannot_be_written_is_named(detector_run, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_edf(tmp_path / "a.edf", noise(19, 256 * 5), seconds=5)
    (tmp_path / "out/a_windows.csv").mkdir(parents=True)
    assert call(predict, "--model", detector_run, tmp_path / "a.edf", "--out=~/out") == 2
    assert "a_windows.csv exists, with no record" in capsys.readouterr().err


def test_predicting_from_python_warns_of_the_file(detector_run, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_edf(tmp_path / "a.edf", noise(19, 256 * 9), seconds=9)
    os.truncate(tmp_path / "a.edf", 70_000)
    load_model(detector_run).predict("~/a.edf")
    assert "truncated" in capsys.readouterr().err


def test_evaluate_refuses_flags_that_its_model_cannot_use(detector_run, hybrid_run, small_corpus):
    for run, flag in ((hybrid_run, "--authors-variants"), (detector_run, "--labels=tusz7")):
        assert call(evaluate, "--model", run, "--data", small_corpus, flag) == 2


def test_missing_damaged_and_newer_models_are_explained(hybrid_run, tmp_path):
    with pytest.raises(InputError, match="holds no model"):
        load_model(tmp_path)
    with pytest.raises(InputError, match="0 to 1"):
        load_model(hybrid_run, 2)
    folder = shutil.copytree(hybrid_run / "model", tmp_path / "model")
    (folder / "fold-1.npz").write_bytes((folder / "fold-1.npz").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"fold-1\.npz"):
        load_model(folder)
    (folder / "model.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        load_model(folder)


def test_latency_of_a_config_and_of_a_saved_model(detector_run, tmp_path, capsys):
    quick = ["--seconds", 0, "--json"]
    assert call(latency, "--config", "cnn", "--batch-sizes", 1, 4, "--trace", tmp_path, *quick) == 0
    one, four = json.loads(capsys.readouterr().out)
    assert (one["name"], one["parameters"], four["batch_size"]) == ("cnn", 260_078, 4)
    assert 0 < one["p50_ms"] <= one["p95_ms"] <= one["p99_ms"] <= one["max_ms"]
    stft = 19 * 9 * 2 * 32 * 32  # Cosines and sines, each over a folded frame.
    products = stft + 210 * 171 * 32 + 65 * 288 * 64 + 12 * 576 * 64 + 776 * 256
    assert one["flops"] == four["flops"] == 2 * products
    assert any(tmp_path.rglob("*.xplane.pb"))
    assert call(latency, "--model", detector_run, *quick) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert (row["name"], row["folds"]) == ("cnn1d_lstm", 2)


def test_flops_count_every_turn_of_a_loop():
    def loop(x):
        return jax.lax.scan(lambda x, _: (x @ x, None), x, length=7)

    assert count_flops(loop, np.ones((3, 3), np.float32)) == 7 * 2 * 27


def test_training_leaves_out_the_windows_that_predict_marks(detector_run, tmp_path):
    signal = noise(19, 256 * 60)
    for start_s, length_s in ((7.3, 0.3), (15.9, 0.7), (31, 9)):
        signal[:, round(256 * start_s) : round(256 * (start_s + length_s))] = 0
    write_edf(tmp_path / "a.edf", signal, onsets_s=[*range(50), *range(53, 63)])
    model = load_model(detector_run)
    corpus = Corpus(tmp_path, "custom", (Recording(tmp_path / "a.edf", "a", "a", 63, ()),))
    signals = prepare(corpus, model.leads, model.rate_hz)
    index = detection_windows(signals, model.card.windowing)
    windows = model.predict(tmp_path / "a.edf")
    assert set(windows.status) == {"ok", "dropout", "gap"}
    assert index.position.tolist() == windows.start_s[windows.status == "ok"].tolist()
