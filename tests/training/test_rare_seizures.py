"""Balanced training: its calibration, its mining and its warnings."""

import signal
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.special

from jaxsz import InputError, load_model
from jaxsz.configuration.checks import check_config
from jaxsz.configuration.loading import load_config
from jaxsz.corpora.joined import join_corpora
from jaxsz.corpora.recording import Corpus
from jaxsz.data.splits import Fold
from jaxsz.errors import Preempted
from jaxsz.models.calibration import calibrated
from jaxsz.training.checkpoints import Checkpoints
from jaxsz.training.fits import Fit
from jaxsz.training.mining import Miner
from jaxsz.training.plan import Plan, warn_of_repeats
from jaxsz.training.progress import Progress
from tests.devices import on_devices
from tests.indexes import make_index, recording
from tests.runs import out_of_fold, probabilities, read_rows, run

BALANCED = {"train.balance": "classes,patients,corpora"}
# Three patients with 1 % of ictal time, and one with none.
INDEX = make_index(
    [*(recording(name, 20_000, (500, 700, "seiz")) for name in "abc"), recording("d", 20_000)],
    "detection",
)


def fit_of(settings, validation=2, name="detector:cnn2d_lstm"):
    plain = {"train.slice_s": 0, "train.class_weights": True, "task": "detection"}
    config = load_config(name, plain | settings, demo=False)
    train, held_out = (np.flatnonzero(np.isin(INDEX.recording, x)) for x in ([0, 1], validation))
    return Fit.of(INDEX, Fold(0, 0, train, held_out, train[:0]), config, None)


def test_class_weights_are_ones_only_where_batches_balance_the_classes():
    assert fit_of(BALANCED).class_weights.tolist() == [1, 1]
    for fit in (fit_of({"train.balance": "patients"}), fit_of(BALANCED, name="baseline:knn")):
        np.testing.assert_allclose(fit.class_weights, [1 / 0.99, 100], rtol=1e-6)


@pytest.mark.parametrize("validation", [2, 3])
@pytest.mark.parametrize(
    "settings",
    [
        BALANCED,
        BALANCED | {"train.calibrate": True},
        BALANCED | {"train.seizure_share": 0.2},
        BALANCED | {"train.slice_s": 120},
        {"train.balance": "patients"},
    ],
)
def test_the_best_network_for_the_batches_is_calibrated_to_the_true_share(settings, validation):
    """One feature is normal about -1 or 1 by class, so that Bayes' rule gives both networks."""
    fit = fit_of(settings, validation)
    sampler = fit.sampler("test")
    draws = [sampler.draw(step) for step in range(20_000)]
    labels = INDEX.label[np.concatenate([rows[counted] for rows, counted in draws])]
    seen = np.bincount(labels, fit.class_weights[labels])
    truth = INDEX.label[fit.fold.validation]
    feature = np.random.default_rng(0).normal(2.0 * truth - 1)

    def posterior(odds):
        return scipy.special.expit(2 * feature + np.log(odds))

    output = np.stack([1 - posterior(seen[1] / seen[0]), posterior(seen[1] / seen[0])], axis=1)
    found = calibrated(output, fit.calibration(output))[:, 1]
    assert output[:, 1].mean() > 0.08
    np.testing.assert_allclose(found, posterior(1 / 99), atol=0.05)
    assert found.mean() == pytest.approx(posterior(1 / 99).mean(), rel=0.1)


def test_the_validation_loss_weighs_the_classes_as_training_does():
    fit = fit_of(BALANCED)
    progress = Progress("fit", [fit], Plan(10, 10, 0, 1, "constant", 32))
    progress.step = 10
    progress.add_validation([np.log(np.tile([0.9, 0.1], (len(fit.stopping_rows), 1)))])
    assert progress.folds[0].history[0]["validation_loss"] == pytest.approx(-np.log(0.09) / 2)


@pytest.mark.parametrize("slice_s", [0, 10])
def test_each_fold_mines_what_its_own_network_finds_hard_and_drops_what_it_has_learned(slice_s):
    settings = {"train.hard_share": 0.5, "train.mining_windows": 4096, "train.slice_s": slice_s}
    fits = [fit_of(BALANCED | settings)] * 2
    samplers, hard_minutes = [fit.sampler("test") for fit in fits], [3, 7]

    def minute(rows):
        return INDEX.position[rows] // 60 % 20

    def predict(weights, rows, advance, restarts):
        assert all(len(own) <= 4096 and np.isin(own, fits[0].fold.train).all() for own in rows)
        assert np.diff(np.flatnonzero(restarts[0])).max() == samplers[0].sequence_steps
        odds = [5.0 * (minute(own) == hard) for own, hard in zip(rows, hard_minutes, strict=True)]
        return [np.stack([0 * own, own], axis=1) for own in odds]

    miner, pools = Miner(fits, samplers, SimpleNamespace(predict=predict)), [[], []]
    for _ in range(2):
        for step in range(8):
            pools = miner.mine({}, pools, step)
        for sampler, hard in zip(miner.samplers(pools), hard_minutes, strict=True):
            rows = np.concatenate([sampler.draw(step)[0] for step in range(2000)])
            share = (minute(rows[INDEX.label[rows] == 0]) == hard).mean()
            assert share == pytest.approx(0.5 + 0.5 / 20, abs=0.06)
        hard_minutes.reverse()


