"""A saved model scores on a GPU as it does on the CPU: in files, in streams and exported."""

import json
import os
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pytest

from jaxsz import export, load_model, open_corpus, predict, read_eeg
from tests.runs import probabilities, read_rows

pytestmark = pytest.mark.gpu

# Both are too large to be left to the host's CPU, even one window at a time.
MODELS = {"recurrent": "detector:cnn2d_lstm", "stateless": "rnn"}


@pytest.fixture(params=MODELS)
def run(request, finished_run):
    settings = {"train.max_steps": 6, "detection.reset_windows": 7}
    settings = settings if request.param == "recurrent" else {"train.max_steps": 6}
    return finished_run(f"gpu-{request.param}", MODELS[request.param], settings)


@pytest.fixture(scope="module")
def recording(small_corpus):
    return next(each.path for each in open_corpus(small_corpus) if each.seizures)


def assert_same_scores(found, expected):
    assert np.ptp(expected, axis=0).max() > 1e-4
    np.testing.assert_allclose(found, expected, atol=2e-5)


def assert_predicts_as_the_cpu(model, recording, folder):
    arguments = [f"--model={model}", str(recording), "--no-page"]
    assert predict.main([*arguments, f"--out={folder}/gpu"]) == 0
    command = [sys.executable, "-m", "jaxsz.predict", *arguments, f"--out={folder}/cpu"]
    subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
    tables = (next((folder / name).rglob("*_windows.csv")) for name in ("gpu", "cpu"))
    assert_same_scores(*(probabilities(read_rows(table)) for table in tables))


def test_predict_writes_the_cpus_scores(run, recording, tmp_path):
    assert_predicts_as_the_cpu(run, recording, tmp_path)


def test_the_starter_writes_the_cpus_scores(recording, tmp_path):
    assert_predicts_as_the_cpu("starter", recording, tmp_path)


def test_a_stream_scores_as_predict_does(run, recording):
    model = load_model(run)
    signal = read_eeg(recording, model.leads, model.rate_hz).signal
    stream = model.stream(model.leads, model.rate_hz)
    windows = [x for piece in np.array_split(signal, 37, axis=1) for x in stream.push(piece)]
    expected = model.predict(signal, channels=model.leads, rate_hz=model.rate_hz).probabilities
    assert_same_scores([x.probabilities for x in windows + stream.flush()], expected)


def test_an_export_for_cuda_scores_as_its_model(run, recording, rehearsal, tmp_path):
    platform = "cpu" if rehearsal else "cuda"
    assert export.main([f"--model={run}", f"--out={tmp_path}/a.zip", f"--platform={platform}"]) == 0
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        about = json.loads(archive.read("metadata.json"))
        score = jax.jit(jax.export.deserialize(bytearray(archive.read("model.jax"))).call)
    model = load_model(run)
    signal = read_eeg(recording, model.leads, model.rate_hz).signal
    expected = model.predict(signal, channels=model.leads, rate_hz=model.rate_hz).probabilities
    state, found = np.zeros(about["state_shape"], np.float32), []
    for step in range(len(expected)):
        window = signal[None, :, step * about["shift_samples"] :][..., : about["window_samples"]]
        restart = about["reset_windows"] > 0 and step % about["reset_windows"] == 0
        output, state = score(window, np.array([restart]), state)
        found.append(output[0])
    assert_same_scores(found, expected)
