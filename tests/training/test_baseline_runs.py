import os
import shutil

import numpy as np
import pytest

from jaxsz import InputError, evaluate, latency, load_model, open_corpus
from jaxsz.disk import size_of
from tests.edf_files import noise, write_edf
from tests.runs import probabilities, read_rows, results_of, run


@pytest.mark.parametrize(
    ("name", "task"),
    [("knn", "type"), ("sgd", "detection"), ("xgboost", "type"), ("adaboost", "type")],
)
def test_a_classical_model_runs_on_another_runs_folds(
    name, task, hybrid_run, small_corpus, tmp_path, capsys
):
    settings = {"task": task, "seed": 7, "cv.load_split": str(hybrid_run), "train.max_steps": 5}
    results = run(f"baseline:{name}", small_corpus, tmp_path, {**settings, "features.f_max_hz": 12})
    assert "ignores train.batch_size." in capsys.readouterr().err
    for ours, theirs in zip(results["folds"], results_of(hybrid_run)["folds"], strict=True):
        for part in ("train_patients", "validation_patients", "test_patients"):
            assert ours[part] == theirs[part]

    rows = read_rows(tmp_path / "predictions.csv")
    rows = [row for row in rows if row["recording"] == rows[0]["recording"]]
    windows = load_model(tmp_path, 0).predict(small_corpus / rows[0]["recording"])
    chosen = np.isin(windows.start_s.round(6), [float(row["start_s"]) for row in rows])
    np.testing.assert_allclose(windows.probabilities[chosen], probabilities(rows), atol=1e-6)
    assert evaluate.main(["--model", str(tmp_path), "--data", str(small_corpus / "edf/eval")]) == 0
    assert latency.main(["--model", str(tmp_path), "--seconds", "0"]) == 0


def test_a_recording_without_windows_is_missed_once_whatever_its_name(small_corpus, tmp_path):
    """Every fold tests its patient, and its name is not UTF-8."""
    data, rows = tmp_path / "data", ["file,patient,onset,offset"]
    data.mkdir()
    for number, recording in enumerate(each for each in open_corpus(small_corpus) if each.seizures):
        shutil.copy(recording.path, data / f"{number}.edf")
        rows.append(
            f"{number},ann,{recording.seizures[0].onset_s},{recording.seizures[0].offset_s}"
        )
    write_edf(data / "flat.edf", 0 * noise(19, 256 * 9), seconds=9)
    (data / "seizures.csv").write_text("\n".join([*rows, "flat,ann,2,6"]))
    odd = data / os.fsdecode(b"m\xfcller")
    odd.mkdir()
    (data / "0.edf").rename(odd / "0.edf")
    settings = {"task": "detection", "cv.split": "seizure", "features.f_max_hz": 6}
    results = run("baseline:sgd", data, tmp_path / "run", settings)
    ovlp = results["events"]["methods"]["ovlp"]
    assert ovlp["hits"] + ovlp["misses"] == len(rows)
    rows = read_rows(tmp_path / "run/predictions.csv")
    for number, fold in enumerate(results["folds"]):
        ictal = [r for r in rows if (r["fold"], r["label"]) == (str(number), "seizure")]
        found = np.mean([row["predicted"] == "seizure" for row in ictal])
        assert found == pytest.approx(fold["metrics"]["tpr"])

    moved = data.rename(tmp_path / "moved")
    assert run("baseline:sgd", moved, tmp_path / "run", settings) == results
    assert "ller/0.edf" in (tmp_path / "run/predictions.csv").read_text()


def test_a_finished_run_says_how_to_get_back_what_was_deleted(small_corpus, tmp_path, capsys):
    def repeat():
        return run("baseline:sgd", small_corpus, tmp_path, {"features.f_max_hz": 6})["metrics"]

    metrics = repeat()
    (tmp_path / "report.html").unlink()
    shutil.rmtree(tmp_path / "model")
    repeat()
    assert (tmp_path / "report.html").exists()
    assert "move results.json away" in capsys.readouterr().err
    (tmp_path / "results.json").unlink()
    assert repeat() == metrics
    assert len(load_model(tmp_path).card.folds) == 2


def test_k_nn_stores_a_window_once_or_on_request_not_at_all(small_corpus, tmp_path):
    settings = {"features.f_max_hz": 48, "cv.repeats": 3}
    without = run("baseline:knn", small_corpus, tmp_path, {**settings, "train.store_points": False})
    with pytest.raises(InputError, match=r"results\.json.*train\.store_points=true"):
        load_model(tmp_path)
    once = 4 * 4 * 48 * without["data"]["windows"]
    assert size_of(tmp_path / "model") + size_of(tmp_path / "checkpoints") < once / 2

    (tmp_path / "results.json").unlink()
    assert run("baseline:knn", small_corpus, tmp_path, settings)["metrics"] == without["metrics"]
    assert once / 2 < (tmp_path / "model/points.npy").stat().st_size <= once + 128
    assert len(load_model(tmp_path).card.folds) == 6
