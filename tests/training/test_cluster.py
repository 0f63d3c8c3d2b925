"""Real processes on loopback, pre-emption, and runs that share one program."""

import json
import os
import signal
import socket
import subprocess
import time

import numpy as np
import pytest

from jaxsz import train
from jaxsz.kernels.hardware import targeting
from jaxsz.sweeps.stacks import train_together
from tests.runs import out_of_fold, run, small_config, train_arguments, train_command

SETTINGS = {"train.max_steps": 40, "train.batch_size": 8}


@pytest.fixture(scope="module")
def alone(tmp_path_factory, small_corpus):
    folder = tmp_path_factory.mktemp("alone")
    run("cnn", small_corpus, folder, SETTINGS)
    return out_of_fold(folder)


@pytest.fixture
def start(small_corpus, tmp_path):
    """Starts a run in `tmp_path / "run"` as processes of two CPU devices each."""
    started = []

    def start(count, settings):
        command = train_command("cnn", small_corpus, tmp_path / "run", {**SETTINGS, **settings})
        with socket.create_server(("127.0.0.1", 0)) as free:
            cluster = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", f"--processes={count}"]
        environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAXSZ_CACHE": str(tmp_path)}
        for number in range(count):
            with (tmp_path / f"{number}.log").open("w") as log:
                place = [*cluster, f"--process-id={number}"] if count > 1 else []
                started.append(
                    subprocess.Popen(command + place, env=environment, stdout=log, stderr=log)
                )
        return started[-count:]

    yield start
    for process in started:
        process.kill()
        process.wait()


def wait_until(happened, processes):
    while not happened():
        assert all(process.poll() is None for process in processes)
        time.sleep(0.002)


def statuses(processes):
    return [process.wait(timeout=240) for process in processes]


def saved_steps(tmp_path):
    return [int(p.name) for p in tmp_path.glob("run/checkpoints/*/cnn/*") if p.name.isdigit()]


@pytest.mark.slow  # The survivor may wait a minute for a heartbeat.
def test_two_processes_survive_a_kill_and_give_the_result_of_one(alone, start, tmp_path):
    pair = start(2, {"train.checkpoint_every_s": 0})
    wait_until(lambda: saved_steps(tmp_path), pair)
    pair[1].kill()
    assert all(statuses(pair))
    assert not (tmp_path / "run" / "results.json").exists()

    assert statuses(start(2, {})) == [0, 0]
    leader, other = ((tmp_path / f"{number}.log").read_text() for number in range(2))
    assert "4 cpu device(s)" in leader
    assert "resuming after update" in leader
    assert "Report: " in leader
    assert "Report: " not in other
    np.testing.assert_allclose(out_of_fold(tmp_path / "run"), alone, atol=2e-3)


@pytest.mark.slow
def test_sigterm_to_one_process_saves_all_and_one_device_resumes(
    alone, start, small_corpus, tmp_path
):
    pair = start(2, {})
    wait_until(lambda: any(tmp_path.glob("run/tensorboard/*/cnn/events*")), pair)
    wait_until(lambda: max(p.stat().st_size for p in tmp_path.rglob("events.out*")) > 150, pair)
    pair[1].send_signal(signal.SIGTERM)
    assert statuses(pair) == [143, 143]
    (step,) = saved_steps(tmp_path)
    assert 0 < step < 40
    run("cnn", small_corpus, tmp_path / "run", SETTINGS)
    np.testing.assert_allclose(out_of_fold(tmp_path / "run"), alone, atol=2e-3)


def test_a_run_that_diverges_does_not_disturb_those_stacked_with_it(alone, small_corpus, tmp_path):
    changes = {"diverges": {"optimizer.learning_rate": 1e30, "seed": 1}, "sound": {}}
    runs = {
        tmp_path / name: small_config("cnn", small_corpus, {**SETTINGS, **change})
        for name, change in changes.items()
    }
    failure, none = train_together(runs, tmp_path / "checkpoints")
    assert "not finite" in failure
    assert none is None
    assert not (tmp_path / "diverges" / "results.json").exists()
    np.testing.assert_allclose(out_of_fold(tmp_path / "sound"), alone, atol=2e-3)


def test_bfloat16_changes_the_result_a_little(small_corpus, tmp_path):
    settings = {**SETTINGS, "train.max_steps": 8, "data.shift_s": 6, "cv.split": "none"}
    run("cnn", small_corpus, tmp_path / "full", settings)
    # XLA:CPU keeps matrix products in float32 regardless, so this needs the convolutions.
    with targeting("cuda"):
        run("cnn", small_corpus, tmp_path / "half", {**settings, "train.precision": "bfloat16"})
    change = np.abs(out_of_fold(tmp_path / "half") - out_of_fold(tmp_path / "full"))
    assert 2e-4 < change.mean() < 0.02


def test_a_dry_run_reports_memory_without_data(tmp_path, capsys):
    arguments = train_arguments("cnn", tmp_path / "absent", tmp_path / "run")
    assert train.main([*arguments, "--dry-run", "--json"]) == 0
    (stage,) = json.loads(capsys.readouterr().out)
    # Two folds, each with its weights, its best weights and Adam's two moments.
    assert stage["state_mb"] == pytest.approx(2 * 4 * 4 * stage["parameters"] / 1e6, rel=0.02)
    assert stage["working_mb"] > 0
    assert not any(tmp_path.iterdir())


def test_an_incomplete_address_is_explained(tmp_path, capsys):
    assert train.main([*train_arguments("cnn", tmp_path, tmp_path), "--processes=2"]) == 2
    assert "--coordinator HOST:PORT" in capsys.readouterr().err
