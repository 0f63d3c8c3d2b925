"""SIGTERM as a request to save, with a deadline."""

import contextlib
import math
import os
import signal
import socket
import threading
from collections.abc import Iterator

from jaxsz.errors import InputError

_DEFAULT_WARNING_S = 60.0
# The rest of the warning time is the launcher's, to requeue the job.
_SHARE_FOR_SAVING = 0.75
_EXPIRED = (
    "Terminated, with no save in the {:g} s since SIGTERM. Repeat the command to resume from the "
    "last checkpoint.\n"
)


def grace_s() -> float:
    """How long a process may go on after SIGTERM: most of `$JAXSZ_WARNING_S`."""
    text = os.environ.get("JAXSZ_WARNING_S") or _DEFAULT_WARNING_S
    try:
        warning_s = float(text)
    except ValueError:
        warning_s = math.nan
    if not 0 < warning_s < threading.TIMEOUT_MAX:
        raise InputError(f"JAXSZ_WARNING_S must be a number of seconds above 0, not {text!r}.")
    return _SHARE_FOR_SAVING * warning_s


@contextlib.contextmanager
def deferred_sigterm() -> Iterator[threading.Event]:
    """Turns SIGTERM into an event. If the event is still set after the block, SIGTERM is raised.

    The event is set at once, even while XLA compiles and Python's handlers cannot run. If the block
    has not ended `grace_s()` later, and the event is still set, the process exits with status 143.
    """
    received = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    with _watchdog(received, grace_s()) as alarm:

        def handle(*_: object) -> None:
            received.set()
            # An event loop, such as Orbax's, may have borrowed the wake-up descriptor.
            with contextlib.suppress(OSError):
                alarm.send(bytes([signal.SIGTERM]))

        previous = signal.signal(signal.SIGTERM, handle)
        try:
            yield received
        finally:
            signal.signal(signal.SIGTERM, previous)
    if received.is_set():
        signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def _watchdog(received: threading.Event, patience_s: float) -> Iterator[socket.socket]:
    """Runs a thread that sets `received` on SIGTERM, and ends the process `patience_s` later.

    Python's C handler writes each signal's number to the socket that is yielded, and so may others.
    """
    listener, alarm = socket.socketpair()
    alarm.setblocking(False)
    ended = threading.Event()
    deadlines: list[threading.Timer] = []

    def expire() -> None:
        if received.is_set() and not ended.is_set():
            # Not through `sys.stderr`, whose lock the main thread may hold.
            with contextlib.suppress(OSError):
                os.write(2, _EXPIRED.format(patience_s).encode())
            os._exit(128 + signal.SIGTERM)

    def listen() -> None:
        while numbers := listener.recv(64):
            if former != -1:
                with contextlib.suppress(OSError):
                    os.write(former, numbers)
            if signal.SIGTERM in numbers:
                received.set()
                deadlines.append(threading.Timer(patience_s, expire))
                deadlines[-1].start()

    former = signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    thread = threading.Thread(target=listen, name="sigterm-watchdog", daemon=True)
    thread.start()
    with listener, alarm:
        try:
            yield alarm
        finally:
            ended.set()
            signal.set_wakeup_fd(former)
            alarm.shutdown(socket.SHUT_WR)
            thread.join()
            for deadline in deadlines:
                deadline.cancel()
