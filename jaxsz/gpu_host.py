"""Living on a host with a GPU: sharing its memory, running out of it, and leaving it idle."""

import contextlib
import functools
import importlib.util
import os
import subprocess
from collections.abc import Iterator

from jaxsz.console import warn
from jaxsz.errors import InputError

_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def share_gpu_memory() -> None:
    """Makes JAX take a GPU's memory as it needs it, instead of 75 % at its first computation.

    A second process then fits on the card. JAX reads the setting at that first computation. If the
    user has set `XLA_PYTHON_CLIENT_PREALLOCATE` or a fraction of the memory, that stands.
    """
    if not any(map(os.environ.get, _FRACTIONS)):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@contextlib.contextmanager
def explaining_exhausted_memory() -> Iterator[None]:
    """Turns XLA's failure to allocate into an `InputError` with the remedies. Also a decorator."""
    try:
        yield
    except (RuntimeError, ValueError) as error:  # A transfer to a device raises the second.
        lines = [line for line in str(error).splitlines() if "out of memory" in line.lower()]
        if isinstance(error, InputError) or not lines:
            raise
        cause = lines[0].rpartition("RESOURCE_EXHAUSTED:")[2].strip(" .")
        raise InputError(
            f"The device has too little free memory ({cause}). To train, lower "
            "train.folds_at_once, train.device_data_gb or train.batch_size: `jaxsz train --dry-run`"
            " tells what each stage needs. To score, lower --batch-size. On a GPU, `nvidia-smi` "
            "lists the other processes that hold memory, and XLA_CLIENT_MEM_FRACTION=0.95 raises "
            "JAX's limit of 75 % of the card."
        ) from error


def nvidia_gpus(field: str) -> list[str]:
    """What `nvidia-smi` gives for each GPU under `field`, such as `name`. Empty if it fails."""
    command = ["nvidia-smi", f"--query-gpu={field}", "--format=csv,noheader"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return []
    return listing.stdout.strip().splitlines()


@functools.cache
def mention_idle_gpu(platform: str) -> None:
    """Warns, once in a process, if JAX's `platform` is the CPU although the host has a GPU."""
    if platform != "cpu" or not (names := nvidia_gpus("name")):
        return
    if os.environ.get("JAX_PLATFORMS", "").startswith("cpu"):
        remedy = "unset JAX_PLATFORMS"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        remedy = "unset CUDA_VISIBLE_DEVICES"
    elif not importlib.util.find_spec("jax_plugins"):
        remedy = "install jaxsz with the extra `cuda`"
    else:
        remedy = "check that the driver is 580 or newer, or install jax[cuda12] for an older one"
    warn(f"This host has a GPU ({names[0]}), but JAX runs on the CPU. To use it, {remedy}.")
