"""The user's own loss, optimiser, schedule, augmentation, metric and corpus reader."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.metrics import brier_score_loss

import jaxsz
from jaxsz import InputError
from jaxsz.annotations.events import Annotation
from jaxsz.annotations.seizure import Seizure
from jaxsz.configuration.loading import load_config
from jaxsz.corpora.reader import Reader
from jaxsz.kernels.batch import Division, divided
from jaxsz.training.model_checks import check_model
from jaxsz.training.own_parts import own_augmentation, own_optimiser, own_schedule
from jaxsz.training.update import Controls, descend
from tests.edf_files import noise, write_edf
from tests.runs import SMALL, out_of_fold, probabilities, read_rows, run
from tests.training.test_devices import train_until


def scaled_loss(logits, labels, *, scale=1.0):
    return scale * optax.softmax_cross_entropy_with_integer_labels(logits, labels)


def jitter(window, key, *, size_uv=1.0):
    return window + size_uv * jax.random.normal(key, window.shape)


def first_update_only(learning_rate, steps, *, factor=1.0):
    return lambda step: factor * learning_rate if step == 0 else 0.0


def brier(labels, probabilities):
    return brier_score_loss(labels, probabilities[:, 1])


class Named(Reader):
    """Files such as `ann_3-8.edf`."""

    @staticmethod
    def claims(path):
        return "_" in path.stem

    def patient(self, path):
        return path.stem.split("_")[0]

    def annotation(self, path):
        return Annotation((Seizure(*map(float, path.stem.split("_")[1].split("-"))),))


def test_every_part_takes_effect_in_a_run_that_resumes(small_corpus, tmp_path):
    settings = {
        "loss.name": scaled_loss,
        "loss.scale": 1000,
        "augment.name": jitter,
        "optimizer.name": "optax:lion",
        "optimizer.weight_decay": 0.0,
        "optimizer.schedule": first_update_only,
        "optimizer.learning_rate": 0.25,
        "schedule.factor": 2,
        "report.metrics": brier,
        "train.max_steps": 4,
        "train.hard_share": 0,
        "augment.patterns": 0,
    }
    assert train_until("causal", small_corpus, tmp_path, settings, stop=2) == "stopped"
    results = run("causal", small_corpus, tmp_path, settings)
    assert results["folds"][0]["stages"][0]["history"][0]["train_loss"] > 100
    # Lion moves each weight by its rate, and biases start at 0.
    assert set(np.abs(np.load(tmp_path / "model/fold-0.npz")["hidden/bias"])) == {0.5}

    rows = read_rows(tmp_path / "predictions.csv")
    for fold in results["folds"]:
        own = [row for row in rows if int(row["fold"]) == fold["fold"]]
        expected = brier([row["label"] == "seizure" for row in own], probabilities(own))
        assert fold["metrics"]["brier"] == pytest.approx(expected, abs=1e-5)
    metric = results["metrics"]["brier"]
    assert metric["low"] < metric["value"] < metric["high"]
    assert jaxsz.load_model(tmp_path).classes  # Inference needs none of that code.


def test_adamw_follows_its_formula():
    config = load_config("cnn", {"optimizer.name": "adamw", "optimizer.weight_decay": "0.1"})
    optimiser, weights, gradients = own_optimiser(config), jnp.r_[1.0, -2], jnp.r_[3.0, 4]
    controls = Controls(None, 0, 0, learning_rate=0.5, clip_norm=0.0, l2=0.0, distillation=None)
    new, _ = descend(weights, gradients, optimiser(0).init(weights), controls, optimiser)
    np.testing.assert_allclose(new, weights - 0.5 * (1 + 0.1 * weights), atol=1e-5)


def test_a_schedule_of_optax_fits_the_stage():
    settings = {"optimizer.schedule": "optax:cosine_decay_schedule", "schedule.alpha": "0.5"}
    expected = 0.1 * (0.75 + 0.25 * np.cos(np.pi * np.arange(8) / 8))
    np.testing.assert_allclose(own_schedule(load_config("cnn", settings), 0.1, 8), expected, 1e-6)


def test_an_augmentation_differs_by_window_and_not_by_device():
    augment = own_augmentation(load_config("cnn", {"augment.name": jitter, "augment.size_uv": 9}))
    key, whole = jax.random.key(0), augment(jnp.zeros((5, 2, 400)), jax.random.key(0))
    with divided(Division("data", 5, 3)):
        parts = jax.vmap(lambda x: augment(x, key), axis_name="data")(jnp.zeros((3, 2, 2, 400)))
    np.testing.assert_allclose(np.concatenate(parts)[:5], whole, atol=1e-5)
    assert whole.std(0).mean() > 6


def mean_loss(logits, labels):
    return scaled_loss(logits, labels).mean()


def cropped(window, key):
    return window[:, 1:]


def broken(first, second=None):
    return 1 / 0


def needs_size(window, key, *, size):
    return window * size


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss.name": mean_loss}, "a loss for each window"),
        ({"loss.name": broken}, r"test_own_parts.py, line \d+: ZeroDivisionError"),
        ({"loss.name": "focal"}, "cross_entropy, package.module:function"),
        ({"loss.name": "absent:focal"}, "no module absent"),
        ({"loss.name": "loss.py/focal:x"}, "as package.module:Name"),
        ({"loss.name": scaled_loss, "loss.scal": 2}, "Did you mean 'loss.scale'"),
        ({"loss.name": lambda logits, labels: 0}, "Define it with `def`"),
        ({"augment.name": cropped}, r"shape that it is given, \(19, 250\)"),
        ({"augment.name": needs_size}, "Set augment.size"),
        ({"optimizer.name": "optax:constant_schedule"}, "must return an optax.Gradient"),
        ({"optimizer.weight_decay": 0.1}, "Unknown config key"),
        ({"report.metrics": "numpy:outer"}, "must return one number"),
        ({"report.metrics": broken}, "ZeroDivisionError"),
    ],
)
def test_a_fault_is_explained_before_any_data_is_read(settings, message):
    with pytest.raises(InputError, match=message):
        check_model(load_config("cnn", settings))


def test_a_reader_finds_patients_and_seizures(tmp_path):
    for name in ("ann_3-8", "bo_1-30", "stray"):
        write_edf(tmp_path / f"{name}.edf", noise(19, 256 * 10))
    corpus = jaxsz.open_corpus(tmp_path, reader=Named)
    assert [(x.patient, x.seizures) for x in corpus] == [
        ("ann", (Seizure(3, 8),)),
        ("bo", (Seizure(1, 10),)),
    ]
    assert [skipped.name for skipped in corpus.skipped] == ["stray.edf"]
    write_edf(tmp_path / "cy_x.edf", noise(19, 256))
    with pytest.raises(InputError, match=r"Named failed at .*test_own_parts.py, line"):
        jaxsz.open_corpus(tmp_path, reader=Named)


def first_four_patients(root):
    corpus = jaxsz.open_corpus(root)
    kept = sorted({recording.patient for recording in corpus})[:4]
    return type(corpus)(root, "mine", tuple(x for x in corpus if x.patient in kept))


def test_a_run_reads_its_corpus_through_a_function(small_corpus, tmp_path):
    settings = {"data.reader": first_four_patients, "task": "detection", "data.shift_s": 2}
    settings |= {"features.f_max_hz": 6, "report.metrics": [brier], "cv.split": "none"}
    results = run("baseline:sgd", small_corpus, tmp_path, settings)
    assert (results["data"]["kind"], results["data"]["patients"]) == ("mine", 4)
    assert 0 < results["metrics"]["brier"]["value"] < 1


@pytest.mark.slow
def test_the_focal_loss_example(small_corpus, tmp_path):
    example = runpy.run_path(Path(__file__).parents[2] / "examples/focal_loss.py")
    right = np.array([0.9, 0.2])
    losses = example["focal"](jnp.log(np.c_[right, 1 - right]), jnp.zeros(2, int), gamma=1.5)
    np.testing.assert_allclose(losses, -((1 - right) ** 1.5) * np.log(right), rtol=1e-5)
    results = example["main"](tmp_path, str(small_corpus), {**SMALL, "train.max_steps": 2})
    assert results["config"]["loss"]["gamma"] == 1.5
    assert np.isfinite(out_of_fold(tmp_path)).all()
