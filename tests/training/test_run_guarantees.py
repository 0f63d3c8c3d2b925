"""What whole runs promise: test labels fit nothing, and the settings do what they say."""

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxsz
from jaxsz.storage import read_arrays
from tests.arrays import TINY, noise_recordings
from tests.runs import out_of_fold, read_rows


class Amplitude(nnx.Module):
    """A logistic regression on the signal's size. With a gain of 0 it can only learn a prior."""

    def __init__(self, spec, rngs, *, gain=1.0):
        self.gain = gain
        self.linear = nnx.Linear(1, 2, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, windows):
        return self.linear(self.gain * jnp.log(1e-3 + windows.std(axis=(1, 2))[:, None] / 28))


def run(folder, recordings, settings):
    own = {"model.name": Amplitude, "optimizer.learning_rate": 0.05, "train.max_steps": 40}
    config = jaxsz.load_config("custom", {**TINY, **own, **settings})
    return jaxsz.run_experiment(config, folder, corpus=jaxsz.corpus_from_arrays(recordings))


def test_test_labels_change_no_weight_threshold_or_calibration(tmp_path):
    first, second, recordings = tmp_path / "first", tmp_path / "second", noise_recordings(8)
    for recording in recordings:  # Annotated a little wrongly, so that no fit is trivial.
        recording["seizures"] = [(8, 18)]
    before = run(first, recordings, {"train.calibrate": True})
    for recording in recordings:
        if recording["patient"] in before["folds"][0]["test_patients"]:
            recording["seizures"] = [(3, 7), (15, 38)]
    after = run(second, recordings, {"train.calibrate": True, "cv.load_split": first})

    def changed(fold):
        old, new = (read_arrays(x / "model" / f"fold-{fold}.npz") for x in (first, second))
        assert "calibration" in old and len(old) > 1
        names = {name for name in old if not np.array_equal(old[name], new[name])}
        old, new = before["folds"][fold], after["folds"][fold]
        assert not old["thresholds"]["fallback"]
        return names | {key for key in ("thresholds", "metrics") if old[key] != new[key]}

    assert changed(0) == {"metrics"}
    # The other fold trains on those patients, which shows that a change would be seen.
    assert changed(1) > {"calibration", "thresholds"}


@pytest.mark.parametrize("select_by", ["loss", "score"])
def test_the_saved_weights_are_those_that_select_by_prefers(tmp_path, select_by):
    settings = {"cv.split": "none", "train.select_by": select_by, "train.class_weights": False}
    (stage,) = run(tmp_path, noise_recordings(), settings)["folds"][0]["stages"]
    history = stage["history"]
    # The ranking is soon perfect, while the loss goes on falling.
    best = {
        "loss": min(history, key=lambda entry: entry["validation_loss"]),
        "score": max(history, key=lambda entry: entry["validation_score"]),
    }
    assert best["score"]["validation_loss"] > 1.5 * best["loss"]["validation_loss"]

    model, losses = jaxsz.load_model(tmp_path), []
    rows = read_rows(tmp_path / "predictions.csv")
    for each in noise_recordings():
        labels = [model.classes.index(x["label"]) for x in rows if x["patient"] == each["patient"]]
        if labels:
            scored = model.predict(each["signal"], channels=each["channels"], rate_hz=128)
            losses += list(-np.log(scored.probabilities[np.arange(len(labels)), labels]))
    assert np.mean(losses) == pytest.approx(best[select_by]["validation_loss"], rel=1e-3)


@pytest.mark.parametrize(("class_weights", "expected"), [(True, 0.5), (False, 0.25)])
def test_class_weights_take_the_prior_away(tmp_path, class_weights, expected):
    """A quarter of the windows are ictal. A blind model learns that, unless classes weigh alike."""
    settings = {"cv.split": "none", "model.gain": 0.0, "train.class_weights": class_weights}
    (stage,) = run(tmp_path, noise_recordings(), settings)["folds"][0]["stages"]
    assert out_of_fold(tmp_path)[:, 1] == pytest.approx(expected, abs=0.04)
    # The weights start at a half and the best are kept, so see that training stays there too.
    entropy = -expected * np.log(expected) - (1 - expected) * np.log(1 - expected)
    assert stage["history"][-1]["validation_loss"] == pytest.approx(entropy, abs=0.02)
