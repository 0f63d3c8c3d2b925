"""Which GPUs each process of a run takes. This is settled before JAX opens any of them."""

import importlib.util
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import jax

from jaxsz.errors import InputError
from jaxsz.gpu_host import nvidia_gpus

_MASKS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


@dataclass(frozen=True)
class View:
    """The GPUs that one process could use."""

    host: str
    identity: str
    """Equal for processes that see the same GPUs."""
    count: int
    """The number of GPUs. It is 0 if they cannot be counted."""
    chosen: bool = False
    """Whether `JAX_LOCAL_DEVICE_IDS` chose this process's GPUs. `count` is then their number."""


def local_view() -> View:
    """What this process sees, by `nvidia-smi` and the variables that hide GPUs."""
    host = socket.gethostname()
    platforms = set((jax.config.values["jax_platforms"] or "gpu").split(","))
    if not (platforms & {"gpu", "cuda", "rocm"} and importlib.util.find_spec("jax_plugins")):
        return View(host, host, 0)
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return View(host, host, len(chosen.split(",")), chosen=True)
    # Slurm can confine each task to its own GPUs, and number each task's from 0.
    serials = nvidia_gpus("uuid")
    mask = next((os.environ[name] for name in _MASKS if name in os.environ), None)
    # CUDA reads a mask up to its first entry that names no device, such as -1.
    listed = takewhile(lambda entry: entry.strip()[:1] not in ("", "-"), (mask or "").split(","))
    count = len(serials if mask is None else list(listed))
    return View(host, f"{serials or host} {mask}", count)


def share(views: Sequence[View], process: int) -> str | None:
    """A process's value of `jax_cuda_visible_devices`, or None to leave it as it is.

    Processes that see the same GPUs divide them evenly, in their order. This raises for all
    processes or for none.
    """
    peers = [
        [n for n, other in enumerate(views) if other.identity == view.identity and not other.chosen]
        for view in views
    ]
    counts = []
    for view, group in zip(views, peers, strict=True):
        if not view.chosen and view.count % len(group):
            raise InputError(
                f"{len(group)} processes on {view.host} cannot divide its {view.count} GPU(s) "
                "evenly. Start one process on each host, or one for each GPU (on Slurm: "
                f"--ntasks-per-node=1 or {view.count}), or give each its own CUDA_VISIBLE_DEVICES."
            )
        counts.append(view.count if view.chosen else view.count // len(group))
    if len(known := {count: number for number, count in enumerate(counts) if count}) > 1:
        (few, first), *_, (many, second) = sorted(known.items())
        raise InputError(
            f"Process {first} on {views[first].host} has {few} GPU(s), and process {second} on "
            f"{views[second].host} has {many}. Give all the same number "
            "(on Slurm: --gpus-per-node)."
        )
    if views[process].chosen:
        return None
    if len(peers[process]) == 1:
        return "all"
    start = peers[process].index(process) * counts[process]
    return ",".join(map(str, range(start, start + counts[process]))) or None
