from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.exact import f1_interval, rate_interval, share_interval
from jaxsz.scoring.files import EventFile, format_file_scores, score_files
from jaxsz.scoring.intervals import times_tested
from jaxsz.scoring.predictions import Reference
from jaxsz.scoring.seizure_types import summarise_types
from jaxsz.scoring.text import format_interval, format_scores
from jaxsz.scoring.thresholds import Thresholds
from tests.scoring.examples import detections, noisy_detections, noisy_types


def clopper_pearson(part, whole):
    return tuple(stats.binomtest(part, whole).proportion_ci(method="exact"))


def ends(metric):
    return metric["low"], metric["high"]


def summarise(tests):
    chosen = [Thresholds()] * len(tests)
    return summarise_detection(tests, chosen, AlarmRule(), seed=0, authors_variants=True)


def perfect(patients):
    """19 seizures in 2 hours, all found without a false alarm, in up to two folds."""
    references = [
        Reference(f"r{n}", f"p{n % patients}", 7200 / 19, ((100, 130, "fnsz"),)) for n in range(19)
    ]
    folds = [[r for r in references if int(r.patient[1:]) % 2 == fold] for fold in (0, 1)]
    return [detections(own, lambda _, __, ictal: 1.0 * ictal) for own in folds if own]


@pytest.mark.parametrize(("part", "whole"), [(0, 1), (0, 7), (3, 7), (19, 19), (999, 1000)])
def test_a_share_has_the_interval_of_scipy(part, whole):
    assert share_interval(part, whole) == pytest.approx(clopper_pearson(part, whole), abs=1e-9)


@pytest.mark.parametrize("count", [0, 1, 12, 500])
def test_at_either_end_of_a_rate_the_count_lies_in_a_poisson_tail(count):
    low, high = rate_interval(count, 4)
    assert stats.poisson.cdf(count, 4 * high) == pytest.approx(0.025)
    assert (stats.poisson.sf(count - 1, 4 * low) == pytest.approx(0.025)) if count else low == 0


def test_the_interval_of_f1_covers_the_truth():
    counts = np.random.default_rng(0).poisson([9, 1.5], (2000, 2))
    low, high = np.array([f1_interval(*pair) for pair in counts]).T
    assert 0.95 <= np.mean((low <= 18 / 19.5) & (high >= 18 / 19.5)) < 1


@pytest.mark.parametrize(("patients", "repeats"), [(1, 1), (6, 1), (6, 3)])
def test_a_flawless_detector_gets_the_exact_bounds_of_its_counts(patients, repeats):
    metrics = summarise(perfect(patients) * repeats)["metrics"]
    low, _ = exact = clopper_pearson(19, 19)
    for name in ("ovlp_sensitivity", "szcore_precision", "margin_onset_3s", "authors_ovlp_tpr"):
        assert ends(metrics[name]) == pytest.approx(exact), name
    assert ends(metrics["ovlp_f1"]) == pytest.approx((2 * low / (1 + low), 1))
    most = stats.chi2.ppf(0.975, 2) / 2 * 12
    assert ends(metrics["ovlp_false_alarms_per_24h"]) == pytest.approx((0, most))
    assert [name for name, metric in metrics.items() if metric["low"] == metric["high"]] == []
    assert np.isnan(metrics["auroc"]["low"]) == (patients == 1)


def test_every_interval_holds_its_value_and_the_exact_one():
    summary = summarise([noisy_detections(own, seed) for seed, own in enumerate(["abc", "de"])])
    for name, metric in summary["metrics"].items():
        assert not metric["value"] < metric["low"], name
        assert not metric["value"] > metric["high"], name
    counts = summary["events"]["methods"]["ovlp"]
    hits, false = int(counts["hits"]), int(counts["false_alarms"])
    low, high = clopper_pearson(hits, hits + false)
    assert summary["metrics"]["ovlp_precision"]["low"] <= low + 1e-9
    assert summary["metrics"]["ovlp_precision"]["high"] >= high - 1e-9


def test_types_that_are_all_right_count_each_seizure_and_window_once():
    test = noisy_types("abcd", 0)
    test = replace(test, probabilities=np.eye(3)[test.label], whole_recordings=False)
    columns = ("recording", "start_s", "label", "seizure", "probabilities")
    halves = [replace(test, **{c: getattr(test, c)[n::2] for c in columns}) for n in (0, 1)]
    assert times_tested(halves * 3) == 3
    metrics = summarise_types(halves * 3, [0] * 6, 0)["metrics"]
    assert ends(metrics["seizure_accuracy"]) == pytest.approx(clopper_pearson(12, 12))
    assert ends(metrics["weighted_f1"]) == pytest.approx(clopper_pearson(72, 72))
    assert metrics["seizure_macro_f1"]["low"] <= metrics["seizure_accuracy"]["low"]


def test_annotation_files_get_the_same_bounds():
    files = [EventFile(Path(f"p{n % 4}_{n}.tsv"), [(100, 130, "sz")], 7200 / 19) for n in range(19)]
    scores = score_files([(file, file) for file in files])
    assert ends(scores["metrics"]["taes_sensitivity"]) == pytest.approx(clopper_pearson(19, 19))
    assert "0.824 to 1.000" in format_file_scores(scores)
    assert "0.000 to 44.3" in format_file_scores(scores)


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [(0.5, 1.0, "0.500 to 1.000"), (0.99982, 1.0, "0.99982 to 1.00000"), (1.0, 1.0, "n/a")],
)
def test_no_interval_is_printed_as_a_point(low, high, text):
    assert format_interval({"low": low, "high": high}) == text


def test_the_console_has_a_few_scores_in_words_and_the_users_own():
    results = summarise(perfect(6))
    results["metrics"]["brier"] = {"value": 0.25, "low": None, "high": None}
    results["config"] = {"report": {"metrics": ["mine:brier"]}}
    _, found, false, *rest = (" ".join(x.split()) for x in format_scores(results).splitlines())
    assert found == "Seizures found (19 of 19) 1.000 0.824 to 1.000 ovlp_sensitivity"
    assert false.startswith("False alarms a day (0 in 2.00 h scored) 0.000 0.000 to 44.3")
    assert [line.split()[-1] for line in rest] == ["szcore_f1", "event_delay_s", "auroc", "brier"]


def test_the_console_keeps_means_of_folds_apart_from_pooled_counts():
    results = summarise(perfect(6)) | {"folds": [{}, {}]}
    results["metrics"]["ovlp_sensitivity"] |= {"value": 0.8, "low": 0.5}
    results["metrics"]["event_delay_s"]["value"] = None
    header, found, *_, reason = (" ".join(x.split()) for x in format_scores(results).splitlines())
    assert header.startswith("all folds pooled mean of folds 95 % interval")
    assert found == "Seizures found 1.000 (19 of 19) 0.800 0.500 to 1.000 ovlp_sensitivity"
    assert reason.endswith("had begun by the start of its recording.")


def test_a_rate_has_its_poisson_interval_if_only_one_patient_has_scored_time():
    ann, eve = (EventFile(Path(name), [], 86400) for name in ("ann", "eve"))
    scores = score_files([(ann, replace(ann, seizures=[(1, 5, "seiz")])), (eve, None)])
    expected = stats.chi2.ppf([0.025, 0.975], [2, 4]) / 2
    assert ends(scores["metrics"]["false_alarms_per_day"]) == pytest.approx(expected)
