"""Sweeps that really train, and their tables."""

import json
import math
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from jaxsz.sweeps.comparison import Scores, best_of, nested_score
from tests.runs import out_of_fold, read_rows, results_of, run, snapshot
from tests.sweeps.examples import (
    CNN,
    KNN,
    run_sweep,
    statuses,
    sweep_arguments,
    table_of,
    write_sweep,
)

MARKUP = "=<script>alert(1)</script>"
GRIDS = (
    {**KNN, "cv.repeats": 2, "model.neighbours": [1, 40]},
    {**KNN, "cv.repeats": 2, "seed": 1, "model.neighbours": [1, 40]},
    {**KNN, "cv.repeats": 2, "features.name": MARKUP},
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory, small_corpus):
    file = write_sweep(tmp_path_factory.mktemp("sweep") / "knn.py", *GRIDS[::-1])
    assert run_sweep(file, small_corpus) == 2
    return file


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.parent, tmp_path / "copy") / finished.name


def folder_of(file, row):
    return file.parent / "out" / "trials" / row["name"]


def test_a_failed_trial_is_reported_as_text_and_the_others_finish(finished):
    assert statuses(finished) == ["failed", *["finished"] * 4]
    failed = read_rows(finished.parent / "out" / "table.csv")[0]
    assert MARKUP in failed["reason"]
    assert failed["features.name"] == f"'{MARKUP}"
    page = (finished.parent / "out" / "report.html").read_text()
    assert "<script>" not in page
    for words in ("&lt;script&gt;", "Synthetic data.", "hold out whole patients", "1 of 5 trials"):
        assert words in page


def test_the_table_has_each_runs_scores_and_pairs_only_equal_folds(finished):
    rows = table_of(finished)["trials"][1:]
    results = [results_of(folder_of(finished, row)) for row in rows]
    scores = [[fold["metrics"]["weighted_f1"] for fold in each["folds"]] for each in results]
    validation = [np.mean([f["validation_score"] for f in each["folds"]]) for each in results]
    best = int(np.argmax(validation))
    assert [row["best"] for row in rows] == [number == best for number in range(4)]
    same_seed, other_seed = best ^ 1, best ^ 2

    lines = read_rows(finished.parent / "out" / "table.csv")[1:]
    for line, each in zip(lines, results, strict=True):
        assert float(line["weighted_f1_low"]) == each["metrics"]["weighted_f1"]["low"]
        assert (line["synthetic"], line["split"]) == ("true", "patient")
    assert lines[other_seed]["paired_p"] == ""
    assert float(lines[other_seed]["mann_whitney_p"]) == pytest.approx(
        stats.mannwhitneyu(scores[other_seed], scores[best], method="asymptotic").pvalue
    )
    # Two folds: test and training parts are equally large, so the variance is (1/4 + 1) s².
    plain = stats.ttest_rel(scores[same_seed], scores[best]).statistic
    assert float(lines[same_seed]["paired_t"]) == pytest.approx(plain / math.sqrt(5))


def test_choices_follow_validation_scores_and_not_test_scores():
    def scores(validation, test, folds="same"):
        return Scores({}, {}, np.array(validation), np.array(test), 1, 1, folds, {})

    trials = {"lucky": scores([0.5, 0.7], [0.9, 0.8]), "chosen": scores([0.8, 0.6], [0.1, 0.2])}
    assert best_of({"undefined": scores([np.nan] * 2, [1, 1]), **trials}) == "chosen"
    assert nested_score(list(trials.values())) == pytest.approx((0.1 + 0.8) / 2)
    assert nested_score([*trials.values(), scores([1, 1], [1, 1], "other")]) is None


