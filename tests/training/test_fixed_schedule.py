"""Training without validation, and fine-tuning to one patient."""

import numpy as np
import pytest

from jaxsz import InputError, corpus_from_arrays, load_config, load_model, run_experiment, train
from jaxsz.data.split_files import SavedSplit
from jaxsz.data.splits import make_folds
from jaxsz.training.loop import StageRun
from tests.indexes import make_index, recording
from tests.runs import read_rows, results_of, run, small_config, train_arguments

NONE_HELD_OUT = {"cv.validation_share": 0}
EEGNET = {
    **NONE_HELD_OUT,
    "model.name": "examples.eegnet:EEGNet",
    "train.max_steps": 30,
    "stages.fit.patience": 0,
    "detection.threshold": 0.4,
}


@pytest.mark.parametrize("split", ["patient", "seizure", "window", "official", "none"])
def test_the_test_folds_stay_and_all_the_rest_is_trained_on(split):
    parts = ["train"] * 6 + ["dev", "eval"]
    recordings = [recording(f"p{n}", 20, (2, 9), split=part) for n, part in enumerate(parts)]
    index = make_index(recordings, "detection")
    usual, folds = (make_folds(index, split, 2, 2, share, 0) for share in (0.25, 0))
    saved = SavedSplit.of(index, split, usual).for_validation(False).apply(index, split, 2, 2)
    for before, *afters in zip(usual, folds, saved, strict=True):
        for after in afters:
            assert not len(after.validation)
            np.testing.assert_array_equal(after.test, before.test)
            np.testing.assert_array_equal(after.train, np.union1d(before.train, before.validation))
    with pytest.raises(InputError, match=r"made with cv\.validation_share=0"):
        SavedSplit.of(index, split, folds).for_validation(True)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("cnn", {}, r"stopping early\. .*stages\.cnn\.patience=0"),
        ("causal", {}, r"calibration or for fitting the alarm rule.*calibrate=false.*threshold"),
        (
            "causal:starter",
            {"detection.threshold": 0.5, "detection.false_alarms_per_day": 2},
            "day",
        ),
    ],
)
def test_what_needs_validation_data_is_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        load_config(name, {**NONE_HELD_OUT, **settings})


@pytest.mark.parametrize("variant", ["patient", "paper_seizure", "paper_patient"])
def test_seizurenets_fixed_variants_differ_in_nothing_else(variant):
    fixed = load_config(f"seizurenet:{variant}_fixed".replace(":patient_", ":"))
    assert fixed.to_dict() == load_config(f"seizurenet:{variant}", NONE_HELD_OUT).to_dict()


def test_a_detector_keeps_its_last_weights_and_the_given_threshold(
    small_corpus, tmp_path, monkeypatch, capsys
):
    latest, train_stage = [], StageRun._train

    def watched(self, state, best, checkpoints):
        updates = self._stage.program.updates

        def noting(*arguments):
            state, losses = updates(*arguments)
            latest[:] = [np.array(state.weights["head/kernel"])]
            return state, losses

        self._stage.program.updates = noting
        return train_stage(self, state, best, checkpoints)

    monkeypatch.setattr(StageRun, "_train", watched)
    assert train.main(train_arguments("custom", small_corpus, tmp_path, EEGNET)) == 0
    results = results_of(tmp_path)
    assert results["protocol"]["fixed_schedule"]
    for number, fold in enumerate(results["folds"]):
        assert len(fold["train_patients"]) + len(fold["test_patients"]) == 12
        assert fold["stages"][0]["best_step"] == 30
        assert (fold["thresholds"]["window"], fold["thresholds"]["fallback"]) == (0.4, False)
        with np.load(tmp_path / f"model/fold-{number}.npz") as saved:
            np.testing.assert_array_equal(saved["head/kernel"], latest[0][number])
    assert load_model(tmp_path, trust_code=True).threshold == 0.4
    assert "keeps its last weights" in (tmp_path / "report.html").read_text()
    said = capsys.readouterr()
    assert "split by patient, without validation" in said.out
    assert len(said.out.splitlines()) <= 10
    assert "warning" not in said.err


@pytest.mark.parametrize("split", ["patient", "none"])
def test_a_classical_model_is_fitted_to_all_its_training_patients(small_corpus, tmp_path, split):
    settings = {**NONE_HELD_OUT, "cv.split": split, "train.max_steps": 2}
    results = run("baseline:sgd", small_corpus, tmp_path, settings)
    assert all(not fold["validation_patients"] for fold in results["folds"])
    assert bool(results["metrics"]) == (tmp_path / "predictions.csv").exists() == (split != "none")
    assert len(load_model(tmp_path).as_one_fold.patients) == results["data"]["patients"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("bcnn", {f"stages.{stage}.patience": 0 for stage in ("cnn", "head", "finetune")}),
        ("distill", {"stages.teacher.network": "cnn", "stages.student.teacher": "cnn"}),
        ("causal:starter", {"detection.threshold": 0.5, "cv.split": "none", "train.max_steps": 45}),
    ],
)
def test_stages_teachers_and_mining_need_no_validation(small_corpus, tmp_path, name, settings):
    results = run(name, small_corpus, tmp_path, {**NONE_HELD_OUT, "train.max_steps": 4, **settings})
    for stage in results["folds"][0]["stages"]:
        assert stage["best_step"] == stage["steps"] > 0
        assert stage["history"][-1]["validation_loss"] is None
    assert load_model(tmp_path).classes == tuple(results["classes"])


def test_a_detector_is_tuned_to_one_patient_and_tested_on_the_later_recordings(
    eegnet_run, tmp_path
):
    rng, channels = np.random.default_rng(0), ["FP1-F7", "F7-T3", "FP2-F8", "F8-T4"]

    def made(patient):
        signal = rng.normal(0, 20, (4, 30 * 128))
        signal[:, 1280:2560] += 80 * np.sin(np.arange(1280) / 5)
        return {"signal": signal, "channels": channels, "rate_hz": 128, "patient": patient}

    given = [made(name) | {"seizures": [(10, 20)]} for name in ["new"] * 4 + ["other"]]
    settings = {
        "model.name": "examples.eegnet:EEGNet",
        "train.max_steps": 30,
        "train.init_from": eegnet_run,
        "data.patients": "new",
        "cv.split": "chronological",
    }
    config = small_config("custom", tmp_path, settings)
    results = run_experiment(config, tmp_path, corpus=corpus_from_arrays(given))
    (course,) = results["chronology"]
    parts = [course[part] for part in ("train", "validation", "test")]
    assert parts == [["new/0"], ["new/1"], ["new/2", "new/3"]]
    assert {row["recording"] for row in read_rows(tmp_path / "predictions.csv")} == set(parts[2])
    assert "Chronological split" in (tmp_path / "report.html").read_text()
    assert load_model(tmp_path, trust_code=True).card.split == results["protocol"]["split"]

    source = load_model(eegnet_run, fold=0, trust_code=True)
    expected = source.evaluate(corpus_from_arrays(given[2:4]))["metrics"]
    for name, metric in results["comparisons"][0]["metrics"].items():
        assert metric["value"] == pytest.approx(expected[name]["value"], abs=1e-4), name
