import shutil

import numpy as np
import pytest
from sklearn.metrics import f1_score, log_loss

from jaxsz import load_model, train
from jaxsz.corpora.registry import open_corpus
from jaxsz.data.splits import make_folds
from jaxsz.runs.folder import Run
from jaxsz.training.experiment import build_index
from tests.runs import read_rows, results_of, run, small_config, snapshot, train_arguments

HYBRID = {"train.max_steps": 3, "train.batch_size": 16}


def test_results_agree_with_the_out_of_fold_predictions(hybrid_run):
    results, rows = results_of(hybrid_run), read_rows(hybrid_run / "predictions.csv")
    assert (results["format"], results["model"], results["synthetic"]) == (1, "hybrid", True)
    scores = []
    for fold in results["folds"]:
        own = [row for row in rows if row["fold"] == str(fold["fold"])]
        assert sorted({row["patient"] for row in own}) == fold["test_patients"]
        assert not {*fold["train_patients"], *fold["validation_patients"]} & {
            *fold["test_patients"]
        }
        assert [stage["name"] for stage in fold["stages"]] == ["cnn", "rnn", "head", "finetune"]
        labels, predicted = ([row[key] for row in own] for key in ("label", "predicted"))
        scores.append(f1_score(labels, predicted, average="weighted"))
    assert results["metrics"]["weighted_f1"]["value"] == pytest.approx(np.mean(scores))
    assert "synthetic" in (hybrid_run / "report.html").read_text().lower()
    assert len(list(hybrid_run.glob("tensorboard/fold-*/*/events.*"))) == 8


def test_early_stopping_waits_for_its_patience_and_restores_the_best(small_corpus, tmp_path):
    settings = {"stages.cnn.patience": 2, "optimizer.learning_rate": 3e-3}
    results = run("cnn", small_corpus, tmp_path, settings)
    index = build_index(
        small_config("cnn", small_corpus, settings), open_corpus(small_corpus), None
    )
    for number, fold in enumerate(make_folds(index, "patient", 2, 1, 0.25, 0)):
        losses = [e["validation_loss"] for e in results["folds"][number]["stages"][0]["history"]]
        assert np.argmin(losses) == len(losses) - 3
        output = load_model(tmp_path, number).score_rows(index, fold.validation)
        actual = log_loss(index.label[fold.validation], output, labels=[0, 1])
        assert actual == pytest.approx(min(losses), abs=1e-4)


@pytest.mark.slow
def test_a_frozen_stage_keeps_the_copied_encoder(small_corpus, tmp_path):
    settings = {"train.max_steps": 2, "cv.split": "none"}
    results = run("bcnn", small_corpus, tmp_path / "b", {**settings, "train.stages": "cnn,head"})
    assert results["protocol"]["scored_on"] == "validation"
    run("cnn", small_corpus, tmp_path / "a", settings)
    plain, bilinear = (np.load(tmp_path / name / "model" / "fold-0.npz") for name in "ab")
    names = [name for name in plain if name.startswith("cnn/")]
    assert len(names) == 21
    for name in names:
        np.testing.assert_array_equal(plain[name], bilinear[name])


def test_a_non_finite_loss_stops_the_run(small_corpus, tmp_path, capsys):
    settings = {"optimizer.learning_rate": 1e30, "task": "detection"}
    assert train.main(train_arguments("cnn", small_corpus, tmp_path, settings)) == 1
    assert "loss is not finite" in capsys.readouterr().err
    assert not (tmp_path / "results.json").exists()


def test_a_finished_run_is_left_alone(hybrid_run, small_corpus, capsys):
    before = snapshot(hybrid_run)
    assert train.main([*train_arguments("hybrid", small_corpus, hybrid_run, HYBRID), "--json"]) == 0
    assert capsys.readouterr().out == (hybrid_run / "results.json").read_text()
    assert snapshot(hybrid_run) == before


def refusal(capsys, corpus, folder, settings=None):
    before = snapshot(folder)
    assert (
        train.main(train_arguments("hybrid", corpus, folder, {**HYBRID, **(settings or {})})) == 2
    )
    assert snapshot(folder) == before
    message = capsys.readouterr().err
    assert len(message) < 1000
    return message


def test_mistakes_give_a_short_message_and_write_nothing(small_corpus, tmp_path, capsys):
    folder = tmp_path / "run"
    assert "'cv.folds'" in refusal(capsys, small_corpus, folder, {"cv.flods": 2})
    assert "does not exist" in refusal(capsys, tmp_path / "absent", folder)
    assert "no EEG" in refusal(capsys, tmp_path, folder)
    assert "montage=" in refusal(capsys, small_corpus, folder, {"data.montage": "FP1-F7,FT9-FT10"})
    (tmp_path / "file").touch()
    assert "--workdir" in refusal(capsys, small_corpus, tmp_path / "file" / "run")
    with Run.open(folder, small_config("hybrid", small_corpus)).locked():
        assert "in use" in refusal(capsys, small_corpus, folder)
    folder.mkdir()  # No failed start has left it behind.
    (folder / "report.html").write_text("mine")
    assert "holds report.html" in refusal(capsys, small_corpus, folder)


def test_another_configs_run_is_refused(hybrid_run, small_corpus, capsys):
    assert "seed is 0 there and 1 here" in refusal(capsys, small_corpus, hybrid_run, {"seed": 1})


def test_a_run_does_not_resume_on_changed_data(hybrid_run, small_corpus, tmp_path, capsys):
    corpus, folder = tmp_path / "corpus", tmp_path / "run"
    shutil.copytree(small_corpus, corpus)
    folder.mkdir()
    config = (hybrid_run / "config.json").read_text()
    (folder / "config.json").write_text(config.replace(str(small_corpus), str(corpus)))
    shutil.rmtree(corpus / "edf" / "eval")
    assert "have changed" in refusal(capsys, corpus, folder)
