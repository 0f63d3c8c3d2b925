"""A run's alarm rules, from its config to its saved model, streams and report."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jaxsz
from jaxsz.data.splits import Fold
from jaxsz.scoring.alarms import AlarmRule, find_alarms
from jaxsz.training.alarm_rules import out_of_fold_mean
from jaxsz.training.inputs import build_index
from tests.arrays import TINY, noise_recordings
from tests.runs import results_of
from tests.training.test_run_guarantees import run


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    run(folder, noise_recordings(8), {"detection.merge_s": 1.5})
    return folder


def test_the_mean_has_its_own_rule_and_each_fold_keeps_its_own(folder):
    results, model = results_of(folder), jaxsz.load_model(folder)
    shipped = results["alarm_rule"]
    assert model.threshold == shipped["threshold"] > shipped["end_threshold"]
    assert model.card.rule == AlarmRule(0, 1.5, shipped["min_duration_s"], shipped["end_threshold"])
    assert model.threshold != np.mean([fold["thresholds"]["event"] for fold in results["folds"]])
    for number, fold in enumerate(results["folds"]):
        own, chosen = jaxsz.load_model(folder, number), fold["thresholds"]
        assert own.threshold == chosen["event"]
        assert own.card.rule == AlarmRule(0, 1.5, chosen["min_duration_s"], chosen["end"])
        tested = [each for each in noise_recordings(8) if each["patient"] in fold["test_patients"]]
        metrics = own.evaluate(jaxsz.corpus_from_arrays(tested))["metrics"]
        for name in "taes_f1", "event_coverage", "event_delay_s", "alarm_delay_s":
            assert metrics[name]["value"] == pytest.approx(fold["metrics"][name])
    assert "The saved model's alarm rule" in (folder / "report.html").read_text()


def test_the_mean_is_of_the_folds_that_did_not_train_on_a_validation_window():
    config = jaxsz.load_config("baseline:sgd", {**TINY, "task": "detection", "data.shift_s": 1})
    index = build_index(config, jaxsz.corpus_from_arrays(noise_recordings(4)), None)
    a, b, c, d = (np.flatnonzero(index.recording == number) for number in range(4))
    folds = [Fold(0, 0, c, a, np.r_[b, d]), Fold(0, 1, np.r_[a, c], b, d), Fold(0, 2, c, b, a)]
    outcomes = [
        SimpleNamespace(
            validation=np.full((len(fold.validation), 2), score),
            test=np.full((len(fold.test), 2), score),
        )
        for fold, score in zip(folds, [0.1, 0.2, 0.9], strict=True)
    ]
    table, fitted_on = out_of_fold_mean(index, folds, outcomes)
    assert [each.patient for each in table.references] == ["p0", "p1"]  # p3 is only ever tested.
    assert table.probabilities[:, 1] == pytest.approx([0.5] * len(a) + [0.4] * len(b))
    assert (fitted_on["seizures"], fitted_on["folds_per_window"]) == (2, 2.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_streams_alarms_are_the_offline_events_in_any_chunks(folder, seed):
    model, rng = jaxsz.load_model(folder), np.random.default_rng(seed)
    model = replace(model, card=replace(model.card, rule=replace(model.card.rule, smooth_s=seed)))
    gains = np.repeat(rng.choice([1, 1.4, 2.2], 60), rng.integers(100, 1500, 60))
    signal = rng.normal(0, 20, (2, len(gains))) * gains
    for at, lost in zip(rng.integers(len(gains), size=6), [np.nan, 0] * 3, strict=True):
        signal[:, at : at + 300] = lost
    windows = model.predict(signal, channels=["FP1", "F7"], rate_hz=200)
    assert {"gap", "dropout"} < set(windows.status)
    expected = find_alarms(
        windows.start_s, windows.score, model.threshold, 1, 1, len(gains) / 200, model.card.rule
    )
    stream, alarms = model.stream(["FP1", "F7"], 200), []
    for chunk in np.split(signal, np.sort(rng.integers(len(gains), size=10**seed * 5)), axis=1):
        stream.push(chunk)
        alarms += stream.alarms
    stream.flush()
    alarms += stream.alarms
    assert len(expected) > 3
    assert [alarm.kind for alarm in alarms] == ["start", "end"] * len(expected)
    np.testing.assert_allclose([alarm[1:4] for alarm in alarms[1::2]], expected, atol=1e-5)


def test_a_target_that_the_hours_cannot_support_is_refused(tmp_path):
    with pytest.raises(jaxsz.InputError, match="cannot support 2 "):
        run(tmp_path, noise_recordings(8), {"detection.false_alarms_per_day": 2})
    assert not any(tmp_path.iterdir())


def test_without_fit_rule_the_model_is_stored_as_it_was_released(tmp_path):
    results = run(tmp_path, noise_recordings(8), {"detection.fit_rule": False})
    card, model = (
        json.loads((tmp_path / "model/model.json").read_text()),
        jaxsz.load_model(tmp_path),
    )
    assert card["thresholds"] is None and "alarm_rule" not in results
    assert model.card.rule == AlarmRule()
    assert model.threshold == np.mean([fold["thresholds"]["event"] for fold in card["folds"]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"merge_s": -2}, "0 or more, or -1"),
        ({"threshold": 1.5}, "1 at most"),
        ({"threshold": 0.3, "end_threshold": 0.6}, "Lower it"),
        ({"fit_rule": False, "false_alarms_per_day": 3}, "fit_rule=True"),
    ],
)
def test_settings_that_cannot_work_are_explained(settings, message):
    with pytest.raises(jaxsz.InputError, match=message):
        jaxsz.load_config("causal", {f"detection.{key}": x for key, x in settings.items()})
