"""Locks end with their holder, and a write that fails leaves the old content."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxsz import console
from jaxsz.storage import cache_home, lock

HOLDER = """
import os, pathlib, sys
from jaxsz.storage import lock
with lock(pathlib.Path(sys.argv[1])) as held:
    if not os.fork():
        print(held, flush=True)
    sys.stdin.read()
"""
FULL_DISK = """
import pathlib, resource, sys
from jaxsz.command import entry_point
from jaxsz.storage import write_text
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
sys.exit(entry_point(lambda names: write_text(pathlib.Path(names[0]), "new" * 1000))())
"""


def is_free(path):
    with lock(path, wait=False) as held:
        return held


def test_a_lock_ends_with_its_killed_holder_although_a_forked_child_lives_on(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path / "lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"True\n"
        assert not is_free(tmp_path / "lock")
        holder.kill()
        assert holder.wait() == -signal.SIGKILL
        assert is_free(tmp_path / "lock")


def test_a_file_system_without_flock_still_admits_one_holder(tmp_path, monkeypatch, recwarn):
    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)
    with lock(tmp_path / "lock") as held:
        assert held
        assert not is_free(tmp_path / "lock")
    assert is_free(tmp_path / "lock")
    assert not any(tmp_path.iterdir())


def test_a_long_wait_names_the_lock_and_can_be_given_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxsz.storage._PATIENCE_S", -1)
    with lock(path := tmp_path / "lock"):
        capsys.readouterr()
        with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
            pool.submit(lock(path, meanwhile=lambda: 1 / 0).__enter__).result()
        assert f"Waiting for the lock {path}." in capsys.readouterr().err
        assert not is_free(path)


def test_a_write_that_does_not_fit_leaves_the_old_file_and_names_it(tmp_path):
    (path := tmp_path / "events.tsv").write_text("old")
    done = subprocess.run([sys.executable, "-B", "-c", FULL_DISK, path], capture_output=True)
    (line,) = done.stderr.decode().splitlines()
    assert (done.returncode, line.startswith(f"error: {path}: ")) == (2, True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "old")]


def test_the_cache_is_the_platforms_unless_one_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path / "named"))
    assert cache_home() == tmp_path / "named"
    monkeypatch.delenv("JAXSZ_CACHE")
    assert cache_home() == tmp_path / "jaxsz"


def test_progress_in_a_log_is_a_line_now_and_then(monkeypatch, capsys):
    with console.progress("Reading", 4) as advance:
        advance()
        advance(note="fold 1")
        monkeypatch.setattr(console, "_LOG_EVERY_S", 0)
        advance()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Reading: 75%, 0:00:")
    assert line.endswith("left  fold 1")
