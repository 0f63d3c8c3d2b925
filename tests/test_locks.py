"""Locks end with their holder, and a file system without any gives a warning."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from jaxsz import locks, open_corpus
from jaxsz.data import cache_entry
from jaxsz.locks import Lock, try_lock
from jaxsz.signals.eeg import LeadReader
from tests.sweeps.examples import KNN, run_sweep, statuses, write_sweep

HOLDER = """
import os, pathlib, sys
from jaxsz.locks import try_lock
with try_lock(pathlib.Path(sys.argv[1]), "") as lock:
    if not os.fork():
        print(lock.name, flush=True)
    sys.stdin.read()
"""


def take_locks_away(monkeypatch, number=errno.ENOSYS):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_warned", {})


def state(path):
    with try_lock(path, "Take care.") as lock:
        return lock


def test_a_lock_ends_with_its_killed_holder_although_a_forked_child_lives_on(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path / "lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"HELD\n"
        assert state(tmp_path / "lock") is Lock.BUSY
        holder.kill()
        assert holder.wait() == -signal.SIGKILL
        assert state(tmp_path / "lock") is Lock.HELD


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_nothing_is_busy_and_the_warning_comes_once(
    number, tmp_path, monkeypatch, capsys
):
    take_locks_away(monkeypatch, number)
    with locks.wait_for_lock(tmp_path / "lock", "Take care.") as lock:
        assert lock is state(tmp_path / "lock") is Lock.UNSUPPORTED
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{tmp_path} has no locks ({os.strerror(number)}). Take care." in line


def test_a_sweep_runs_without_locks_among_the_files_of_a_killed_one(
    small_corpus, tmp_path, monkeypatch, capsys
):
    take_locks_away(monkeypatch)
    file = write_sweep(tmp_path / "grid.py", KNN)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / ".lock").write_text("12345\nanother-host\n")
    assert run_sweep(file, small_corpus, f"--config.data.cache={tmp_path / 'cache'}") == 0
    assert statuses(file) == ["finished"]
    warnings = [line for line in capsys.readouterr().err.splitlines() if "has no locks" in line]
    for line, topic in zip(warnings, ["shard", "run folder", "recordings"], strict=True):
        assert topic in line


def test_without_locks_two_writers_of_an_entry_leave_each_other_alone(
    small_corpus, tmp_path, monkeypatch
):
    take_locks_away(monkeypatch)
    source, leads = open_corpus(small_corpus)[0].path, ("FP1-F7",)
    path = cache_entry.entry_path(tmp_path, source, leads, 100)
    path.parent.mkdir()
    outdated, abandoned = path.with_name("old.f32"), path.with_name(".dead.partial")
    for file in (outdated, abandoned):
        file.touch()
    os.utime(abandoned, (0, time.time() - 2 * 24 * 3600))
    rivals = []

    def overtake(_):
        if not rivals:
            cache_entry.remove_partial_files(tmp_path)
            rivals.append(cache_entry.build(path, LeadReader(source, leads, 100), lambda _: None))
            assert len(list(path.parent.glob(".*.partial"))) == 1

    entry = cache_entry.build(path, LeadReader(source, leads, 100), overtake)
    assert entry == rivals[0] == cache_entry.load(path)
    expected = np.concatenate(list(LeadReader(source, leads, 100).blocks()), axis=1)
    np.testing.assert_array_equal(entry.array(), expected)
    assert {file.name for file in path.parent.iterdir()} == {path.name, "lock"}