def test_a_changed_grid_reuses_finished_trials(copy, small_corpus, capsys):
    before = snapshot(copy.parent / "out" / "trials")
    write_sweep(copy, {**GRIDS[0], "cv.split": ["patient", "seizure"], "model.neighbours": 1})
    assert run_sweep(copy, small_corpus, "--json") == 0
    table = json.loads(capsys.readouterr().out)
    after = snapshot(copy.parent / "out" / "trials")
    assert before.items() <= after.items()
    assert sum(path.name == "results.json" for path in after) == 5
    assert len(table["not_in_grid"]) == 3
    # Another protocol is another question: each has its own best, and they are not compared.
    assert [group["protocol"]["split"] for group in table["groups"]] == ["patient", "seizure"]
    assert all(row["best"] and "paired" not in row for row in table["trials"])


def test_a_corpus_that_has_changed_is_refused(small_corpus, tmp_path, capsys):
    corpus = shutil.copytree(small_corpus, tmp_path / "corpus")
    file = write_sweep(tmp_path / "knn.py", KNN)
    assert run_sweep(file, corpus) == 0 and run_sweep(file, corpus) == 0
    before = snapshot(tmp_path / "out" / "trials")
    shutil.rmtree(corpus / "edf" / "eval")
    for neighbours in (5, [5, 1]):
        write_sweep(file, {**KNN, "model.neighbours": neighbours})
        assert run_sweep(file, corpus) == 2
        assert "have changed since the sweep" in capsys.readouterr().err
    assert snapshot(tmp_path / "out" / "trials") == before
    assert run_sweep(file, corpus, "--table") == 0


def test_compare_within_separates_trials(copy, small_corpus):
    write_sweep(copy, *GRIDS[:2], compare_within=("seed",))
    assert run_sweep(copy, small_corpus, "--table") == 0
    groups = table_of(copy)["groups"]
    assert [(g["within"]["seed"], len(g["trials"])) for g in groups] == [(0, 2), (1, 2)]


def test_damaged_results_are_reported(copy, small_corpus, capsys):
    write_sweep(copy, GRIDS[0])
    (folder_of(copy, table_of(copy)["trials"][-1]) / "results.json").write_text('{"format": 1}')
    assert run_sweep(copy, small_corpus) == 1
    assert "results.json is damaged" in capsys.readouterr().out


@pytest.mark.slow
def test_stacked_trials_end_as_they_would_alone(small_corpus, tmp_path, capsys):
    file = write_sweep(tmp_path / "cnn.py", {**CNN, "optimizer.learning_rate": [1e30, 1e-3]})
    assert run_sweep(file, small_corpus) == 1
    assert "in 2 runs" in capsys.readouterr().err
    diverged, sound = table_of(file)["trials"]
    assert "not finite" in diverged["reason"]
    run("cnn", small_corpus, tmp_path / "alone", {"train.max_steps": 6, **sound["settings"]})
    alone = out_of_fold(tmp_path / "alone")
    np.testing.assert_allclose(out_of_fold(folder_of(file, sound)), alone, atol=2e-3)


def run_side_by_side(file, corpus, options):
    commands = [
        [sys.executable, "-m", "jaxsz.sweep", *sweep_arguments(file, corpus, *own)]
        for own in options
    ]
    processes = [subprocess.Popen(each, stdout=subprocess.PIPE, text=True) for each in commands]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(options)
    return outputs


@pytest.mark.slow
def test_concurrent_shards_leave_one_whole_table(small_corpus, tmp_path):
    file = write_sweep(tmp_path / "knn.py", {**KNN, "model.neighbours": [1, 2, 3]})
    run_side_by_side(file, small_corpus, [["--shard=0/2"], ["--shard=1/2"]])
    assert statuses(file) == ["finished"] * 3


@pytest.mark.slow
def test_two_processes_train_a_sweep_together(small_corpus, tmp_path):
    file = write_sweep(tmp_path / "cnn.py", {**CNN, "seed": [0, 1]}, trials_at_once=1)
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"]
    places = [[*cluster, f"--process-id={number}"] for number in range(2)]
    leader, other = run_side_by_side(file, small_corpus, places)
    assert "2 finished" in leader
    assert "finished" not in other
    assert statuses(file) == ["finished"] * 2
