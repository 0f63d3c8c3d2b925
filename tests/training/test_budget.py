"""The disk that is said to be needed, against what runs then write."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxsz import InputError, disk, open_corpus
from jaxsz.data.cache import outline_signals, prepare
from jaxsz.disk import Need, check_space, size_of
from tests.runs import results_of, run
from tests.sweeps.examples import KNN, run_sweep, statuses, write_sweep


@pytest.fixture
def checks(monkeypatch):
    """The bytes of each kind, for each check that is made."""
    seen, check = [], disk._check

    def recorded(needs, advice):
        seen.append(sum((Counter({need.what: need.size}) for need in needs), Counter()))
        return check(needs, advice)

    monkeypatch.setattr(disk, "_check", recorded)
    return seen


def leave_free(monkeypatch, free, total=1e12):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=total, free=free))


def test_needs_add_up_on_one_file_system_only(tmp_path, monkeypatch):
    leave_free(monkeypatch, 3e9)
    first = Need("cache", tmp_path / "not/yet", 2e9, "Move it.")
    assert len(check_space([first, Need("model", Path("/dev"), 1.5e9, "Shrink it.")])) == 2
    both = [Need("model", tmp_path, 1.5e9, "Shrink it."), first]
    message = r"3\.5 GB .*\(cache 2\.0 GB, model 1\.5 GB\), and 3\.0 GB is free\. Move it\. Shrink"
    with pytest.raises(InputError, match=message):
        check_space(both)
    leave_free(monkeypatch, 0, total=0)
    assert "does not say" in check_space(both)[0]


def test_the_sentence_names_every_folder_that_is_written_to(tmp_path):
    run, cache = tmp_path / "runs/a", tmp_path / "cache"
    needs = [Need("model", run, 2e4, ""), Need("checkpoints", run / "checkpoints", 1e4, "")]
    (said,) = check_space([*needs, Need("cache", cache, 5e3, "")])
    assert said.startswith(f"About 35.0 kB is needed on the disk that holds {run} and {cache} (")


def test_the_signal_cache_is_refused_before_it_is_begun(small_corpus, tmp_path, monkeypatch):
    corpus = open_corpus(small_corpus)
    outline, need = outline_signals(corpus, "F7-T3", 100, folder=tmp_path)
    leave_free(monkeypatch, need.size - 1)
    with pytest.raises(InputError, match=r"signal cache.*JAXSZ_CACHE"):
        prepare(corpus, "F7-T3", 100, folder=tmp_path)
    assert not list(tmp_path.iterdir())

    leave_free(monkeypatch, need.size)
    assert prepare(corpus, "F7-T3", 100, folder=tmp_path).lengths == outline.lengths
    assert need.size == pytest.approx(size_of(tmp_path), rel=0.05)
    lost = next(tmp_path.glob("*/*.f32"))
    leave_free(monkeypatch, lost.stat().st_size)
    lost.unlink()
    prepare(corpus, "F7-T3", 100, folder=tmp_path)
    assert lost.exists()


def test_a_k_nn_run_stops_early_or_writes_what_it_said(small_corpus, tmp_path, monkeypatch, checks):
    settings = {"task": "detection", "data.shift_s": 0.5}
    with monkeypatch.context() as patch:
        leave_free(patch, 2.5e6)
        with pytest.raises(InputError, match=r"data\.shift_s.*store_points=false"):
            run("baseline:knn", small_corpus, tmp_path, {**settings, "data.shift_s": 0.25})
    windows = run("baseline:knn", small_corpus, tmp_path, settings)["data"]["windows"]
    said = checks[-2]
    assert said["features"] == windows * 4 * 48 * 4
    assert said["model"] == pytest.approx(size_of(tmp_path / "model"), rel=0.05)
    assert said["checkpoints"] == pytest.approx(size_of(tmp_path / "checkpoints"), rel=0.2)
    assert 1 <= said["predictions"] / (tmp_path / "predictions.csv").stat().st_size < 1.3

    leave_free(monkeypatch, 0)  # A finished run needs nothing.
    assert run("baseline:knn", small_corpus, tmp_path, settings) == results_of(tmp_path)


@pytest.mark.slow
def test_a_network_is_told_its_updates_and_its_checkpoints(
    small_corpus, tmp_path, monkeypatch, checks, capsys
):
    settings = {"train.max_steps": 3, "train.checkpoint_every_s": 0}
    peak, rename = [0], os.rename

    def watched(*arguments, **keywords):
        """A checkpoint is renamed once it is complete, and before the last one goes."""
        peak.append(size_of(tmp_path / "checkpoints"))
        return rename(*arguments, **keywords)

    monkeypatch.setattr(os, "rename", watched)
    run("cnn", small_corpus, tmp_path, settings)
    assert "Each of 2 fold(s) takes up to 3 updates" in capsys.readouterr().err
    said = checks[-1]
    assert said["model"] == pytest.approx(size_of(tmp_path / "model"), rel=0.05)
    assert 1 <= said["checkpoints"] / max(peak) < 1.5

    (tmp_path / "results.json").unlink()
    kept = size_of(tmp_path / "checkpoints")
    run("cnn", small_corpus, tmp_path, settings)
    assert checks[-1]["checkpoints"] == said["checkpoints"] - kept


def test_a_sweep_adds_up_its_trials_before_any_begins(
    small_corpus, tmp_path, monkeypatch, checks, capsys
):
    grid = {**KNN, "data.rate_hz": [100, 120], "model.neighbours": [1, 3]}
    file = write_sweep(tmp_path / "grid.py", grid)
    cache = f"--config.data.cache={tmp_path / 'cache'}"
    with monkeypatch.context() as patch:
        leave_free(patch, 5e6)  # Enough for any one trial.
        assert run_sweep(file, small_corpus, cache) == 2
    assert "--shard I/N runs a part" in capsys.readouterr().err
    assert not (tmp_path / "cache").exists()

    assert run_sweep(file, small_corpus, cache) == 0
    assert statuses(file) == ["finished"] * 4
    whole, trials = checks[0], [each for each in checks[2:] if "model" in each]
    assert whole["signal cache"] == pytest.approx(size_of(tmp_path / "cache"), rel=0.05)
    for kept in ("model", "predictions"):
        assert whole[kept] == sum(trial[kept] for trial in trials)
    assert whole["features"] == max(trial["features"] for trial in trials)


def test_a_sweep_over_patients_counts_each_trials_own_and_caches_them_once(
    small_corpus, tmp_path, checks
):
    first, second, *_ = sorted({each.patient for each in open_corpus(small_corpus)})
    file = write_sweep(tmp_path / "grid.py", {**KNN, "data.without_patients": [first, second]})
    assert run_sweep(file, small_corpus, f"--config.data.cache={tmp_path / 'cache'}") == 0
    whole, trials = checks[0], [each for each in checks[1:] if "model" in each]
    assert whole["signal cache"] == pytest.approx(size_of(tmp_path / "cache"), rel=0.05)
    assert whole["predictions"] == sum(trial["predictions"] for trial in trials)


def test_a_classical_run_that_lacks_memory_leaves_its_folder_free(
    small_corpus, tmp_path, monkeypatch
):
    monkeypatch.setattr("jaxsz.training.classical.os", SimpleNamespace(sysconf=lambda _: 100))
    with pytest.raises(InputError, match="GB of memory"):
        run("baseline:knn", small_corpus, tmp_path / "run", {"data.shift_s": 1})
    assert not (tmp_path / "run").exists()


def test_so_does_one_with_more_neighbours_than_windows(small_corpus, tmp_path):
    with pytest.raises(InputError, match=r"model\.neighbours is 9999, but a fold has only"):
        run("baseline:knn", small_corpus, tmp_path / "run", {"model.neighbours": 9999})
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_rehearsal_still_finds_every_phase():
    script = Path(__file__).parents[2] / "benchmarks/scale.py"
    done = subprocess.run([sys.executable, script, "0.03"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| Windows (ictal) | 150,0" in done.stdout
