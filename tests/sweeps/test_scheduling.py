"""Which trials train when, and together with which. A recorder stands in for the trainer."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from jaxsz import InputError, sweep
from jaxsz.errors import Preempted
from jaxsz.sweeps import runner
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.trials import load_sweep
from tests.runs import snapshot
from tests.sweeps.examples import CNN, KNN, write_sweep


class Trainer:
    def __init__(self, path):
        self.path, self.calls, self.checkpoints, self.hook = path, [], [], lambda run: None

    def __call__(self, configs, checkpoints):
        runs = [SimpleNamespace(workdir=path, config=config) for path, config in configs.items()]
        self.calls.append([run.config.seed for run in runs])
        self.checkpoints.append(checkpoints)
        checkpoints.mkdir(parents=True, exist_ok=True)
        for run in runs:
            run.workdir.mkdir(parents=True, exist_ok=True)
            (run.workdir / "config.json").touch()
        for run in runs:
            self.hook(run)
            (run.workdir / "results.json").touch()
        return [None] * len(runs)

    def folder(self, seeds, most=2, base=CNN):
        file = write_sweep(self.path / "s.py", {**base, "seed": seeds}, trials_at_once=most)
        return SweepFolder(self.path / "out", load_sweep(file))

    def run(self, *arguments):
        folder = self.folder(*arguments)
        return runner.run_stacks(folder, folder.claim())

    def fail(self, seed, error):
        def hook(run):
            if run.config.seed == seed:
                raise error

        self.hook = hook


@pytest.fixture
def trainer(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "train_together", recorder := Trainer(tmp_path))
    return recorder


def test_stacks_are_even_and_capped_and_classical_models_stand_alone(trainer):
    assert [len(stack) for stack in trainer.folder(range(6), 5).plan()] == [3, 3]
    assert [len(stack) for stack in trainer.folder(range(2), 5, KNN).plan()] == [1, 1]
    mixed = {**CNN, "train.batch_size": [8, 16], "optimizer.l2": [0, 0.1]}
    stacks = trainer.folder([0, 1], 5, mixed).plan()
    assert [[t.config.train.batch_size for t in s] for s in stacks] == [[8] * 4, [16] * 4]


def test_a_stack_keeps_its_checkpoints_when_the_grid_grows(trainer):
    trainer.fail(4, Preempted())  # After the results of seed 3.
    with pytest.raises(Preempted):
        trainer.run([1, 2, 3, 4])
    trainer.fail(None, None)
    assert not trainer.run([0, 1, 2, 3, 4])
    assert trainer.calls == [[1, 2], [3, 4], [3, 4], [0]]
    assert trainer.checkpoints[1] == trainer.checkpoints[2]
    assert not any((trainer.path / "out" / "checkpoints").iterdir())


def test_a_lower_cap_regroups_only_what_is_unfinished(trainer):
    trainer.fail(1, Preempted())
    with pytest.raises(Preempted):
        trainer.run([0, 1, 2], 3)
    trainer.fail(None, None)
    trainer.run([0, 1, 2], 1)
    assert trainer.calls == [[0, 1, 2], [1], [2]]


def test_an_error_in_a_stack_fails_one_trial_which_is_tried_again(trainer):
    trainer.fail(0, MemoryError("no room"))
    assert trainer.run([0, 1, 2, 3]) == [runner.Failure("MemoryError: no room")]
    folder = trainer.folder([0, 1, 2, 3])
    states = [folder.state(trial)["status"] for trial in folder.sweep.trials.values()]
    assert states == ["failed", "finished", "finished", "finished"]
    trainer.fail(None, None)
    assert not trainer.run([0, 1, 2, 3])
    assert trainer.calls == [[0, 1], [0], [1], [2, 3], [0]]
    assert not list(folder.path.rglob("failure.json"))


def test_shards_agree_however_late_they_start(trainer):
    for shard in (2, 0, 1):
        folder = trainer.folder(range(8))
        runner.run_stacks(folder, folder.claim()[shard::3])
    assert trainer.calls == [[4, 5], [0, 1], [6, 7], [2, 3]]


def test_overlapping_workers_train_each_trial_once(trainer):
    folders = [trainer.folder(range(12)) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(lambda each: runner.run_stacks(each, each.claim()), folders))
    assert sorted(seed for call in trainer.calls for seed in call) == list(range(12))


def test_a_stack_in_use_is_left_alone(trainer):
    folder = trainer.folder(range(4))
    with folder.reserved(folder.claim()[0]):
        assert not trainer.run(range(4))
    assert trainer.calls == [[2, 3]]


def test_other_folders_are_refused_and_left_as_they_are(trainer, tmp_path):
    trainer.run([0])
    other = load_sweep(write_sweep(tmp_path / "other.py", CNN))
    before = snapshot(tmp_path / "out")
    (run,) = (tmp_path / "out" / "trials").iterdir()
    for folder, message in [
        (SweepFolder(tmp_path / "out", other), "another sweep, s"),
        (trainer.folder([5]), "none of its 1 trial"),
        (SweepFolder(run, other), "config.json, but no sweep.json"),
        (SweepFolder(tmp_path / "other.py", other), "a file, not a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            folder.claim()
    assert snapshot(tmp_path / "out") == before

    (tmp_path / "out" / "sweep.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="Upgrade jaxsz"):
        trainer.run([0])


def test_a_dry_run_lists_a_shard_and_writes_nothing(tmp_path, capsys):
    arguments = ["--config=lee_repeats", f"--workdir={tmp_path / 'out'}", "--dry-run"]
    assert sweep.main([*arguments, "--trials-at-once=2", "--shard=1/2", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["trials"]
    assert [(row["settings"]["seed"], row["stack"]) for row in rows] == [(2, 1), (3, 1)]
    assert sweep.main(arguments) == 0
    assert "5 trial(s): 5 waiting. 1 stack(s) to train." in capsys.readouterr().out
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["--shard=2/2", "--shard=1", "--trials-at-once=0"])
def test_impossible_options_are_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        sweep.main(["--config=lee_repeats", "--workdir=out", option])
    assert "give " in capsys.readouterr().err


def test_help_needs_no_heavy_import():
    code = "import sys, jaxsz.sweep; sys.exit(bool({'jax', 'numpy', 'submitit'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
