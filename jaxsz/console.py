"""Messages and progress. They go to standard error, which leaves standard output to results."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from datetime import timedelta
from typing import Protocol

_LOG_EVERY_S = 15.0
_given: ContextVar[set[str]] = ContextVar("given")


def say(message: str) -> None:
    """Tells the user what is happening."""
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Tells the user about something that may affect the results."""
    given = _given.get(set())
    if message not in given:
        given.add(message)
        say(f"warning: {message}")


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Within the block, `warn` prints each distinct message only once."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


class Advance(Protocol):
    """Moves a progress display forward, and replaces its note if one is given."""

    def __call__(self, amount: float = 1, note: str | None = None) -> None: ...


@contextlib.contextmanager
def progress(title: str, total: float, done: float = 0) -> Iterator[Advance]:
    """Shows progress and time remaining: as a bar on a terminal, as occasional lines in a log."""
    from rich import progress as bars
    from rich.console import Console

    is_log, logged_at = not sys.stderr.isatty(), time.monotonic()
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=24),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left  {task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=2,
        speed_estimate_period=600,
        redirect_stdout=False,
        transient=True,
    )
    display.add_task(title, total=total, completed=int(done), note="")
    (task,) = display.tasks

    def advance(amount: float = 1, note: str | None = None) -> None:
        nonlocal logged_at
        display.update(task.id, advance=amount, note=task.fields["note"] if note is None else note)
        if is_log and time.monotonic() - logged_at >= _LOG_EVERY_S and task.time_remaining:
            logged_at, left = time.monotonic(), timedelta(seconds=task.time_remaining)
            say(f"{title}: {task.percentage:.0f}%, {left} left  {task.fields['note']}".rstrip())

    with contextlib.nullcontext() if is_log else display:
        yield advance
