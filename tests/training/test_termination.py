"""SIGTERM is heard while Python's handlers cannot run, and a process ends in time."""

import os
import signal
import subprocess
import sys

import jax.numpy as jnp
import pytest

from jaxsz import InputError
from jaxsz.runs.termination import grace_s
from jaxsz.training.checkpoints import Checkpoints

# Taking a mutex twice blocks in C for ever, and like XLA's compiler it does not return for signals.
START = """
import ctypes, os, signal, sys, threading, time
from jaxsz.runs.termination import deferred_sigterm

def stay_in_c():
    mutex, libc = ctypes.create_string_buffer(128), ctypes.CDLL(None)
    libc.pthread_mutex_init(mutex, None)
    libc.pthread_mutex_lock(mutex)
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    libc.pthread_mutex_lock(mutex)
"""


def run(script, *arguments, warning_s=0.4):
    environment = os.environ | {"JAXSZ_WARNING_S": str(warning_s)}
    command = [sys.executable, "-c", START + script, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_the_event_is_set_and_the_process_ends_while_the_main_thread_is_in_c():
    ended = run("""
with deferred_sigterm() as event:
    threading.Thread(target=lambda: print(event.wait(), flush=True)).start()
    stay_in_c()
""")
    assert (ended.returncode, ended.stdout) == (143, "True\n")
    assert "no save in the 0.3 s since SIGTERM" in ended.stderr


def test_the_deadline_holds_while_an_event_loop_has_the_wake_up_descriptor():
    ended = run("""
with deferred_sigterm():
    signal.set_wakeup_fd(-1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(100)
""")
    assert ended.returncode == 143


def test_a_block_that_saves_in_time_is_not_killed_later_and_leaves_nothing_behind():
    ended = run(
        """
try:
    with deferred_sigterm() as event:
        signal.raise_signal(signal.SIGTERM)
        raise EOFError(event.is_set())
except EOFError as saved:
    time.sleep(1)
    print(saved, threading.active_count(), signal.set_wakeup_fd(-1), flush=True)
with deferred_sigterm():
    signal.raise_signal(signal.SIGTERM)
print("not reached")
""",
        warning_s=1,
    )
    assert (ended.returncode, ended.stdout, ended.stderr) == (-signal.SIGTERM, "True 1 -1\n", "")


@pytest.mark.slow
def test_a_real_compilation_is_cut_short():
    ended = run("""
import jax, jax.numpy as jnp
jax.config.update("jax_enable_compilation_cache", False)
def long(x):
    for n in range(1500):
        x = jnp.sort(jnp.sin(x @ x) + n)
    return x
lowered = jax.jit(long).lower(jnp.ones((8, 8)))
with deferred_sigterm():
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    lowered.compile()
    print("compiled", flush=True)
""")
    assert (ended.returncode, ended.stdout) == (143, "")


@pytest.mark.slow
def test_a_save_that_is_cut_short_leaves_the_one_before(tmp_path):
    script = """
import pathlib, jax.numpy as jnp
from jaxsz.training.checkpoints import Checkpoints

def hang_before_the_last_rename(event, arguments):
    if event == "os.rename" and os.path.basename(arguments[1]) == "2":
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(100)

sys.addaudithook(hang_before_the_last_rename)
with Checkpoints(pathlib.Path(sys.argv[1]), 60) as checkpoints, deferred_sigterm():
    for step in (1, 2):
        checkpoints.save({"x": jnp.full(3, step)}, {"step": step})
"""
    assert run(script, tmp_path).returncode == 143
    assert len(list(tmp_path.iterdir())) == 2
    with Checkpoints(tmp_path, 60) as checkpoints:
        assert checkpoints.progress()["step"] == 1
        assert checkpoints.arrays({"x": jnp.zeros(3, int)})["x"].tolist() == [1, 1, 1]
        checkpoints.save({"x": jnp.full(3, 2)}, {"step": 2})


@pytest.mark.parametrize("text", ["2m", "0", "nan", "inf"])
def test_a_bad_warning_time_is_named(text, monkeypatch):
    monkeypatch.setenv("JAXSZ_WARNING_S", text)
    with pytest.raises(InputError, match="JAXSZ_WARNING_S must be"):
        grace_s()
