"""A network that scores every sample, from its batches to its alarms, files and export."""

import numpy as np
import pytest
from flax import nnx
from scipy.special import expit, logit

import jaxsz
from jaxsz import InputError, export, predict
from jaxsz.configuration.specs import windowing_of
from jaxsz.data.samplers import SpansByKind
from jaxsz.scoring import find_alarms
from jaxsz.training.inputs import build_index
from jaxsz.training.model_checks import check_model
from tests.deployment.test_export import outputs_without_jaxsz
from tests.runs import read_rows, run

RATE_HZ, CHANNELS = 32, ["FP1", "F7"]
SETTINGS = {
    "model.name": f"{__name__}:Loudness",
    "task": "detection",
    "data.montage": "FP1,F7",
    "data.rate_hz": RATE_HZ,
    "data.window_s": 20,
    "data.shift_s": 5,
    "cv.folds": 2,
    "train.batch_size": 8,
    "train.calibrate": True,
    "stages.fit.updates": 80,
    "optimizer.learning_rate": 0.05,
    "augment.gain_db": 1,
}


class Loudness(nnx.Module):
    scores_samples = True

    def __init__(self, spec, rngs, *, standardised=False):
        self.reads_standardised, self.unit = standardised, 1 if standardised else 30
        self.conv = nnx.Conv(spec.lead_count, spec.classes, (9,), rngs=rngs)

    def __call__(self, windows):
        return self.conv(abs(windows.mT) / self.unit - 1)


def recordings():
    """Each patient has a long recording with a gap, and one that is shorter than a window."""
    rng, found = np.random.default_rng(0), []
    for patient in range(6):
        for samples, (onset_s, offset_s) in ((2253, (17.5, 43.25)), (400, (3, 8))):
            x = rng.normal(3, 15, (2, samples))
            x[:, round(onset_s * RATE_HZ) : round(offset_s * RATE_HZ)] *= 6
            x[0, 1700:1710] = np.nan
            about = {"channels": CHANNELS, "rate_hz": RATE_HZ, "seizures": [(onset_s, offset_s)]}
            found.append({"signal": x, "patient": f"p{patient}", "name": str(len(found)), **about})
    return found


def config_of(**settings):
    return jaxsz.load_config("custom", SETTINGS | settings, demo=False)


@pytest.fixture(scope="module")
def corpus():
    return jaxsz.corpus_from_arrays(recordings())


@pytest.fixture(scope="module", params=[False, True], ids=["uV", "standardised"])
def trained(request, corpus, tmp_path_factory):
    folder, config = (
        tmp_path_factory.mktemp("run"),
        config_of(**{"model.standardised": request.param}),
    )
    return folder, jaxsz.run_experiment(config, folder, corpus=corpus)


def test_training_windows_have_a_label_for_each_sample_and_come_by_kind(corpus):
    config = config_of(**{"model.standardised": True})
    index = build_index(config, corpus, check_model(config))
    sampler = SpansByKind(index, np.arange(len(index)), (1, 0.7, 2), 4000, (0,))
    rows, counted = sampler.draw(3)
    labels, counted = index.targets(rows, counted)
    labels, starts = (
        np.where(counted, labels, -1),
        index.grid.input_start(index.position[rows], True),
    )
    is_short = np.array(index.signals.lengths)[index.recording[rows]] == 400
    assert set(starts[is_short]) == {0}
    assert set(starts[~is_short]) == set(range(0, 1761, 160))
    ictal, background = (labels == 1).any(1), (labels == 0).any(1)
    shares = [np.mean(ictal & background), np.mean(~background), np.mean(~ictal)]
    np.testing.assert_allclose(shares, np.array([1, 0.7, 2]) / 3.7, atol=0.025)

    given = {each["name"]: each for each in recordings()}
    spans = index.read_time_major(rows[:40], training=True)
    for row, start, own, span in zip(rows, starts, labels, spans, strict=False):
        source = given[index.signals.recordings[index.recording[row]].name]
        x, ((onset_s, offset_s),) = source["signal"], source["seizures"]
        time_s = np.arange(x.shape[1]) / RATE_HZ
        truth = np.where(np.isnan(x[0]), -1, (onset_s <= time_s) & (time_s < offset_s))
        truth = np.pad(truth, (0, 640), constant_values=-1)
        np.testing.assert_array_equal(own, truth[start : start + 640])
        z = np.nan_to_num((x.T - np.nanmean(x, 1)) / np.nanstd(x, 1))
        np.testing.assert_allclose(span, np.pad(z, ((0, 640), (0, 0)))[start:][:640], atol=1e-4)


def test_it_finds_every_seizure_and_its_delay_counts_the_wait_for_the_window(trained):
    results = trained[1]
    assert results["metrics"]["auroc"]["value"] > 0.99
    events = results["events"]["methods"]["ovlp"]
    assert (events["hits"], events["misses"]) == (12, 0)
    # Onsets at 3 and 17.5 s are known at 12.5 s, the end, and no sooner than 20 s.
    assert results["metrics"]["event_delay_s"]["value"] >= (9.5 + 2.5) / 2


