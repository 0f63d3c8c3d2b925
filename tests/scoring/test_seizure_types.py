import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import confusion_matrix, f1_score

from jaxsz.scoring.seizure_types import summarise_types, vote
from jaxsz.scoring.text import format_scores
from tests.scoring.examples import noisy_types


@pytest.mark.parametrize("average", ["weighted", "macro"])
def test_scores_equal_scikit_learn_even_where_a_fold_lacks_a_class(average):
    tests = [noisy_types(patients, seed) for seed, patients in enumerate(["abcd", "e", "f", "gh"])]
    assert any(len(set(test.label)) < 3 for test in tests)
    majority = [1, 2, 0, 1]
    summary = summarise_types(tests, majority, seed=0)
    expected = {
        "": [(t.label, t.probabilities.argmax(axis=1)) for t in tests],
        "seizure_": [vote(t)[1:] for t in tests],
        "majority_": [(t.label, 0 * t.label + m) for t, m in zip(tests, majority, strict=True)],
    }
    for prefix, pairs in expected.items():
        name, scores = f"{prefix}{average}_f1", [f1_score(*p, average=average) for p in pairs]
        assert [fold[name] for fold in summary["fold_metrics"]] == pytest.approx(scores)
        assert summary["metrics"][name]["value"] == pytest.approx(np.mean(scores))
    pooled = np.hstack(expected[""])
    assert summary["confusion"]["window"] == confusion_matrix(*pooled).tolist()
    per_class = [row["f1"] for row in summary["per_class"]["window"]]
    assert per_class == pytest.approx(f1_score(*pooled, average=None))
    assert json.loads(json.dumps(summary))["per_patient"][0]["seizures"] == 3


def test_votes_count_before_probabilities():
    probabilities = [
        *[[0.4, 0.3, 0.3]] * 3, [0, 1, 0],
        *[[0.51, 0, 0.49]] * 2, *[[0, 0.51, 0.49]] * 1, [0, 0.6, 0.4],
        *[[0, 0, 1]] * 4,
    ]  # fmt: skip
    test = replace(noisy_types("a", 0, windows=4), probabilities=np.array(probabilities))
    assert vote(test)[2].tolist() == [0, 1, 2]


@pytest.mark.parametrize("folds", [1, 40])
def test_the_interval_is_that_of_a_mean_over_patients(folds):
    groups = np.array_split([f"p{index}" for index in range(40)], folds)
    summary = summarise_types([noisy_types(g, i) for i, g in enumerate(groups)], [0] * folds, 0)
    each = [row["accuracy"] for row in summary["per_patient"]]
    metric = summary["metrics"]["accuracy"]
    assert metric["low"] < metric["value"] < metric["high"]
    assert metric["high"] - metric["low"] == pytest.approx(3.92 * np.std(each) / 40**0.5, rel=0.1)


def test_repeats_do_not_narrow_the_interval():
    test = noisy_types("abcdef", 0)
    once, often = (summarise_types([test] * n, [0] * n, 0)["metrics"]["macro_f1"] for n in (1, 9))
    assert often == pytest.approx(once)


def test_one_patient_has_no_interval():
    metrics = summarise_types([noisy_types("a", 0)], [0], 0)["metrics"]
    assert np.isnan(metrics["accuracy"]["low"])
    first = format_scores({"metrics": metrics}).splitlines()[1].split()
    assert first[-3:] == [f"{metrics['weighted_f1']['value']:.3f}", "n/a", "weighted_f1"]


def test_a_fold_without_windows_is_left_out_of_the_mean():
    full, empty = noisy_types("ab", 0), noisy_types("c", 0, windows=0)
    summary = summarise_types([full, empty], [0, 0], 0)
    assert np.isnan(summary["fold_metrics"][1]["weighted_f1"])
    assert summary["metrics"]["weighted_f1"]["value"] == summary["fold_metrics"][0]["weighted_f1"]
