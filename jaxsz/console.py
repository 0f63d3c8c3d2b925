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
    if not sys.stderr.isatty():
        yield _LogLines(title, total, done)
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=24),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left  {task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=2,
        redirect_stdout=False,
        transient=True,
    ) as display:
        task = display.add_task(title, total=total, completed=int(done), note="")

        def advance(amount: float = 1, note: str | None = None) -> None:
            display.advance(task, amount)
            if note is not None:
                display.update(task, note=note)

        yield advance


class _LogLines:
    def __init__(self, title: str, total: float, done: float) -> None:
        self._title, self._total, self._done, self._note = title, total, done, ""
        self._shown_at = time.monotonic()
        self._first: tuple[float, float] | None = None

    def __call__(self, amount: float = 1, note: str | None = None) -> None:
        now = time.monotonic()
        self._done += amount
        self._note = self._note if note is None else note
        # The rate is taken from the first advance on, because that one includes compilation.
        self._first = self._first or (now, self._done)
        since, done_then = self._first
        if now - self._shown_at < _LOG_EVERY_S or self._done <= done_then:
            return
        self._shown_at = now
        left_s = max(0, self._total - self._done) * (now - since) / (self._done - done_then)
        share, left = self._done / self._total, timedelta(seconds=round(left_s))
        say(f"{self._title}: {share:.0%}, {left} left  {self._note}".rstrip())
