"""Fresh processes, which share neither XLA's autotuning nor compiled programs with this one."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax

from jaxsz.kernels.hardware import targeting


def forms(rehearsal):
    return targeting("cuda") if rehearsal else contextlib.nullcontext()


def afresh(rehearsal, function, *arguments):
    """The result of `function` in a new process on the GPU."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_call, rehearsal, function, *arguments).result()


def _call(rehearsal, function, *arguments):
    jax.config.update("jax_enable_compilation_cache", False)
    with forms(rehearsal):
        return function(*arguments)
