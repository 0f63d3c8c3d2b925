import importlib.util
import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxsz import InputError, export, load_model, read_eeg
from jaxsz.deployment.artefact import write_artefact
from jaxsz.models.calibration import CALIBRATION
from jaxsz.storage import read_arrays, write_arrays

# It knows only what the artefact says.
USER = """
import json, sys, zipfile
sys.modules["flax"] = sys.modules["jaxsz"] = None
import jax, numpy as np

archive = zipfile.ZipFile("model.zip")
about = json.loads(archive.read("metadata.json"))
predict = jax.jit(jax.export.deserialize(bytearray(archive.read("model.jax"))).call)
batch, _, span = about["input_shape"]
signal = np.pad(np.load("signal.npy"), ((0, 0), (about["context_samples"],) * 2))
windows = np.lib.stride_tricks.sliding_window_view(signal, span, axis=1)
windows = windows[:, :: about["shift_samples"]].swapaxes(0, 1)
state, outputs = np.zeros(about["state_shape"], np.float32), []
for steps in np.arange(len(windows) // batch * batch).reshape(-1, batch):
    restart = steps % (about["reset_windows"] or len(windows)) == 0
    output, state = predict(windows[steps], restart, state)
    outputs.append(output)
skip = about["window_samples"] // span - 1 if about["incremental"] else 0
np.save("outputs.npy", np.concatenate(outputs)[skip:])
"""


def call(*arguments):
    return export.main([str(argument) for argument in arguments])


def outputs_without_jaxsz(model, path, folder):
    np.save(folder / "signal.npy", read_eeg(path, model.leads, model.rate_hz).signal)
    subprocess.run([sys.executable, "-c", USER], cwd=folder, env=os.environ, check=True)
    with zipfile.ZipFile(folder / "model.zip") as archive:
        return np.load(folder / "outputs.npy"), json.loads(archive.read("metadata.json"))


@pytest.mark.parametrize(
    ("name", "batch_size"),
    [("detector_run", 1), pytest.param("hybrid_run", 3, marks=pytest.mark.slow)],
)
def test_the_artefact_runs_without_flax_or_jaxsz_and_equals_the_live_model(
    name, batch_size, request, small_corpus, tmp_path
):
    run = shutil.copytree(request.getfixturevalue(name) / "model", tmp_path / "run")
    for number, file in enumerate(run.glob("fold-*.npz")):
        write_arrays(file, read_arrays(file) | {CALIBRATION: np.float32([2, number, -0.5])})
    assert call("--model", run, "--out", tmp_path / "model.zip", "--batch-size", batch_size) == 0
    model, path = load_model(run), min(small_corpus.rglob("*.edf"))
    outputs, about = outputs_without_jaxsz(model, path, tmp_path)
    live = model.predict(path).probabilities
    assert len(outputs) > len(live) - batch_size
    assert np.ptp(live, axis=0).min() > 1e-3
    np.testing.assert_allclose(outputs, live[: len(outputs)], atol=1e-5)
    assert (about["folds"], about["synthetic"], about["format"]) == (2, True, 1)
    assert (tuple(about["leads"]), about["rate_hz"]) == (model.leads, model.rate_hz)
    assert (tuple(about["outputs"]), about["threshold"]) == (model.classes, model.threshold)


def test_an_artefact_for_an_accelerator_has_its_form_and_replaces_the_last(detector_run, tmp_path):
    modules = {}
    for platform in ("cpu", "cuda"):
        flags = "--fold", 0, "--platform", platform, "--precision", "bfloat16"
        assert call("--model", detector_run, "--out", tmp_path / "a.zip", *flags) == 0
        with zipfile.ZipFile(tmp_path / "a.zip") as archive:
            exported = jax.export.deserialize(bytearray(archive.read("model.jax")))
        assert exported.platforms == (platform,)
        modules[platform] = exported.mlir_module()
    assert "lhs_precision_type = bf16" in modules["cuda"]
    assert "lhs_precision_type" not in modules["cpu"]
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]


def test_mistakes_are_explained_and_no_other_file_is_replaced(detector_run, tmp_path, capsys):
    notes = tmp_path / "notes.txt"
    notes.write_text("mine")
    for flags, message in [
        (["--out", notes], "no exported model"),
        (["--out", tmp_path], "no exported model"),
        (["--out", notes / "a.zip"], "not a folder"),
        (["--out", tmp_path / "a.onnx", "--platform", "cuda"], "any platform"),
        (["--out", tmp_path / "a.zip", "--batch-size", 0], "1 or more"),
    ]:
        assert call("--model", detector_run, *flags) == 2
        assert message in capsys.readouterr().err
    with pytest.raises(InputError, match="no network"):
        write_artefact(replace(load_model(detector_run), folds=None), tmp_path / "a.zip")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("jax2onnx"), reason="needs jax2onnx")
def test_onnx_runtime_equals_the_live_model(detector_run, small_corpus, tmp_path):
    import onnxruntime

    # In a process of its own, because the converter patches JAX.
    command = [sys.executable, "-m", "jaxsz.export", f"--model={detector_run}", "--out=a.onnx"]
    (tmp_path / "a.onnx").write_text("mine")
    assert subprocess.run(command, cwd=tmp_path).returncode == 2
    (tmp_path / "a.onnx").unlink()
    subprocess.run(command, cwd=tmp_path, check=True)
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    about = json.loads(session.get_modelmeta().custom_metadata_map["jaxsz"])
    model, path = load_model(detector_run), min(small_corpus.rglob("*.edf"))
    signal = read_eeg(path, about["leads"], about["rate_hz"]).signal
    signal = np.pad(signal, ((0, 0), (about["context_samples"],) * 2))
    state = np.zeros(about["state_shape"], np.float32)
    for step, expected in enumerate(model.predict(path).probabilities):
        window = signal[None, :, step * about["shift_samples"] :][..., : about["input_shape"][2]]
        restart = np.array([step % about["reset_windows"] == 0])
        output, state = session.run(None, {"windows": window, "restart": restart, "state": state})
        np.testing.assert_allclose(output[0], expected, atol=1e-5)
