"""Two real processes on loopback that disagree about something find that out, and both say so."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

from tests.runs import train_arguments
from tests.sweeps.examples import CNN, executable, statuses, write_sweep

pytestmark = pytest.mark.slow

SHORT = {"train.max_steps": 2}
JOIN = """
import sys
from jaxsz.compilation import use_compilation_cache
use_compilation_cache()
import jax
from jaxsz.runs import agreement, cluster
address, processes, number = (word.partition("=")[2] for word in sys.argv[1:])
"""


@pytest.fixture
def pair(tmp_path):
    """Runs Python twice, in the folders `0` and `1`, and gives each one's status and output."""

    def pair(first, second=None, environments=({}, {})):
        with socket.create_server(("127.0.0.1", 0)) as free:
            place = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"]
        processes = []
        for number, arguments in enumerate([first, second or first]):
            (tmp_path / str(number)).mkdir(exist_ok=True)
            environment = {k: v for k, v in (os.environ | environments[number]).items() if v}
            with (tmp_path / f"{number}.log").open("w") as log:
                command = [sys.executable, *arguments, *place, f"--process-id={number}"]
                output = {"stdout": log, "stderr": log}
                processes.append(
                    subprocess.Popen(command, cwd=tmp_path / str(number), env=environment, **output)
                )
        try:
            ends = [process.wait(timeout=300) for process in processes]
        finally:
            for process in processes:
                process.kill()
                process.wait()
        return [(end, (tmp_path / f"{n}.log").read_text()) for n, end in enumerate(ends)]

    return pair


def train(corpus, folder, settings=None):
    return ["-m", "jaxsz.train", *train_arguments("cnn", corpus, folder, SHORT | (settings or {}))]


def assert_both_refuse(ends, message):
    for status, log in ends:
        assert (status, message in log, "Traceback" in log) == (2, True, False), log


def test_one_relative_path_from_two_places_is_not_shared(pair, small_corpus, tmp_path):
    ends = pair(train(small_corpus, "runs/a"))
    assert_both_refuse(ends, f"process 1 does not find in {tmp_path / '1/runs/a'}")
    assert not any(tmp_path.glob("[01]/*"))


@pytest.mark.parametrize("verb", ["train", "sweep"])
def test_two_folders_are_not_shared(pair, small_corpus, tmp_path, verb):
    config = {"train": "cnn", "sweep": write_sweep(tmp_path / "grid.py", CNN)}[verb]
    (tmp_path / "b").mkdir()
    commands = (
        ["-m", f"jaxsz.{verb}", *train_arguments(config, small_corpus, tmp_path / name)]
        for name in "ab"
    )
    assert_both_refuse(pair(*commands), "do not share their folder")
    assert not (tmp_path / "a").exists()
    assert not any((tmp_path / "b").iterdir())


def test_other_settings_are_named(pair, small_corpus, tmp_path):
    ends = pair(*(train(small_corpus, tmp_path / "run", {"seed": seed}) for seed in (3, 4)))
    assert_both_refuse(ends, "seed is 3 in process 0 and 4 in process 1")


def test_other_data_or_none_are_found(pair, small_corpus, tmp_path):
    commands = [train(corpus, tmp_path / "run") for corpus in (small_corpus, tmp_path / "copy")]
    assert_both_refuse(pair(*commands), str(tmp_path / "copy"))
    shutil.copytree(small_corpus, tmp_path / "copy")
    file = min((tmp_path / "copy").rglob("*.edf"))
    content = file.read_bytes()
    middle = len(content) // 2
    file.write_bytes(content[:middle] + bytes(64) + content[middle + 64 :])
    assert_both_refuse(pair(*commands), "differ in their data: the digest of the recordings")
    assert not (tmp_path / "run" / "config.json").exists()


def test_a_sweep_runs_on_two_processes_unless_their_shards_differ(pair, small_corpus, tmp_path):
    file = write_sweep(tmp_path / "grid.py", CNN | SHORT)
    command = ["-m", "jaxsz.sweep", *train_arguments(file, small_corpus, tmp_path / "out")]
    assert_both_refuse(pair(command, [*command, "--shard=1/2"]), "--shard is '0/1' in process 0")
    ends = pair(command)
    assert [status for status, _ in ends] == [0, 0], ends
    assert statuses(file) == ["finished"]


def test_a_host_that_sees_a_file_late_is_waited_for_but_not_for_ever(pair, tmp_path):
    script = f"""{JOIN}
import pathlib, socket
socket.gethostname = lambda: f"host{{number}}"
cluster.join(address, 2, int(number))
agreement.settle_compilation_cache()
look, stale = agreement._is_visible, [False] * 3 * int(number)
agreement._is_visible = lambda path: stale.pop() if stale else look(path)
agreement.check_shared(pathlib.Path("../shared"))
print("shared", stale, flush=True)
agreement._PATIENCE_S = 1
agreement.check_shared(pathlib.Path("local"))
"""
    for _, log in pair(["-c", script]):
        assert "shared []" in log
        assert "local on host1. Give all the same --workdir" in log
    assert not any((tmp_path / "shared").iterdir())


@pytest.mark.parametrize(
    ("variable", "folders", "message"),
    [
        ("JAXSZ_CACHE", ["../cache"] * 2, "which all processes share"),
        ("JAXSZ_CACHE", ["cache"] * 2, "not kept: process 1 does not share"),
        ("JAX_COMPILATION_CACHE_DIR", ["cache"] * 2, "not kept: process 1 does not share"),
        ("JAXSZ_CACHE", ["../cache", "../open"], "not kept: process 1 has no cache"),
    ],
)
def test_the_compilation_cache_is_shared_or_off(pair, tmp_path, variable, folders, message):
    (tmp_path / "open/compiled").mkdir(parents=True)
    (tmp_path / "open/compiled").chmod(0o777)
    script = f"""{JOIN}
cluster.join(address, 2, int(number))
agreement.settle_compilation_cache()
jax.jit(lambda x: x + 1)(1)
print("cache:", jax.config.jax_enable_compilation_cache)
"""
    usual = {"JAX_COMPILATION_CACHE_DIR": "", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    ends = pair(["-c", script], environments=[usual | {variable: each} for each in folders])
    is_kept = "not kept" not in message
    assert message in ends[0][1]
    assert all(status == 0 and f"cache: {is_kept}" in log for status, log in ends), ends
    kept = [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".log"]
    assert bool(kept) == is_kept


def test_processes_learn_from_the_coordinator_that_they_share_gpus(pair, tmp_path):
    executable(tmp_path / "bin/nvidia-smi", "printf 'GPU-%s\\n' a b c d")
    script = f"""{JOIN}
import pathlib
pathlib.Path("jax_plugins").mkdir()
jax.config.update("jax_platforms", "cuda")  # No backend is opened.
cluster.join(address, 2, int(number))
print("takes", jax.config.read("jax_cuda_visible_devices"))
"""
    host = {"PATH": str(tmp_path / "bin"), "CUDA_VISIBLE_DEVICES": ""}
    (_, first), (_, second) = pair(["-c", script], environments=[host, host])
    assert "takes 0,1" in first
    assert "takes 2,3" in second
