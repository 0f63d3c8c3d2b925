"""Training on several devices, and `jaxsz check`."""

import json
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from jaxsz import check
from jaxsz.errors import Preempted
from jaxsz.features.augmentation import Augmentation
from jaxsz.kernels.hardware import targeting, tuned_for_cpu
from jaxsz.models import causal
from jaxsz.models.registry import NETWORKS
from jaxsz.sweeps.stacks import train_together
from jaxsz.training.checkpoints import Checkpoints
from jaxsz.training.feed import Feed
from tests.devices import on_devices
from tests.runs import SMALL, out_of_fold, results_of, run, small_config

AUGMENTED = {
    f"augment.{name}": 0.3 if name.startswith(("lead", "mirror", "time")) else 3.0
    for name in Augmentation._fields
} | {"augment.gain": 0.2}
# Neither the folds nor the batch divide among two, three or four devices.
UNEVEN = {**AUGMENTED, "cv.folds": 3, "train.batch_size": 7, "train.max_steps": 45}
# Rounding could give a place among the hard examples to another window.
UNEVEN |= {"train.hard_share": 0, "stages.fit.validations": 0}
CONFIGS = sorted({entry.config for entry in NETWORKS.values()} | {"distill:joint"})


def train_until(source, corpus, folder, settings, stop=0):
    """Trains to the end, or is pre-empted at the first chance after update `stop`."""
    due = Checkpoints.save_if_due

    def preempt(checkpoints, arrays, progress, _):
        due(checkpoints, arrays, progress, 0 < stop <= progress.step)

    with mock.patch.object(Checkpoints, "save_if_due", preempt):
        try:
            run(source, corpus, folder, settings)
        except Preempted:
            return "stopped"
    return "finished"