def test_predict_gives_each_sample_a_score_and_each_frame_the_runs_own(trained):
    folder, _ = trained
    rows = read_rows(folder / "predictions.csv")
    for source in recordings()[:2]:
        own = [row for row in rows if row["recording"] == source["name"]]
        model = jaxsz.load_model(folder, int(own[0]["fold"]), batch_size=2, trust_code=True)
        found = model.predict(source["signal"], channels=CHANNELS, rate_hz=RATE_HZ)
        samples = source["signal"].shape[1]
        np.testing.assert_array_equal(np.isnan(found.sample_scores), np.isnan(source["signal"][0]))
        assert found.end_s[-1] == samples / RATE_HZ
        assert found.start_s[found.status == "gap"].tolist() == [53, 53.25] * (samples > 1700)
        whole = (found.status == "ok") & (found.end_s - found.start_s == 0.25)
        expected = [float(row["p_seizure"]) for row in own]
        np.testing.assert_allclose(found.score[whole], expected, atol=1e-4)
        first = next(iter(found))
        assert first.score == pytest.approx(expit(logit(first.sample_scores).mean()), abs=1e-4)
        np.testing.assert_array_equal(found.during(1, 2).sample_scores, found.sample_scores[32:64])


def test_evaluate_scores_as_the_run_did(trained):
    folder, results = trained
    fold = results["folds"][0]
    tested = [each for each in recordings() if each["patient"] in fold["test_patients"]]
    model = jaxsz.load_model(folder, 0, trust_code=True)
    metrics = model.evaluate(jaxsz.corpus_from_arrays(tested))["metrics"]
    for name in ("auroc", "auprc", "taes_f1", "event_delay_s"):
        assert metrics[name]["value"] == pytest.approx(fold["metrics"][name], abs=1e-5)


def test_a_stream_states_its_delay_and_keeps_it_or_refuses(trained, capsys):
    model, x = jaxsz.load_model(trained[0], trust_code=True), recordings()[0]["signal"]
    if model.card.windowing.needs_whole_recording:
        with pytest.raises(InputError, match="whole recording, so it cannot score a live signal"):
            model.stream(CHANNELS, RATE_HZ)
        return
    stream, frames, waits_s, alarms = model.stream(CHANNELS, RATE_HZ), [], [], []
    assert "not causal" in capsys.readouterr().err
    for at in range(0, x.shape[1], 8):
        frames += (new := stream.push(x[:, at : at + 8]))
        waits_s += [(at + 8) / RATE_HZ - frame.end_s for frame in new]
        assert all(alarm.known_s == (at + 8) / RATE_HZ for alarm in stream.alarms)
        alarms += stream.alarms
    frames += stream.flush()
    assert max(waits_s) == stream.delay_s == 19.75
    whole = model.predict(x, channels=CHANNELS, rate_hz=RATE_HZ)
    streamed = np.concatenate([frame.sample_scores for frame in frames])
    np.testing.assert_allclose(streamed, whole.sample_scores, atol=1e-5)
    timing = 0.25, 0.25, x.shape[1] / RATE_HZ
    (event,) = find_alarms(whole.start_s, whole.score, model.threshold, *timing, model.card.rule)
    (end,) = (alarm for alarm in alarms + stream.alarms if alarm.kind == "end")
    assert (end.onset_s, end.offset_s) == event[:2] == pytest.approx((17.5, 43.25), abs=0.5)


@pytest.mark.parametrize(
    "setting",
    [
        {"task": "type"},
        {"cv.split": "window"},
        {"train.balance": "classes"},
        {"train.slice_s": 30},
        {"data.ictal_rule": "paper"},
        {"augment.time_shift_s": 1},
        {"augment.noise_uv": 1},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_what_cannot_work_with_sample_labels_is_refused(setting):
    config = config_of(**setting, **{"model.standardised": True})
    with pytest.raises(InputError, match=f"scores every sample.*{next(iter(setting))}"):
        check_model(config)


def test_frames_divide_the_window_and_the_shift_at_any_rate():
    config = config_of(**{"data.rate_hz": 250})
    assert windowing_of(config, check_model(config)).length == 50
    config.detection.frame_s = 0.001
    assert windowing_of(config, check_model(config)).length == 1


def test_seizure_transformer_trains_predicts_and_exports(small_corpus, tmp_path):
    settings = {
        "model.width": 2,
        "model.blocks": 1,
        "model.layers": 1,
        "model.standardise": "window",
    }
    settings |= {"data.rate_hz": 32, "data.window_s": 8, "data.shift_s": 2, "train.max_steps": 4}
    run("seizure_transformer", small_corpus, tmp_path / "run", settings)
    path, model = next(small_corpus.rglob("*.edf")), jaxsz.load_model(tmp_path / "run")
    assert predict.main([f"--model={tmp_path / 'run'}", str(path), f"--out={tmp_path}"]) == 0
    scores = np.load(tmp_path / f"{path.stem}_samples.npy")
    assert len(scores) == jaxsz.read_eeg(path, model.leads, 32).signal.shape[1]
    assert all((tmp_path / f"{path.stem}{end}").exists() for end in ("_events.tsv", ".html"))

    assert export.main([f"--model={tmp_path / 'run'}", f"--out={tmp_path / 'model.zip'}"]) == 0
    outputs, about = outputs_without_jaxsz(model, path, tmp_path)
    assert (outputs.shape[1:], about["frame_samples"]) == ((256, 2), 8)
    np.testing.assert_allclose(outputs[..., 1].ravel(), scores[: outputs.size // 2], atol=1e-5)
