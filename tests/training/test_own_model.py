"""Whole runs of models that are no part of the package."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

from jaxsz import InputError, load_model, open_corpus, read_eeg
from jaxsz.__main__ import main
from jaxsz.configuration.schema import stage
from jaxsz.errors import Preempted
from jaxsz.models.network import NetworkSpec
from jaxsz.storage import read_arrays
from jaxsz.training import checkpoints
from jaxsz.training.experiment import train
from tests.devices import on_devices
from tests.runs import SMALL, out_of_fold, results_of, run, small_config, train_arguments

ROOT = Path(__file__).parents[2]
MINE = """\
from flax import nnx


class Mine(nnx.Module):
    def __init__(self, spec, rngs, *, width=16):
        self.conv = nnx.Conv(spec.lead_count, width, 9, strides=4, use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(width, rngs=rngs)
        self.dropout = nnx.Dropout(0.25, rngs=rngs)
        self.head = nnx.Linear(width, spec.classes, rngs=rngs)

    def __call__(self, windows):
        x = nnx.relu(self.norm(self.conv(windows.mT)))
        return self.head(self.dropout(x).mean(axis=1))
"""
# Seven windows leave four devices with padding.
SETTINGS = {
    "model.name": "outsider:Mine",
    "model.width": 6,
    "train.max_steps": 40,
    "train.batch_size": 7,
    "train.mesh_folds": 1,
    "optimizer.learning_rate": 1e-2,
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The user's working folder, with the model's file."""
    folder = tmp_path_factory.mktemp("home")
    (folder / "outsider.py").write_text(MINE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield folder
    sys.modules.pop("outsider", None)


@pytest.fixture(scope="module")
def mine(home, small_corpus):
    assert main(["train", *train_arguments("custom", small_corpus, home / "run", SETTINGS)]) == 0
    return home / "run"


@pytest.fixture(scope="module")
def recording(small_corpus):
    return next(each.path for each in open_corpus(small_corpus) if each.seizures)


def test_a_short_model_scores_a_stream_as_it_scores_a_file(mine, recording):
    assert len(MINE.splitlines()) < 20 and MINE in (ROOT / "docs/your-model.md").read_text()
    model = load_model(mine, trust_code=True)
    eeg, expected = read_eeg(recording, model.leads, model.rate_hz), model.predict(recording).score
    stream = model.stream(eeg.leads, eeg.rate_hz)
    pieces = np.array_split(eeg.signal, 11, axis=1)
    windows = [window for piece in pieces for window in stream.push(piece)] + stream.flush()
    np.testing.assert_allclose([window.score for window in windows], expected, atol=1e-5)
    assert np.ptp(expected) > 0.1

    weights = read_arrays(mine / "model/fold-0.npz")
    assert {name.split("/")[0] for name in weights} == {"conv", "norm", "head"}
    assert weights["head/kernel"].shape == (6, 2) and weights["norm/batches"] > 0


def train_and_predict(home, corpus, folder, recording):
    sys.path.append(str(home))
    run("custom", corpus, folder, SETTINGS)
    return load_model(folder, trust_code=True).predict(recording).score


@pytest.mark.slow
def test_four_devices_train_and_score_as_one(home, mine, small_corpus, recording, tmp_path):
    scores = on_devices(4, train_and_predict, home, small_corpus, tmp_path, recording)
    np.testing.assert_allclose(out_of_fold(tmp_path), out_of_fold(mine), atol=1e-4)
    expected = load_model(mine, trust_code=True).predict(recording).score
    np.testing.assert_allclose(scores, expected, atol=1e-4)


@pytest.mark.slow
def test_an_interrupted_run_resumes_exactly(mine, small_corpus, tmp_path, monkeypatch):
    save = checkpoints.Checkpoints.save

    def save_and_stop(*arguments, **keywords):
        save(*arguments, **keywords)
        raise Preempted

    with monkeypatch.context() as patch, pytest.raises(Preempted):
        patch.setattr(checkpoints.Checkpoints, "save", save_and_stop)
        run("custom", small_corpus, tmp_path, {**SETTINGS, "train.checkpoint_every_s": 0})
    steps = [int(path.name) for path in tmp_path.glob("checkpoints/stack-0/fit/[0-9]*")]
    assert 0 < max(steps) < SETTINGS["train.max_steps"]
    run("custom", small_corpus, tmp_path, SETTINGS)
    np.testing.assert_array_equal(out_of_fold(tmp_path), out_of_fold(mine))


@pytest.fixture
def edited(mine, tmp_path, monkeypatch):
    """A model whose card names another module, which leaves a file behind if it is imported."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("stranger.py").write_text(f"open('imported', 'w').close()\n{MINE}")
    card = Path(shutil.copytree(mine / "model", "edited")) / "model.json"
    document = json.loads(card.read_text())
    assert document["format"] == 4
    document["format"], document["spec"]["name"] = 1, "stranger:Mine"
    card.write_text(json.dumps(document))
    yield "edited"
    sys.modules.pop("stranger", None)


def test_nothing_is_imported_without_trust(edited, small_corpus, recording, capsys):
    for words in (
        ["predict", str(recording), "--out=scores"],
        ["evaluate", f"--data={small_corpus}"],
        ["latency"],
        ["export", "--out=model.zip"],
    ):
        assert main([*words, f"--model={edited}"]) == 2
        message = capsys.readouterr().err
        assert "import the module 'stranger'" in message and "--trust-code" in message
    with pytest.raises(InputError, match="trust_code=True"):
        load_model(edited)
    config = student_config(small_corpus, edited, "outsider:Mine")
    with pytest.raises(InputError, match="teacher to stranger:Mine"):
        train(config, "student")
    assert not Path("imported").exists()
    load_model(edited, trust_code=True)
    assert Path("imported").exists()


def test_a_class_that_has_changed_is_named(edited):
    Path("stranger.py").write_text(MINE.replace("width, 9,", "width, 5,"))
    with pytest.raises(InputError, match=r"changed since it was trained: conv/kernel is \(5,"):
        load_model(edited, trust_code=True)


def student_config(corpus, teacher_run, teacher):
    settings = {"distill.teacher": teacher_run, "stages.fit.teacher": teacher}
    return small_config("custom", corpus, {**SETTINGS, "model.width": 3, **settings})


@pytest.mark.slow
def test_a_saved_run_teaches_a_narrower_student(mine, small_corpus, tmp_path):
    train(student_config(small_corpus, mine, "outsider:Mine"), tmp_path / "taught")
    run("custom", small_corpus, tmp_path / "alone", {**SETTINGS, "model.width": 3})
    taught, alone = (out_of_fold(tmp_path / name) for name in ("taught", "alone"))
    assert np.abs(taught - alone).max() > 0.01


@pytest.mark.slow
def test_every_command_takes_it(mine, small_corpus, recording, tmp_path, capsys):
    def answer(*words):
        capsys.readouterr()
        assert main([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    saved = [f"--model={mine}", "--trust-code"]
    config, workdir, *flags = train_arguments("custom", small_corpus, tmp_path / "dry", SETTINGS)
    parameters = 9 * 4 * 6 + 2 * 6 + 7 * 2
    assert answer("evaluate", *saved, f"--data={small_corpus}")["metrics"]["auroc"]["value"] > 0.6
    assert answer("latency", *saved, "--seconds=0")[0]["parameters"] == parameters
    assert answer("latency", config, *flags, "--seconds=0")[0]["parameters"] == parameters
    assert answer("check", config, *flags, "--seconds=0")["passed"]
    assert main(["train", config, workdir, *flags, "--dry-run"]) == 0
    assert f"{parameters} parameters" in capsys.readouterr().out

    assert main(["export", *saved, f"--out={tmp_path / 'mine.zip'}"]) == 0
    model = load_model(mine, trust_code=True)
    window = read_eeg(recording, model.leads, model.rate_hz).signal[None, :, :512]
    with zipfile.ZipFile(tmp_path / "mine.zip") as archive:
        exported = jax.export.deserialize(bytearray(archive.read("model.jax")))
    found, _ = exported.call(window, np.ones(1, bool), np.zeros((2, 0), np.float32))
    np.testing.assert_allclose(found[0], model.predict(recording).probabilities[0], atol=1e-5)


@pytest.mark.slow
def test_a_type_model_labels_a_detectors_events(home, detector_run, small_corpus, recording):
    run("custom", small_corpus, home / "types", {**SETTINGS, "task": "type"})
    command = [sys.executable, "-m", "jaxsz.predict", f"--model={detector_run}", str(recording)]
    command += ["--types=types", "--out=typed", "--threshold=0", "--no-page"]
    refused = subprocess.run(command, cwd=home, capture_output=True, text=True)
    assert refused.returncode == 2 and "'outsider'" in refused.stderr
    subprocess.run([*command, "--trust-code"], cwd=home, check=True)
    assert "nsz" in next(home.glob("typed/*_events.tsv")).read_text().replace("_", "")


@pytest.mark.slow
def test_a_class_from_a_notebook_is_frozen_in_another_models_config(small_corpus, tmp_path):
    class Recurrent(nnx.Module):
        encoder_parts = ("norm",)

        def __init__(self, spec, rngs, *, sizes=(4, 2)):
            self.norm = nnx.BatchNorm(spec.lead_count, rngs=rngs)
            self.rnn = nnx.RNN(nnx.LSTMCell(spec.lead_count, sizes[0], rngs=rngs))
            self.head = nnx.Sequential(nnx.Dropout(0.1), nnx.Linear(sizes[0], 2, rngs=rngs))

        def __call__(self, windows):
            return self.head(self.rnn(self.norm(windows.mT[:, ::50]))[:, -1])

    settings = {"model.name": Recurrent, "model.sizes": (3, 1), "train.max_steps": 3}
    config = small_config("detector", small_corpus, settings)
    with config.unlocked():
        config.stages.head = stage(epochs=1, start_from=("fit",), freeze=True)
    config.train.stages = ("fit", "head")
    train(config, tmp_path)
    weights = load_model(tmp_path).folds.weights[0]
    assert weights["norm/batches"] == 3 and weights["head/layers/1/kernel"].shape == (3, 2)


def test_eegnet_has_the_size_of_its_layers_and_keeps_its_norms():
    from examples.eegnet import EEGNet, limit_norm

    spec = NetworkSpec("", tuple(map(str, range(64))), 128.0, 128, 2)
    outline = nnx.eval_shape(lambda: EEGNet(spec, nnx.Rngs(0)))
    size = sum(x.size for x in jax.tree.leaves(nnx.state(outline, nnx.Param)))
    assert size == 64 * 8 + 2 * 8 + 64 * 16 + 2 * 16 + 16 * 16 + 16 * 16 + 2 * 16 + 2 * 65
    kernel = nnx.Param(jax.numpy.array([[3, 0.3], [4, 0.4]]))
    limit_norm(kernel, 1.0)
    np.testing.assert_allclose(kernel[...], [[0.6, 0.3], [0.8, 0.4]], rtol=1e-6)


@pytest.mark.slow
def test_the_example_compares_eegnet_with_a_built_in_model(small_corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    settings = {**SMALL, "data.root": small_corpus, "train.max_steps": 20}
    flags = [f"--config.{key}={value}" for key, value in settings.items()]
    assert (
        main(["sweep", "--config=examples/eegnet_sweep.py", f"--workdir={tmp_path}", *flags]) == 0
    )
    runs = sorted(tmp_path.glob("trials/*"))
    assert [path.name.split("-")[0] for path in runs] == ["EEGNet", "EEGNet", "causal"]
    tested = [[fold["test_patients"] for fold in results_of(path)["folds"]] for path in runs]
    assert tested[0] == tested[1] == tested[2]
    filters = [read_arrays(path / "model/fold-0.npz")["temporal/kernel"] for path in runs[:2]]
    assert {each.shape[-1] for each in filters} == {4, 8}
