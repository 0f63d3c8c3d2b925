import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from sklearn import metrics as sklearn

from jaxsz import InputError
from jaxsz.scoring import nedc
from jaxsz.scoring.alarms import AlarmRule, find_alarms
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.predictions import Reference, scored_spans
from jaxsz.scoring.ranking import Ranking, coarse_edges
from jaxsz.scoring.rates import outcome_of
from jaxsz.scoring.text import format_scores
from jaxsz.scoring.thresholds import Thresholds, choose_thresholds
from jaxsz.scoring.timeline import Timeline
from tests.scoring.examples import detections, noisy_detections

RULE = AlarmRule()


def summarise(*tests, thresholds=None):
    chosen = [thresholds or Thresholds()] * len(tests)
    summary = summarise_detection(tests, chosen, RULE, seed=0, authors_variants=True)
    json.dumps(summary)
    return summary, {name: metric["value"] for name, metric in summary["metrics"].items()}


def test_window_scores_equal_scikit_learn_with_ties():
    tests = [noisy_detections(patients, seed) for seed, patients in enumerate(["abc", "d"])]
    tests = [replace(test, probabilities=test.probabilities.round(1)) for test in tests]
    summary, values = summarise(*tests)
    for name, score in {
        "auroc": sklearn.roc_auc_score,
        "auprc": sklearn.average_precision_score,
        "tpr": lambda y, p: sklearn.recall_score(y, p >= 0.5),
        "tnr": lambda y, p: sklearn.recall_score(y, p >= 0.5, pos_label=0),
        "weighted_f1": lambda y, p: sklearn.f1_score(y, p >= 0.5, average="weighted"),
        "majority_weighted_f1": lambda y, p: sklearn.f1_score(y, 0 * y, average="weighted"),
    }.items():
        expected = [score(test.label, test.probabilities[:, 1]) for test in tests]
        assert values[name] == pytest.approx(np.mean(expected)), name
    assert summary["per_patient"][-1]["auroc"] == summary["fold_metrics"][1]["auroc"]
    roc = summary["curves"]["roc"]
    assert np.trapezoid(roc["tpr"], roc["fpr"]) == pytest.approx(values["auroc"], abs=0.005)


def test_the_bins_of_the_intervals_keep_both_areas_when_seizures_are_rare():
    rng = np.random.default_rng(0)
    ictal = rng.random(200_000) < 0.01
    scores = rng.normal(size=len(ictal)) + 2.5 * ictal
    exact, coarse = (
        Ranking.of(scores, ictal),
        Ranking.of(scores, ictal, coarse_edges(scores, ictal)),
    )
    assert coarse.auroc() == pytest.approx(exact.auroc(), abs=2e-4)
    assert coarse.auprc() == pytest.approx(exact.auprc(), abs=3e-3)


def test_a_late_detector_with_one_false_alarm():
    references = [
        Reference("a", "a", 1000, ((100, 140, "fnsz"), (500, 520, "gnsz"))),
        Reference("b", "b", 800, ()),
    ]
    alarms = {"a": (101, 139), "b": (300, 310)}

    def score(reference, start_s, ictal):
        first_s, last_s = alarms[reference.name]
        return 1.0 * ((start_s >= first_s) & (start_s <= last_s))

    summary, values = summarise(detections(references, score))
    expected = {
        "ovlp_sensitivity": 0.5,
        "ovlp_false_alarms_per_24h": 48,
        "taes_sensitivity": 0.45,
        "szcore_f1": 0.5,
        "margin_onset_3s": 0,
        "margin_onset_5s": 0.5,
        "margin_offset_3s": 0.5,
        "onset_latency_s": 4,
        "alarm_delay_s": 5,
        "event_coverage": 0.9,
        "event_alarms_per_seizure": 1,
        "event_delay_s": 5,
    }
    assert {name: values[name] for name in expected} == pytest.approx(expected)
    assert [row["false_alarms"] for row in summary["per_patient"]] == [0, 1]
    fnsz, gnsz = summary["per_type"]
    assert (fnsz["hits"], fnsz["tnr"], gnsz["hits"], gnsz["auroc"]) == (1, 1, 0, 0.5)
    curve = summary["curves"]["alarms"]
    assert (curve["sensitivity"][-1], curve["false_alarms_per_24h"][-1]) == (0.5, 48)
    # Only one patient has seizures, so resampling patients says nothing about sensitivity.
    assert np.isnan(summary["metrics"]["ovlp_sensitivity"]["low"])


@pytest.mark.parametrize(("duration_s", "seizures"), [(60, ()), (60, ((0, 60, "fnsz"),)), (2, ())])
def test_a_fold_without_both_classes_has_no_areas(duration_s, seizures):
    lacking = detections([Reference("z", "z", duration_s, seizures)], lambda r, s, ictal: s / 60)
    summary, values = summarise(lacking)
    assert np.isnan([values["auroc"], values["auprc"], values["onset_latency_s"]]).all()
    assert "roc" not in summary["curves"]
    assert choose_thresholds(lacking, RULE) == Thresholds(0.5, 0.5, 0.5, fallback=True)
    summary, values = summarise(lacking, noisy_detections("a", 0))
    assert values["auroc"] == summary["fold_metrics"][1]["auroc"]


