"""Scoring on several devices. JAX fixes their number as it starts, so checks run in a process."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxsz import InputError, evaluate, load_model, open_corpus, predict, read_eeg
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.data.cache import prepare
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.inference.batching import Layout
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.scorer import BATCHES_AHEAD, Scorer
from jaxsz.kernels.hardware import targeting
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import NETWORKS
from jaxsz.tasks import DETECTION
from tests.devices import on_devices

slow = pytest.mark.slow


def columns(windows):
    return np.array([[*w.probabilities, *w.type_probabilities, *w.lead_scores] for w in windows])


def streamed(model, signal):
    stream = model.stream(model.leads, model.rate_hz)
    return columns(stream.push(signal) + stream.flush())


def index_of(model, corpus):
    signals = prepare(open_corpus(corpus), model.leads, model.rate_hz)
    return DETECTION.index(signals, model.card.windowing, str)


def check_scores(run, corpus, reset_windows, batch_size):
    model = load_model(run, batch_size=batch_size or None)
    model = replace(model, card=replace(model.card, reset_windows=reset_windows))
    index, width = index_of(model, corpus), len(model.classes) + len(model.types)
    rows = np.flatnonzero(index.recording < 9)
    paths = [recording.path for recording in index.signals.recordings[:9]]
    signals = [read_eeg(path, model.leads, model.rate_hz).signal for path in paths]
    expected = [streamed(model, signal) for signal in signals]
    assert np.ptp(expected[0], axis=0).max() > 1e-4
    of_rows = [
        expected[r][p, :width]
        for r, p in zip(index.recording[rows], index.position[rows], strict=True)
    ]
    broken = np.hstack(signals)
    broken[:, 2100:2150] = broken[:, -3000:-2950] = np.nan

    def compare():
        np.testing.assert_allclose(model.score_rows(index, rows), of_rows, atol=1e-5)
        np.testing.assert_allclose(columns(model.predict(paths[0])), expected[0], atol=1e-5)
        pieces = np.array_split(broken, 7, axis=1)
        found = columns(model.score_blocks(model.open(paths[0]), pieces))
        np.testing.assert_allclose(found, streamed(model, broken), atol=1e-5)

    compare()
    assert {len(key[1]) for key in model.folds._compiled if key[0].size > 1} == {jax.device_count()}
    with jax.default_device(jax.devices()[0]):
        compare()


@pytest.mark.parametrize(
    ("run", "reset_windows", "devices", "batch_size"),
    [
        ("causal_run", 0, 3, 5),
        pytest.param("causal_run", 0, 4, 0, marks=slow),
        pytest.param("detector_run", 7, 3, 0, marks=slow),
        pytest.param("detector_run", 7, 4, 60, marks=slow),
        pytest.param("detector_run", 0, 4, 16, marks=slow),
        pytest.param("detector_run", 1, 3, 10, marks=slow),
        pytest.param("hybrid_run", 1, 3, 0, marks=slow),
        pytest.param("hybrid_run", 1, 4, 10, marks=slow),
    ],
)
def test_several_devices_and_one_give_the_scores_of_the_stream(
    run, reset_windows, devices, batch_size, request, small_corpus
):
    folder = request.getfixturevalue(run)
    on_devices(devices, check_scores, folder, small_corpus, reset_windows, batch_size)


def compiled(folds, layout):
    scorer = folds.scorer(layout)
    windows = np.zeros((1, layout.size, *folds.architecture.input_shape), np.float32)
    inputs = scorer.placed(windows, np.ones((1, layout.size), bool))
    return scorer.program.lower(scorer.turns[0], *inputs, scorer.carries[0]).compile()


def check_shares(*sources):
    devices = jax.device_count()
    for source in sources:
        config = load_config(source)
        architecture = Architecture(network_spec(config, 2))
        folds, chain = (
            NetworkFolds(architecture, [untrained_weights(architecture)] * 2),
            source == "causal",
        )
        layout = Layout(1, 128 * devices) if chain else Layout(2 * devices, 4)
        with targeting("cuda"):
            shared = compiled(folds, layout)
            with jax.default_device(jax.devices()[0]):
                alone = compiled(folds, layout)
        ratio = devices * shared.cost_analysis()["flops"] / alone.cost_analysis()["flops"]
        print(f"{source} on {devices} devices: {ratio:.3f} times the ideal share")
        assert 0.85 < ratio < 1.15
        # A chain gathers what was encoded, which for the causal model is a few numbers a window.
        collectives = re.findall(r" (?:all-\w+|collective-permute)[\w-]*\(", shared.as_text())
        assert len(collectives) == chain


@slow
@pytest.mark.parametrize("devices", [3, 4])
def test_each_device_does_its_share_of_the_work(devices):
    families = "hybrid", "distill", "causal", "detector:cnn2d_lstm", "detector:chrononet"
    assert set(families) <= {entry.config for entry in NETWORKS.values()}
    on_devices(devices, check_shares, *families)


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_a_few_batches_are_sent_before_the_first_is_waited_for(
    command, causal_run, small_corpus, monkeypatch
):
    out, call = [0], Scorer._send

    class Pending:
        def __init__(self, output):
            self.output = output
            out.append(out[-1] + 1)

        def __array__(self, dtype=None, copy=None):
            out.append(out[-1] - 1)
            return np.asarray(self.output)

    monkeypatch.setattr(Scorer, "_send", lambda *given: [Pending(*call(*given))])
    model = load_model(causal_run, batch_size=2)
    if command == "predict":
        model.predict(min(small_corpus.rglob("*.edf")))
    else:
        model.score_rows(index_of(model, small_corpus), np.arange(30))
    assert (max(out), out[-1]) == (BATCHES_AHEAD + 1, 0)
    assert len(out) > 4 * BATCHES_AHEAD


def test_the_commands_take_a_batch_size(causal_run, small_corpus, tmp_path, monkeypatch, capsys):
    sizes, call = set(), Scorer._send
    monkeypatch.setattr(
        Scorer, "_send", lambda *given: sizes.add(given[1].shape[1]) or call(*given)
    )
    part = small_corpus / "edf" / "eval"
    for command, flags in [
        (predict, [part, "--out", tmp_path, "--no-page"]),
        (evaluate, ["--data", part]),
    ]:
        arguments = ["--model", str(causal_run), *map(str, flags), "--batch-size"]
        assert command.main([*arguments, "0"]) == 2
        assert "1 or more" in capsys.readouterr().err
        assert command.main([*arguments, "2"]) == 0
        assert sizes == {2}
        sizes.clear()
    with pytest.raises(InputError, match="1 or more"):
        load_model(causal_run, batch_size=2.5)
    with pytest.raises(InputError, match="no network"):
        replace(load_model(causal_run), folds=None, batch_size=8)
