"""Several processes training one run. With a single process, everything here does nothing."""

import contextlib
import ipaddress
import json
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxsz.errors import InputError
from jaxsz.storage import to_json

# How long the others wait for a process that has gone silent, before they end too.
_HEARTBEAT_TIMEOUT_S = 60


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Joins the other processes, before JAX's first use. With no arguments, JAX detects them."""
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


def is_leader() -> bool:
    """Whether this is the process that writes to the run folder."""
    return jax.process_index() == 0


def any_process(*flags: bool) -> list[bool]:
    """For each flag, whether it is set in any process. All must call this at the same point."""
    if jax.process_count() == 1:
        return list(flags)
    return [bool(each.any()) for each in multihost_utils.process_allgather(np.array(flags)).T]


def gather(value: Any) -> list[Any]:
    """Every process's `value`, in order and as JSON holds it. All must call this at one point."""
    text = to_json(value).encode()
    if jax.process_count() == 1:
        return [json.loads(text)]
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    # Each length is compiled once, so there are few.
    padded = text.ljust(max(1024, 1 << longest.bit_length()))
    rows = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If any process meets bad input in this block, all raise. It must hold no collective."""
    try:
        yield
    except InputError as error:
        gather(str(error))
        raise
    for number, reason in enumerate(gather(None)):
        if reason is not None:
            raise InputError(f"Process {number} has stopped: {reason}")


def on_leader(action: Callable[[], object]) -> None:
    """Runs `action` in the leader while the others wait. If it is refused, all raise."""
    try:
        if is_leader():
            action()
    except InputError:
        any_process(True)
        raise
    if any_process(False)[0]:
        raise InputError("Process 0 has stopped. Its log gives the reason.")


@contextlib.contextmanager
def deferred_sigterm() -> Iterator[threading.Event]:
    """Turns SIGTERM into an event for a while. One that is not cleared takes effect at the end."""
    received = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: received.set())
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, previous)
    if received.is_set():
        signal.raise_signal(signal.SIGTERM)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
