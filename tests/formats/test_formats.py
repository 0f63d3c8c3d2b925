"""What each released format stored must keep opening, and mean the same."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from jaxsz import InputError, load_config, load_model, sweep
from jaxsz.data.split_files import SavedSplit
from jaxsz.inference.card import ModelCard
from jaxsz.models.architecture import Architecture
from jaxsz.reports.run import write_report
from jaxsz.runs.folder import Run
from jaxsz.runs.results import read_results
from jaxsz.training.checkpoints import Checkpoints
from jaxsz.training.step import Program
from tests.formats.write_fixtures import answers, output_names
from tests.runs import run, small_config, snapshot, train_arguments

ARCHIVES = sorted(Path(__file__).parent.glob("format-*.zip"))


def unpacked(archive, folder):
    with zipfile.ZipFile(archive) as files:
        files.extractall(folder)
    return folder


def in_archives(pattern):
    """Each archive with each of its models that has a file of this name."""
    for archive in ARCHIVES:
        with zipfile.ZipFile(archive) as files:
            paths = [Path(name) for name in files.namelist()]
        for path in paths:
            if path.parts[0] == "models" and path.name == pattern:
                yield pytest.param(archive, path.parts[1], id=f"{archive.stem}-{path.parts[1]}")


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def stored(request, tmp_path):
    return unpacked(request.param, tmp_path)


def test_there_is_an_archive():
    assert ARCHIVES[0].name == "format-1.zip"


@pytest.mark.parametrize(("archive", "name"), list(in_archives("model.json")))
def test_a_model_gives_the_answers_that_it_gave(archive, name, tmp_path):
    stored = unpacked(archive, tmp_path)
    expected = json.loads((stored / "answers.json").read_text())[name]
    assert np.ptp(expected, axis=0).max() > 2e-4
    model = load_model(stored / "models" / name, trust_code=name == "custom")
    np.testing.assert_allclose(answers(model), expected, atol=2e-5)


@pytest.mark.parametrize(("archive", "name"), list(in_archives("results.json")))
def test_results_and_splits_open(archive, name, tmp_path):
    folder = unpacked(archive, tmp_path) / "models" / name
    results = read_results(folder)
    write_report(folder / "report.html", results)
    score = results["metrics"][results["validation_score"]]["value"]
    assert f"{score:.3f}" in (folder / "report.html").read_text()
    assert len(SavedSplit.read(folder / "split.json").folds) == len(results["folds"])


def test_an_interrupted_run_is_recognised_and_its_checkpoint_restores(stored):
    config = small_config("causal", "/data/corpus", {"train.max_steps": 40})
    config = Run.open(stored / "interrupted", config).config
    spec = ModelCard.read(stored / "models/causal/model/model.json").spec
    state, *_ = Program(Architecture(spec), config).outline(folds=2)
    with Checkpoints(stored / "interrupted/checkpoints/stack-0/fit", 60) as checkpoints:
        progress = checkpoints.progress()
        arrays = checkpoints.arrays({"state": state, "best": state.weights})
    assert progress["step"] == 25
    assert all(fold["history"] for fold in progress["folds"])
    assert arrays["state"].adam.count.tolist() == [25, 25]
    sums = {name: float(x.sum()) for name, x in arrays["state"].weights.items()}
    assert sums == pytest.approx(
        json.loads((stored / "checkpoint_sums.json").read_text()), abs=1e-4
    )


def test_an_interrupted_run_resumes_and_ends_as_the_one_that_was_not(stored, small_corpus, capsys):
    results = run("causal", small_corpus, stored / "interrupted", {"train.max_steps": 40})
    assert "resuming after update 25" in capsys.readouterr().err
    for ours, theirs in zip(
        results["folds"], read_results(stored / "models/causal")["folds"], strict=True
    ):
        assert ours["test_patients"] == theirs["test_patients"]
    for name in ("fold-0.npz", "fold-1.npz"):
        found, expected = (
            np.load(stored / x / "model" / name) for x in ("interrupted", "models/causal")
        )
        for key in set(expected) - {"calibration"}:
            np.testing.assert_allclose(found[key], expected[key], atol=2e-4, err_msg=key)


def test_outputs_keep_their_keys_and_columns(stored, small_corpus):
    found = output_names(stored / "models", small_corpus, stored)
    for output, names in json.loads((stored / "names.json").read_text()).items():
        # A copy of the source that is no git checkout has no commit to record.
        kept = {name for name in names if not name.startswith("provenance.jaxsz.git.")}
        assert kept - set(found[output]) == set(), output


def test_a_sweep_finds_its_finished_trials(stored, capsys):
    before = json.loads((stored / "sweep/table.json").read_text())
    arguments = [f"--config={stored / 'grid.py'}", f"--workdir={stored / 'sweep'}"]
    assert sweep.main([*arguments, "--table", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == before


@pytest.mark.skipif(
    sys.version_info >= (3, 12),
    reason="its NumPy and SciPy round a few samples of the trial's synthetic corpus otherwise",
)
def test_a_sweep_trains_only_the_trial_that_it_lacks(stored):
    first, second = sorted((stored / "sweep/trials").iterdir())
    before, expected = snapshot(first), read_results(second)["metrics"]["weighted_f1"]["value"]
    (second / "results.json").unlink()
    assert sweep.main([f"--config={stored / 'grid.py'}", f"--workdir={stored / 'sweep'}"]) == 0
    assert read_results(second)["metrics"]["weighted_f1"]["value"] == pytest.approx(expected)
    assert snapshot(first) == before and len(list(first.parent.iterdir())) == 2


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("models/causal/model/model.json", lambda path: load_model(path.parent)),
        ("models/causal/results.json", lambda path: read_results(path.parent)),
        ("models/causal/split.json", SavedSplit.read),
        ("interrupted/config.json", lambda path: Run.open(path.parent, load_config("causal"))),
        (
            "interrupted/checkpoints/stack-0/fit/25/progress/metadata",
            lambda path: Checkpoints(path.parents[2], 60).progress(),
        ),
    ],
)
def test_a_newer_format_asks_for_an_upgrade(stored, file, read):
    path = stored / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 999}))
    with pytest.raises(InputError, match="Upgrade"):
        read(path)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[4:], lambda b: b[: len(b) // 2]])
def test_damaged_weights_are_named(stored, damage):
    path = stored / "models/causal/model/fold-1.npz"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"fold-1\.npz is damaged\. Restore"):
        load_model(path.parent)


@pytest.fixture
def interrupted(tmp_path, small_corpus):
    """A run and a sweep that release 476a2f5 left after update 25, and how it `finished` them.

    The run has finished one of its two folds. The sweep has a finished trial, a stack of two with a
    checkpoint, and a trial that has not begun.
    """
    unpacked(Path(__file__).with_name("interrupted-2.zip"), tmp_path)
    for path in tmp_path.rglob("config.json"):
        path.write_text(path.read_text().replace("/data/corpus", str(small_corpus)))
    return tmp_path


def assert_ends_as_it_did(folder, part, folds):
    expected = sorted((folder / "finished" / part).rglob("*.npz"))
    assert len(expected) == folds
    for path in expected:
        found, stored = np.load(folder / path.relative_to(folder / "finished")), np.load(path)
        for key in set(stored) - {"calibration"}:
            np.testing.assert_allclose(found[key], stored[key], atol=2e-4, err_msg=key)


@pytest.mark.slow
def test_a_run_of_the_last_release_resumes_in_its_second_fold(interrupted, small_corpus, capsys):
    # Without train.folds_at_once=1, which it began with and must keep.
    run("causal", small_corpus, interrupted / "run", {"train.max_steps": 40, "model.width": 8})
    assert "fold 2 of 2, stage 1 of 1] fit: resuming after update 25" in capsys.readouterr().err
    assert_ends_as_it_did(interrupted, "run", folds=2)


def test_a_sweep_of_the_last_release_resumes_its_stack(interrupted, small_corpus, capsys):
    (finished,) = (path.parent for path in interrupted.glob("sweep/trials/*/results.json"))
    before = snapshot(finished)
    assert (
        sweep.main(train_arguments(interrupted / "grid.py", small_corpus, interrupted / "sweep"))
        == 0
    )
    said = capsys.readouterr()
    assert "in 2 runs, stage 1 of 1] fit: resuming after update 25" in said.err
    assert "4 trial(s): 4 finished" in said.out and snapshot(finished) == before
    assert len(list(interrupted.glob("sweep/trials/*"))) == 4
    assert_ends_as_it_did(interrupted, "sweep", folds=4)
