"""Running a function in a process of its own, which may have several CPU devices.

JAX fixes the number of devices when it first computes. The processes are forked from a server
that has imported the trainer but has computed nothing, which saves each of them seconds.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax

from jaxsz.allocator import keep_freed_memory

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["jaxsz.training.experiment", "jaxsz.training.dry_run"])


def on_devices(count, function, *arguments):
    """The result of `function`, in a process where JAX has `count` devices."""
    with ProcessPoolExecutor(1, PROCESSES, _set_up, (count, dict(os.environ))) as pool:
        return pool.submit(function, *arguments).result()


def _set_up(count, environment):
    keep_freed_memory()
    os.environ.update(environment)
    jax.config.update("jax_num_cpu_devices", count)
    assert jax.device_count() == count
