"""Validation, `evaluate`, `predict` and a stream give the same scores, on damaged signal too."""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxsz
from jaxsz.data.cache import prepare
from jaxsz.data.splits import Fold
from jaxsz.inference.batching import Layout
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.windows import ScoredWindows
from jaxsz.kernels.backend import Cpu
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.windows import sliding_windows
from jaxsz.models.calibration import CALIBRATION, calibrated
from jaxsz.tasks import DETECTION
from jaxsz.training.fits import Fit
from jaxsz.training.step import Program
from jaxsz.training.validation import Validation
from tests.runs import small_config

RUNS = {
    "causal_run": ("causal", {}),
    "detector_run": ("detector:cnn1d_lstm", {"detection.reset_windows": 7}),
    "hybrid_run": ("hybrid", {}),
}


def damaged(model, seed):
    """Three minutes with a brief gap, a long one, a dropout, and leads that are lost."""
    rng, rate = np.random.default_rng(seed), int(model.rate_hz)
    signal = rng.normal(0, 20, (len(model.leads), 180 * rate)) * np.repeat(
        rng.uniform(1, 4, 36), 5 * rate
    )

    def during(start_s, seconds):
        start = round((start_s + rng.random()) * rate)
        return slice(start, start + round(seconds * rate))

    signal[:, during(10, 0.5)] = signal[:, during(90, 70)] = np.nan
    signal[:, during(22, 1.2)] = 0
    signal[1, during(35, 12)] = signal[2, during(60, 0.5)] = np.nan
    signal[0, during(70, 6)], signal[1:, during(72, 2)] = np.nan, 3.0
    return signal.astype(np.float32)


@pytest.mark.parametrize("run", RUNS)
def test_every_interface_gives_the_same_scores_with_gaps_and_lost_leads(run, request, small_corpus):
    model = jaxsz.load_model(request.getfixturevalue(run), fold=0)
    about = {"channels": model.leads, "rate_hz": model.rate_hz}
    signals = [damaged(model, seed) for seed in range(2)]
    corpus = jaxsz.corpus_from_arrays(
        [{"signal": x, "patient": f"p{n}", "seizures": [], **about} for n, x in enumerate(signals)]
    )
    cached = prepare(corpus, model.leads, model.rate_hz, any_leads=model.card.any_leads)
    index = DETECTION.index(cached, model.card.windowing, str)
    rows, classes = np.arange(len(index)), len(model.classes)

    predicted = ScoredWindows.join([model.predict(x, **about) for x in signals])
    scored = predicted.status == "ok"
    assert set(predicted.status) == {"ok", "gap", "dropout"}
    assert np.ptp(predicted.probabilities[scored], axis=0).max() > 1e-3
    np.testing.assert_array_equal(index.start_s(rows), predicted.start_s[scored])
    lost_lead = (predicted.start_s > 37) & (predicted.end_s < 46)
    assert (scored[lost_lead] == model.card.any_leads).all()

    stream = model.stream(**about)
    streamed = [w.probabilities for x in signals for w in stream.push(x) + stream.flush()]
    np.testing.assert_allclose(streamed, predicted.probabilities, atol=1e-4)

    evaluated = model.score_rows(index, rows)[:, :classes]
    np.testing.assert_allclose(evaluated, predicted.probabilities[scored], atol=1e-4)

    config = small_config(RUNS[run][0], small_corpus, RUNS[run][1])
    program, (weights,) = Program(model.folds.architecture, config), model.folds.weights
    stack = program.placement.stack(
        {name: weights[name][None] for name in program.architecture.shapes}
    )
    fit = Fit(index, Fold(0, 0, rows[:0], rows, rows[:0]), config, None)
    validated = np.exp(Validation([fit], program).predict(stack, [rows])[0][:, :classes])
    if CALIBRATION in weights:
        validated = calibrated(validated, weights[CALIBRATION])
    np.testing.assert_allclose(validated, predicted.probabilities[scored], atol=1e-4)


def test_stacked_folds_give_the_mean_of_folds_that_take_turns(detector_run):
    saved = jaxsz.load_model(detector_run).folds
    shape = 1, 6, *saved.architecture.input_shape
    windows, outputs = np.random.default_rng(0).normal(0, 30, shape).astype(np.float32), []
    for platform, turns in [("cpu", 2), ("cuda", 1)]:
        with targeting(platform):
            scorer = NetworkFolds(saved.architecture, saved.weights).scorer(Layout(2, 3))
        assert len(scorer.turns) == turns
        outputs.append([scorer(windows, np.zeros((1, 6), bool)) for _ in range(2)])
    assert np.abs(np.subtract(*outputs[0])).max() > 1e-4  # The carry passes on.
    np.testing.assert_allclose(*outputs, atol=1e-5)


@pytest.mark.parametrize("run", ["causal_run", "detector_run"])
def test_windows_that_are_cut_on_the_devices_score_alike(run, request, monkeypatch):
    model = jaxsz.load_model(request.getfixturevalue(run), fold=0, batch_size=14)
    leads = model.leads[: -1 if model.card.any_leads else None]
    signal, about = damaged(model, 0)[: len(leads)], {"channels": leads, "rate_hz": model.rate_hz}
    expected = model.predict(signal, **about).probabilities
    monkeypatch.setattr(Cpu, "cuts_windows", True)
    with mock.patch("jaxsz.inference.folds.sliding_windows", wraps=sliding_windows) as cut:
        np.testing.assert_array_equal(model.predict(signal, **about).probabilities, expected)
    assert cut.call_count == 1  # It is traced once, for every clean batch.


@pytest.mark.parametrize(("run", "expected"), [("starter", "host"), ("hybrid_run", "card")])
def test_a_light_model_is_scored_on_the_host_of_a_gpu(run, expected, request, monkeypatch):
    folds = jaxsz.load_model(run if run == "starter" else request.getfixturevalue(run)).folds
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: ["host" if backend else "card"])
    with targeting("cuda"):
        assert folds.devices() == (expected,)


def test_weights_with_nan_are_refused(causal_run):
    saved = jaxsz.load_model(causal_run).folds
    broken = saved.weights[0] | {"score/bias": np.float32([np.nan])}
    with pytest.raises(jaxsz.InputError, match="NaN, in score/bias"):
        NetworkFolds(saved.architecture, [saved.weights[0], broken])