@pytest.fixture(scope="module")
def on_one(small_corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    run("causal", small_corpus, folder, UNEVEN)
    return out_of_fold(folder)


def test_a_checkpoint_moves_from_a_padded_mesh_to_one_device(on_one, small_corpus, tmp_path):
    arguments = "causal", small_corpus, tmp_path, {**UNEVEN, "train.mesh_folds": 2}, 30
    assert on_devices(4, train_until, *arguments) == "stopped"
    run("causal", small_corpus, tmp_path, UNEVEN)
    np.testing.assert_allclose(out_of_fold(tmp_path), on_one, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["causal", "detector:cnn1d_lstm"])
def test_a_run_passes_through_one_to_four_devices(source, small_corpus, tmp_path):
    """The detector is stopped within its slices, so its carry moves too.

    It is plain SGD, because Adam turns the rounding in a gradient of 0 into whole steps.
    """
    settings = {**UNEVEN, "train.folds_at_once": 3, "train.max_steps": 12}
    settings |= {"optimizer.name": "optax:sgd", "optimizer.learning_rate": 1e-3}
    run(source, small_corpus, tmp_path / "one", settings)
    for devices, mesh_folds, stop in ((1, 0, 3), (2, 2, 6), (3, 1, 9), (4, 2, 0)):
        own = {**settings, "train.mesh_folds": mesh_folds}
        ended = on_devices(devices, train_until, source, small_corpus, tmp_path / "all", own, stop)
        assert ended == ("stopped" if stop else "finished")
    folders = tmp_path / "all", tmp_path / "one"
    losses = [
        [fold["stages"][0]["history"][0]["train_loss"] for fold in results_of(folder)["folds"]]
        for folder in folders
    ]
    np.testing.assert_allclose(*losses, atol=1e-4)
    np.testing.assert_allclose(*map(out_of_fold, folders), atol=1e-3)


@pytest.mark.slow
def test_a_released_checkpoint_ends_on_three_devices_as_its_run_did(small_corpus, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "formats/format-1.zip") as archive:
        archive.extractall(tmp_path)
    folder = tmp_path / "interrupted"
    on_devices(3, train_until, "causal", small_corpus, folder, {"train.max_steps": 40})
    for number in range(2):
        ours, theirs = (
            np.load(run / f"model/fold-{number}.npz")
            for run in (folder, tmp_path / "models/causal")
        )
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-3, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("source", CONFIGS)
def test_every_config_trains_on_several_devices_with_every_augmentation(
    source, small_corpus, tmp_path
):
    small = check.FAMILIES.get("seizurenet" if source.startswith("distill") else source, {})
    settings = {**AUGMENTED, **small, "train.batch_size": 3, "train.max_steps": 2}
    settings |= {"cv.split": "none", "data.shift_s": 1 if source == "causal" else 4}
    if source == "seizure_transformer":
        source += ":small"
        settings |= {"model.standardise": "window", "augment.time_shift_s": 0}
    assert on_devices(2, train_until, source, small_corpus, tmp_path, settings) == "finished"
    assert np.ptp(out_of_fold(tmp_path), axis=0).max() > 0
    assert results_of(tmp_path)["folds"][0]["stages"][-1]["steps"] == 2


@pytest.mark.slow
def test_masked_statistics_and_sample_losses_do_not_depend_on_the_devices(small_corpus, tmp_path):
    source = "seizure_transformer:small"
    settings = {"cv.split": "none", "train.batch_size": 7, "train.max_steps": 4}
    settings |= {"optimizer.name": "optax:sgd", "optimizer.learning_rate": 0.1}
    run(source, small_corpus, tmp_path / "one", settings)
    on_devices(3, train_until, source, small_corpus, tmp_path / "three", settings)
    np.testing.assert_allclose(*(out_of_fold(tmp_path / x) for x in ("three", "one")), atol=1e-4)


def train_stacked(corpus, folder):
    changes = {"a": {"optimizer.learning_rate": 3e-3, "seed": 1}, "b": {}}
    runs = {
        Path(folder, name): small_config("causal", corpus, {**UNEVEN, **change})
        for name, change in changes.items()
    }
    return train_together(runs, Path(folder, "checkpoints"))


@pytest.mark.slow
def test_stacked_trials_are_divided_too(on_one, small_corpus, tmp_path):
    assert on_devices(4, train_stacked, small_corpus, tmp_path) == [None, None]
    np.testing.assert_allclose(out_of_fold(tmp_path / "b"), on_one, atol=1e-4)


def test_many_updates_in_a_call_and_a_stop_within_a_validation_change_nothing(
    on_one, small_corpus, tmp_path
):
    settings, stop_if = {**UNEVEN, "train.updates_per_call": 6}, Checkpoints.stop_if
    settings["train.device_data_gb"] = 0  # The run that it is compared with keeps them there.

    def preempt_in_the_last(checkpoints, arrays, progress, _):
        stop_if(checkpoints, arrays, progress, progress.step == 45)

    with mock.patch.object(Checkpoints, "stop_if", preempt_in_the_last):
        assert train_until("causal", small_corpus, tmp_path, settings) == "stopped"
    with mock.patch.object(Feed, "_draw", side_effect=AssertionError("No update is left.")):
        folds = run("causal", small_corpus, tmp_path, settings)["folds"]
    assert [entry["step"] for entry in folds[0]["stages"][0]["history"]] == [20, 40, 45]
    np.testing.assert_allclose(out_of_fold(tmp_path), on_one, atol=1e-4)


@pytest.mark.slow
def test_a_recurrent_detector_trains_and_is_scored_alike_in_the_accelerator_form(
    small_corpus, tmp_path
):
    """That form loops over updates, and scores several stretches of windows side by side.

    It is plain SGD, because Adam turns the rounding in a gradient of 0 into whole steps.
    """
    settings = {"train.max_steps": 4, "detection.reset_windows": 5}
    settings |= {"optimizer.name": "optax:sgd", "optimizer.learning_rate": 1e-3}
    run("detector:cnn1d_lstm", small_corpus, tmp_path / "cpu", settings)
    with targeting("cuda"):
        run("detector:cnn1d_lstm", small_corpus, tmp_path / "cuda", settings)
    np.testing.assert_allclose(*(out_of_fold(tmp_path / x) for x in ("cuda", "cpu")), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("faulty", [False, True])
def test_check_finds_a_form_that_computes_something_else(faulty, small_corpus, capsys):
    gelu = causal.nnx.gelu

    def activation(x):
        return gelu(x) * (1.2 if faulty and not tuned_for_cpu() else 1)

    flags = [f"--config.{k}={v}" for k, v in {**SMALL, "data.root": small_corpus}.items()]
    with mock.patch.object(causal.nnx, "gelu", activation):
        assert check.main(["--config=causal", "--seconds=0", "--json", *flags]) == faulty
    (model,) = json.loads(capsys.readouterr().out)["models"]
    assert (model["gradient_error"] > 0.03) == (model["output_error"] > 1e-3) == faulty
    assert model["all_devices"]["updates_per_s"] > 0
