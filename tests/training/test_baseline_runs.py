import numpy as np
import pytest

from jaxsz import evaluate, latency, load_model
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
