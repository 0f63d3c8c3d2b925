"""DCRNN through the trainer and the commands."""

import edfio
import numpy as np
import pytest

from jaxsz import export, load_model
from jaxsz.configuration.loading import load_config
from jaxsz.training.experiment import train
from tests.deployment.test_export import outputs_without_jaxsz
from tests.devices import on_devices
from tests.runs import run
from tests.training.test_mesh import accelerator_dry_run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("source", "task"), [("dcrnn:correlation", "type"), ("dcrnn", "detection")]
)
def test_predict_stream_export_and_evaluate_agree(source, task, small_corpus, tmp_path):
    settings = {"task": task, "data.rate_hz": 50, "data.window_s": 4, "data.shift_s": 2}
    settings |= {"model.units": 4, "train.max_steps": 4, "cv.split": "none"}
    results = run(source, small_corpus, tmp_path / "run", settings)
    model, path = load_model(tmp_path / "run"), min(small_corpus.rglob("*.edf"))
    offline = model.predict(path).probabilities
    assert np.ptp(offline, axis=0).min() > 1e-3

    signals = [each for each in edfio.read_edf(path).signals if each.label.startswith("EEG")]
    stream = model.stream([each.label for each in signals], signals[0].sampling_frequency)
    chunks = np.array_split(np.stack([each.data for each in signals]), 7, axis=1)
    windows = [window for chunk in chunks for window in stream.push(chunk)] + stream.flush()
    np.testing.assert_allclose([each.probabilities for each in windows], offline, atol=1e-4)

    assert (
        export.main(["--model", str(tmp_path / "run"), "--out", str(tmp_path / "model.zip")]) == 0
    )
    np.testing.assert_allclose(outputs_without_jaxsz(model, path, tmp_path)[0], offline, atol=1e-4)

    scores = model.evaluate(small_corpus)
    assert scores["data"]["windows"] == results["data"]["windows"]
    assert scores["protocol"].get("one_clip", False) == (task == "type")


def test_each_device_has_its_share_of_both_stages():
    for stage in on_devices(4, accelerator_dry_run, "dcrnn:correlation+pretrain", {}):
        assert 0.9 < stage["flops_over_ideal"] <= 1.15
        assert stage["gathers"] == 0


def test_both_stages_learn_at_full_size(small_corpus, tmp_path):
    settings = {"data.root": small_corpus, "cv.split": "none", "train.max_steps": 4}
    settings |= {"stages.pretrain.validations": 4, "stages.fit.validations": 4}
    results = train(load_config("dcrnn:pretrain", settings), tmp_path)
    for stage in results["folds"][0]["stages"]:
        assert stage["history"][-1]["train_loss"] < stage["history"][0]["train_loss"]


@pytest.mark.parametrize(
    ("source", "metric", "least"),
    [
        ("dcrnn", "weighted_f1", 0.6),
        ("dcrnn:correlation", "weighted_f1", 0.6),
        ("dcrnn:pretrain", "weighted_f1", 0.6),
        ("dcrnn:detection", "auroc", 0.9),
    ],
)
def test_the_demo_learns(source, metric, least, tmp_path):
    assert train(load_config(source), tmp_path)["metrics"][metric]["value"] > least
