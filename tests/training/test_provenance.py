"""A run records what trained it, and resumes only with the same code of the user's."""

import importlib
import json
import shutil
import subprocess
import sys
from importlib.metadata import version

import pytest

import jaxsz
from jaxsz.runs.provenance import git_state
from tests.arrays import TINY, noise_recordings
from tests.runs import results_of, snapshot
from tests.sweeps.examples import run_sweep, write_sweep

MODEL = """
import jax.numpy as jnp
from flax import nnx

class Net(nnx.Module):
    def __init__(self, spec, rngs, *, gain=1.0):
        self.linear = nnx.Linear(len(spec.leads), 2, rngs=rngs)

    def __call__(self, windows):
        return self.linear(jnp.log(1 + windows.std(axis=-1)))
"""


def rewrite(folder, text):
    """As after an edit and a restart."""
    (folder / "recorded_net.py").write_text(text)
    sys.modules.pop("recorded_net", None)
    importlib.invalidate_caches()


def run(folder, **changes):
    config = jaxsz.load_config("custom", {"model.name": "recorded_net:Net", **TINY, **changes})
    return jaxsz.run_experiment(config, folder, corpus=jaxsz.corpus_from_arrays(noise_recordings()))


def git(folder, *arguments):
    who = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    return subprocess.check_output(["git", *who, *arguments], cwd=folder, text=True).strip()


@pytest.fixture(scope="module")
def code(tmp_path_factory):
    folder = tmp_path_factory.mktemp("code")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "dont_write_bytecode", True)
        yield folder


@pytest.fixture(scope="module")
def finished(code, tmp_path_factory):
    rewrite(code, MODEL)
    run(folder := tmp_path_factory.mktemp("run"))
    return folder


@pytest.fixture
def workdir(code, finished, tmp_path):
    rewrite(code, MODEL)
    return shutil.copytree(finished, tmp_path / "run")


def test_the_results_and_the_report_say_what_trained_the_run(finished):
    record, page = results_of(finished)["provenance"], (finished / "report.html").read_text()
    for name in ("jaxsz", "jax", "jaxlib", "flax", "optax", "numpy"):
        assert record["versions"][name] == version(name)
    assert sys.version.startswith(record["versions"]["python"])
    assert record["own_code"]["digests"]["recorded_net"] in page
    assert record["jaxsz"]["digest"] in page and record["from_start"]


@pytest.mark.parametrize("is_finished", [True, False])
@pytest.mark.parametrize(
    ("old", "new", "settings", "message"),
    [
        ("1 + windows", "2 + windows", {}, "recorded_net has changed.*another folder"),
        ("gain=1.0", "gain=1.0, depth=2", {}, "model.depth is not set there and 2 here"),
        (", *, gain=1.0", "", {}, "model.gain is 1.0 there and not set here"),
        ("", "", {"model.gain": 2.0}, "model.gain is 1.0 there and 2.0 here"),
    ],
)
def test_other_code_or_keys_are_refused(code, workdir, is_finished, old, new, settings, message):
    if not is_finished:
        (workdir / "results.json").unlink()
    before = snapshot(workdir)
    rewrite(code, MODEL.replace(old, new))
    with pytest.raises(jaxsz.InputError, match=message):
        run(workdir, **settings)
    assert snapshot(workdir) == before


def test_another_jaxsz_is_announced_and_recorded(code, workdir, capsys):
    rewrite(code, f"# A remark.\n{MODEL}")
    run(workdir)
    assert "other software" not in capsys.readouterr().err

    stored = json.loads((workdir / "provenance.json").read_text())
    today, stored["jaxsz"]["digest"], stored["versions"]["flax"] = (
        stored["jaxsz"]["digest"],
        "0" * 16,
        "0.1",
    )
    (workdir / "provenance.json").write_text(json.dumps(stored))
    before = snapshot(workdir)
    run(workdir)
    said = capsys.readouterr().err
    assert "source 00000000" in said and "flax was 0.1" in said and snapshot(workdir) == before

    (workdir / "results.json").unlink()
    record = run(workdir)["provenance"]
    assert record["jaxsz"]["digest"] == "0" * 16
    assert [each["jaxsz"]["digest"] for each in record["resumed_with"]] == [today]
    assert "Then resumed" in (workdir / "report.html").read_text()


def test_a_run_without_a_record_resumes(workdir):
    (workdir / "provenance.json").write_text('{"format": 1}')
    with pytest.raises(jaxsz.InputError, match="damaged"):
        run(workdir)
    for name in ("provenance.json", "results.json"):
        (workdir / name).unlink()
    assert run(workdir)["provenance"]["from_start"] is False


@pytest.mark.slow
def test_a_sweep_does_not_report_the_scores_of_other_code(code, small_corpus, tmp_path, capsys):
    rewrite(code, MODEL)
    trial = {"config": "custom", "model.name": "recorded_net:Net", "train.max_steps": 2}
    file = write_sweep(tmp_path / "own.py", trial)
    assert not run_sweep(file, small_corpus) and not run_sweep(file, small_corpus, "--table")
    rewrite(code, MODEL.replace("1 + windows", "2 + windows"))
    capsys.readouterr()
    for more in ([], ["--table"]):
        assert run_sweep(file, small_corpus, *more) == 2
        printed = capsys.readouterr()
        assert "recorded_net has changed" in printed.err and not printed.out


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_commit_and_whether_the_code_differs_from_it(tmp_path, monkeypatch):
    tracked, other = tmp_path / "a.py", tmp_path / "b.py"
    tracked.write_text("x = 1")
    git(tmp_path, "init", "-q")
    assert git_state([tracked]) is None
    git(tmp_path, "add", "a.py")
    git(tmp_path, "commit", "-qm", "First")
    other.write_text("x = 1")
    assert git_state([tracked]) == {"commit": git(tmp_path, "rev-parse", "HEAD"), "dirty": False}
    assert git_state([tracked, other])["dirty"]
    tracked.write_text("x = 2")
    assert git_state([tracked])["dirty"]
    monkeypatch.setenv("PATH", "")
    assert git_state([tracked]) is None
