"""Several processes training one run. With a single process, everything here does nothing."""

import contextlib
import dataclasses
import ipaddress
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxsz.console import warn
from jaxsz.errors import InputError
from jaxsz.runs import gpus
from jaxsz.storage import to_json

# How long the others wait for a process that has gone silent, before they end too.
_HEARTBEAT_TIMEOUT_S = 60
_LISTING_TIMEOUT_S = 120


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Joins the other processes, before JAX's first use. With no arguments, JAX detects them.

    Processes that see the same GPUs divide them among themselves.
    """
    _connect(coordinator, processes, process_id)
    _take_own_gpus()


def is_leader() -> bool:
    """Whether this is the process that writes to the run folder."""
    return jax.process_index() == 0


def any_process(*flags: bool) -> list[bool]:
    """For each flag, whether it is set in any process. All must call this at the same point."""
    if jax.process_count() == 1:
        return list(flags)
    return [bool(each.any()) for each in multihost_utils.process_allgather(np.array(flags)).T]


def gather(value: Any) -> list[Any]:
    """Every process's `value`, in order, sent as JSON. All must call this at the same point."""
    text = to_json(value).encode()
    if jax.process_count() == 1:
        return [json.loads(text)]
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    # Pad to a power of two, because each new length has to be compiled.
    padded = text.ljust(max(1024, 1 << longest.bit_length()))
    rows = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If one process raises `InputError` in the block, all do. The block must not communicate."""
    try:
        yield
    except InputError as error:
        gather(str(error))
        raise
    for number, reason in enumerate(gather(None)):
        if reason is not None:
            raise InputError(f"Process {number} has stopped: {reason}")


def on_leader(action: Callable[[], object]) -> None:
    """Runs `action` in process 0 while the others wait. If it raises `InputError`, all do."""
    try:
        if is_leader():
            action()
    except InputError:
        any_process(True)
        raise
    if any_process(False)[0]:
        raise InputError("Process 0 has stopped. Its log gives the reason.")


def _connect(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    # JAX's own handler for SIGTERM would keep the process from ending.
    jax.config.update("jax_enable_preemption_service", False)
    timeouts: dict[str, Any] = {
        "heartbeat_timeout_seconds": _HEARTBEAT_TIMEOUT_S,
        "shutdown_timeout_seconds": _HEARTBEAT_TIMEOUT_S,
    }
    if (coordinator, processes, process_id) == (None, None, None):
        try:
            jax.distributed.initialize(**timeouts)
        except ValueError as error:
            raise InputError(
                f"No cluster was detected ({error}). Give --coordinator, --processes and "
                "--process-id."
            ) from None
        return
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdigit()) or process_id not in range(processes or 0):
        raise InputError(
            "Give all of --coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1."
        )
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if _is_loopback(host) else None,
        **timeouts,
    )


def _take_own_gpus() -> None:
    """Divides a host's GPUs among its processes.

    JAX by itself gives each process all the GPUs, or only one under a scheduler.
    """
    try:
        # The coordinator's store has no public name. A collective would open the GPUs first.
        from jax._src import distributed

        state: Any = distributed.global_state
        put, get = state.client.key_value_set, state.client.blocking_key_value_get
        process_id, processes = state.process_id, state.num_processes
    except (ImportError, AttributeError):
        warn(
            f"With JAX {jax.__version__}, processes on one host cannot divide its GPUs. "
            "Give each its own with JAX_LOCAL_DEVICE_IDS."
        )
        return
    put(f"jaxsz/gpus/{process_id}", to_json(dataclasses.asdict(gpus.local_view())))
    texts = (get(f"jaxsz/gpus/{number}", 1000 * _LISTING_TIMEOUT_S) for number in range(processes))
    views = [gpus.View(**json.loads(text)) for text in texts]
    if visible := gpus.share(views, process_id):
        jax.config.update("jax_cuda_visible_devices", visible)
        jax.config.update("jax_rocm_visible_devices", visible)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
