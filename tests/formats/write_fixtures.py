"""Writes what this release newly stores, for all later releases to open.

Never rewrite an archive that has been released.

python -m tests.formats.write_fixtures tests/formats/format-2.zip
"""

import contextlib
import io
import json
import os
import re
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

from jaxsz import adapt_model, load_model, open_corpus, sweep
from jaxsz.__main__ import main
from jaxsz.corpora.synthetic import write_corpus
from jaxsz.errors import Preempted
from jaxsz.training.checkpoints import Checkpoints
from tests.runs import results_of, run

FEW_FEATURES = {"data.shift_s": 1, "features.f_max_hz": 6}
BRIEF = {"cv.split": "none", "train.max_steps": 20}
TINY_TRANSFORMER = {"model.width": 1, "model.blocks": 1, "model.standardise": "window"}
TINY_DCRNN = {"model.units": 4, "model.pretrain_layers": 2, "data.rate_hz": 32}
TRAINED = {
    "causal": {"train.max_steps": 40},
    "baseline:knn": FEW_FEATURES,
    "baseline:sgd": FEW_FEATURES,
    "seizure_transformer:small": {**BRIEF, **TINY_TRANSFORMER},
    "dcrnn:detection+pretrain+short": {**BRIEF, **TINY_DCRNN},
    "custom": {**BRIEF, "model.name": "examples.eegnet:EEGNet"},
}
SWEEP = """from jaxsz.sweeps.schema import base_sweep, grid


def get_config():
    sweep = base_sweep()
    small = {"data.montage": "F7-T3,F8-T4", "data.shift_s": 4.0, "features.f_max_hz": 6.0}
    sweep.trials = grid({"config": "baseline:sgd", **small, "model.epochs": [1, 2]})
    sweep.measure_latency = True
    return sweep
"""


def answers(model):
    """A model's probabilities for a signal that owes nothing to a random generator."""
    time_s = np.arange(round(6 * model.rate_hz)) / model.rate_hz
    hz = 2 + 3 * np.arange(len(model.leads))[:, None]
    signal = 40 * np.sin(2 * np.pi * hz * time_s**1.2) + 9 * np.sin(1e3 * hz * time_s**2)
    stream = model.stream(model.leads, model.rate_hz)
    return [window.probabilities.tolist() for window in stream.push(signal) + stream.flush()]


def output_names(models, corpus, scratch):
    """The keys of every JSON document and the columns of every table that users' scripts read."""
    model, out = f"--model={models / 'causal'}", scratch / "scores"
    recording = str(next(each.path for each in open_corpus(corpus) if each.seizures))
    assert main(["predict", model, recording, f"--out={out}", "--no-page"]) == 0
    assert main(["export", model, f"--out={scratch / 'export.zip'}"]) == 0
    commands = {
        "describe": [str(corpus)],
        "evaluate": [model, f"--data={corpus}"],
        "score": [f"--ref={corpus}", f"--hyp={out}", "--missing=skip"],
        "latency": [model, "--seconds=0"],
    }
    documents = {
        "export": json.loads(zipfile.ZipFile(scratch / "export.zip").read("metadata.json"))
    }
    for verb, arguments in commands.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([verb, *arguments, "--json"]) == 0
        documents[verb] = json.loads(printed.getvalue())
    run("baseline:sgd", corpus, scratch / "run", {**FEW_FEATURES, "task": "detection"})
    documents["results"] = results_of(scratch / "run")
    names = {name: sorted(set(_keys(document))) for name, document in documents.items()}
    for table in [*out.iterdir(), scratch / "run/predictions.csv"]:
        header = table.read_text().partition("\n")[0]
        names[table.name.rpartition("_")[2]] = re.split("[,\t]", header)
    return names


def _keys(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from _keys(item, f"{prefix}{key}.")


def write_all(folder, corpus):
    models = folder / "models"
    for name, settings in TRAINED.items():
        config, _, variant = name.partition(":")
        run(name, corpus, models / (variant if config == "baseline" else config), settings)
    adapt_model(models / "causal", corpus, models / "adapted")
    tuning = {**BRIEF, "train.init_from": "starter"}
    run("causal", corpus, models / "fine_tuned", tuning)
    loaded = {path.name: load_model(path, trust_code=True) for path in sorted(models.iterdir())}
    expected = {name: answers(model) for name, model in loaded.items()}
    (folder / "answers.json").write_text(json.dumps(expected))

    with tempfile.TemporaryDirectory() as scratch:
        (folder / "names.json").write_text(json.dumps(output_names(models, corpus, Path(scratch))))

    def stop(checkpoints, arrays, progress, _):
        if progress.step == 25:
            sums = {name: float(x.sum()) for name, x in arrays["state"].weights.items()}
            (folder / "checkpoint_sums.json").write_text(json.dumps(sums))
            checkpoints.save(arrays, progress.to_dict())
            raise Preempted

    with mock.patch.object(Checkpoints, "save_if_due", stop), contextlib.suppress(Preempted):
        run("causal", corpus, folder / "interrupted", TRAINED["causal"])
    (folder / "grid.py").write_text(SWEEP)
    assert sweep.main([f"--config={folder / 'grid.py'}", f"--workdir={folder / 'sweep'}"]) == 0


def is_kept(path):
    """Pages, logs and tables are never read back, nor the checkpoints of a finished run."""
    if "checkpoints" in path.parts:
        return "interrupted" in path.parts
    return path.suffix in (".json", ".npy", ".npz", ".py")


def write_archive(target):
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAXSZ_CACHE"] = scratch
        folder, corpus = Path(scratch, "fixtures"), Path(scratch, "corpus")
        write_corpus(corpus, patients=12, duration_s=(20, 36), types=("fnsz", "gnsz"))
        write_all(folder, corpus)
        with zipfile.ZipFile(target, "x", zipfile.ZIP_LZMA) as archive:
            for path in sorted(folder.rglob("*")):
                if path.is_file() and is_kept(path):
                    content = path.read_bytes().replace(scratch.encode(), b"/data")
                    archive.writestr(path.relative_to(folder).as_posix(), content)


if __name__ == "__main__":
    write_archive(sys.argv[1])