def test_false_alarms_are_counted_over_scored_time_and_by_nedc_over_all():
    ten_minutes = detections([Reference("a", "a", 600, ())], lambda r, s, _: 1.0 * (s // 9 == 20))
    then_flat = Reference("a", "a", 600 + 8 * 3600, ((5000, 5040, "sz"),))
    test = replace(ten_minutes, references=(then_flat, Reference("b", "a", 0.5, ())))
    summary, values = summarise(test)
    assert values["false_alarms_per_day"] == outcome_of(test, 0.5, RULE).false_alarms_per_day == 144
    assert summary["per_patient"][0]["false_alarms_per_24h"] == 144
    assert summary["curves"]["alarms"]["false_alarms_per_24h"][-1] == 144
    for method in ("ovlp", "taes", "szcore"):
        assert values[f"{method}_false_alarms_per_24h"] == pytest.approx(86400 / 29400.5)
    text = format_scores(summary)
    assert "False alarms a day (1 in 0.17 h scored)" in text and "(1 in 8.17 h)" in text
    assert "(0 of 1)" in text and "1 seizure(s) could not be scored" in text
    assert "NEDC" not in format_scores(summarise(ten_minutes)[0])


@pytest.mark.parametrize(
    ("start_s", "window_s", "shift_s", "expected"),
    [
        ([0, 1, 2, 3, 4, 5, 6], 4, 1, [(0, 10.5)]),
        ([1, 6], 4, 1, [(1, 5), (6, 10.5)]),
        ([0, 4], 4, 4, [(0, 8)]),
        ([0, 5, 10], 0.5, 5, [(0, 10.5)]),
        ([], 4, 1, []),
    ],
)
def test_scored_time_is_what_scored_windows_cover(start_s, window_s, shift_s, expected):
    assert [*map(tuple, scored_spans(np.array(start_s), window_s, shift_s, 10.5))] == expected


def test_a_score_of_nan_is_refused():
    test = noisy_detections("ab", 0)
    test.probabilities[-1] = np.nan
    for use in summarise, lambda table: choose_thresholds(table, RULE):
        with pytest.raises(InputError, match=r"NaN in 1 usable window.*b/b"):
            use(test)


def test_scattered_windows_get_no_event_scores():
    summary, values = summarise(replace(noisy_detections("ab", 0), whole_recordings=False))
    assert "events" not in summary
    assert "hits" not in summary["per_patient"][0]
    assert list(values)[-1] == "majority_weighted_f1"


def test_thresholds_are_the_best_points_of_the_roc_curve():
    validation = noisy_detections("abc", 0)
    chosen = choose_thresholds(validation, RULE)
    assert Thresholds(**json.loads(json.dumps(asdict(chosen)))) == chosen
    fpr, tpr, _ = sklearn.roc_curve(validation.label, validation.probabilities[:, 1])
    for threshold, allowed in ((chosen.window, fpr <= 1), (chosen.margin, fpr <= 0.05)):
        _, values = summarise(validation, thresholds=Thresholds(window=threshold))
        assert values["tpr"] + values["tnr"] - 1 == pytest.approx((tpr - fpr)[allowed].max())


def test_the_event_threshold_beats_the_window_threshold_on_new_patients():
    chosen = choose_thresholds(noisy_detections("abcd", 0), RULE)
    test = noisy_detections("efgh", 1)
    tuned, plain = (
        summarise(test, thresholds=Thresholds(event=threshold))[1]["ovlp_f1"]
        for threshold in (chosen.event, chosen.window)
    )
    assert tuned > plain + 0.2


def test_an_alarm_that_never_stops_is_not_chosen():
    references = [Reference(name, name, 100, ((0, 60, "seiz"),)) for name in "abc"]
    rng = np.random.default_rng(0)
    validation = detections(references, lambda r, s, ictal: 0.3 * ictal + 0.7 * rng.random(len(s)))
    assert choose_thresholds(validation, RULE).event >= 0.3


def test_recordings_on_one_timeline_score_as_they_do_apart():
    test = noisy_detections("abc", 0, duration_s=260.4)
    apart = np.zeros((2, 3))
    for index, reference in enumerate(test.references):
        own = test.recording == index
        found = find_alarms(
            test.start_s[own], test.probabilities[own, 1], 0.2, 4, 1, reference.duration_s, RULE
        )
        pair = [nedc.fuse(e[:2] for e in side) for side in (reference.seizures, found)]
        apart += [nedc.ovlp(*pair), nedc.taes(*pair)]
    timeline = Timeline(test, RULE)
    pair = timeline.reference, timeline.hypothesis(0.2)
    np.testing.assert_allclose([nedc.ovlp(*pair), nedc.taes(*pair)], apart)