@pytest.mark.parametrize(
    ("settings", "steps", "warning"),
    [
        (BALANCED, 4000, ""),
        (BALANCED, 10_000, "400 of the 40,000 windows of fold-0 about 400 times each"),
        ({"train.slice_s": 30}, 29 * 100, "slices of fold-0 about"),
        ({}, 10**6, ""),
        (
            BALANCED | {"train.hard_share": 0.5, "train.mining_windows": 16},
            1000,
            "each of 4 hard window(s) about 200 times",
        ),
    ],
)
def test_a_few_examples_drawn_hundreds_of_times_give_a_warning(settings, steps, warning, capsys):
    fit = fit_of(settings)
    sampler = fit.sampler("test")
    plan = Plan(steps, steps // 10, 0, sampler.sequence_steps, "constant", 32)
    warn_of_repeats("fit", plan, [fit], [sampler])
    said = " ".join(capsys.readouterr().err.split())
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train.balance": "patient"}, "patients"),
        ({"train.seizure_share": 1}, "between 0 and 1"),
        ({"train.hard_share": 0.2}, "needs balanced batches"),
        (BALANCED | {"train.hard_share": 0.2, "task": "type"}, "task=detection"),
        (BALANCED | {"train.hard_share": 2}, "1 at most"),
        ({"stages.fit.min_updates": 9, "stages.fit.max_updates": 8}, "above its max_updates"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        check_config(load_config("detector", settings))


def test_joined_recordings_know_their_corpus():
    roots = [Path("/data/x"), Path("/data/y/z")]
    corpora = [Corpus(root, "custom", (recording(root.name, 9),)) for root in roots]
    assert [each.corpus for each in join_corpora(corpora)] == ["x", "y/z"]


MINING = BALANCED | {
    "data.window_s": 2,
    "train.slice_s": 5,
    "train.hard_share": 0.5,
    "train.mining_windows": 108,
    "train.folds_at_once": 2,
    "train.calibrate": False,
    "stages.fit.updates": 27,
    "stages.fit.validations": 3,
}


def resumed_runs(corpus, folder):
    """Asserts that stops change nothing, and returns the pools that the run ends with."""
    folder = Path(folder)

    def train(name, **settings):
        run("detector:cnn2d_lstm", corpus, folder / name, MINING | settings)
        with Checkpoints(folder / name / "checkpoints" / "stack-0" / "fit", 60) as saved:
            return [fold["hard"] for fold in saved.progress()["folds"]]

    pools = train("whole", **{"train.updates_per_call": 4})
    mine, save_if_due = Miner.mine, Checkpoints.save_if_due

    def stop_while_mining(self, weights, pools, step, advance):
        return mine(self, weights, pools, step, advance if step < 18 else terminate(advance))

    def terminate(advance):
        def terminated(*_):
            signal.raise_signal(signal.SIGTERM)
            advance()

        return terminated

    def stop_after_update_12(self, arrays, progress, terminated):
        save_if_due(self, arrays, progress, progress.step >= 12)

    for owner, name, stop in (
        (Checkpoints, "save_if_due", stop_after_update_12),
        (Miner, "mine", stop_while_mining),
    ):
        with mock.patch.object(owner, name, stop), pytest.raises(Preempted):
            train("stopped", **{"train.updates_per_call": 4})
    assert train("stopped", **{"train.updates_per_call": 5}) == pools
    np.testing.assert_array_equal(out_of_fold(folder / "stopped"), out_of_fold(folder / "whole"))
    return pools


@pytest.mark.slow
def test_a_run_stopped_between_and_during_minings_resumes_exactly(small_corpus, tmp_path):
    pools = resumed_runs(small_corpus, tmp_path)
    assert len(pools[0]) == 6 and pools[0] != pools[1]

    run("detector:cnn2d_lstm", small_corpus, tmp_path / "plain", MINING | {"train.hard_share": 0})
    assert np.abs(out_of_fold(tmp_path / "plain") - out_of_fold(tmp_path / "whole")).max() > 1e-4

    # The saved model holds the shift to the true share, although `train.calibrate` is off.
    rows = [r for r in read_rows(tmp_path / "whole" / "predictions.csv") if r["fold"] == "0"]
    rows = [row for row in rows if row["recording"] == rows[0]["recording"]]
    predicted = load_model(tmp_path / "whole", 0).predict(small_corpus / rows[0]["recording"])
    np.testing.assert_allclose(predicted.probabilities, probabilities(rows), atol=1e-4)


@pytest.mark.slow
def test_it_resumes_exactly_on_three_devices(small_corpus, tmp_path):
    assert all(on_devices(3, resumed_runs, small_corpus, tmp_path))
