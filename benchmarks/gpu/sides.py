"""A side of a comparison, and the process that holds it.

Each side has its own process, so that all compile at once, each has its own settings and peak of
memory, and one that aborts takes no other with it. Only one is timed at a time.
"""

import contextlib
import importlib
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Figures = dict[str, float]
Turn = Callable[[float], Figures]
"""Works for about so many seconds. Its figure `s` is the time of one unit of the work."""

_PRELOADED = ["jaxsz.training.device_check", "jaxsz.deployment.profiling"]


class Side(NamedTuple):
    """A function in this package that returns `Ready`, by `module.name`, and its arguments."""

    function: str
    arguments: tuple[Any, ...] = ()
    without: str = ""
    """What it does without: see `switches.set_up`."""


@dataclass
class Ready:
    """A side that has compiled."""

    forms: dict[str, Turn]
    """The ways in which it can do the work. The fastest counts."""
    outputs: np.ndarray | None = None
    """Log-probabilities in float32, which must equal those of the other sides."""
    facts: Figures = field(default_factory=dict)


class Worker:
    """Starts to prepare a side at once."""

    def __init__(self, side: Side, rehearse: bool) -> None:
        processes = multiprocessing.get_context("forkserver")
        processes.set_forkserver_preload(_PRELOADED)
        self._process = ProcessPoolExecutor(1, processes)
        self.ready = self._process.submit(_prepare, side, rehearse)
        """Gives the side's `Ready`, with only the names of its forms."""

    def turn(self, form: str, seconds: float) -> Figures:
        return self._process.submit(_turn, form, seconds).result()

    def close(self) -> None:
        self._process.shutdown()


def rehearsing() -> bool:
    """Whether this process runs its side on the CPU, at a tiny size."""
    return "JAXSZ_REHEARSE" in os.environ


def repeated(call: Callable[[], object], seconds: float, wait: Callable[[], object]) -> Figures:
    """The mean time of `call`. Only the end of a run of calls waits for the device."""

    def timed(count: int) -> float:
        started = time.perf_counter()
        for _ in range(count):
            call()
        wait()
        return (time.perf_counter() - started) / count

    timed(1)
    return {"s": timed(max(1, round(seconds / timed(1))))}


_forms: dict[str, Turn] = {}
_settings = contextlib.ExitStack()


def _prepare(side: Side, rehearse: bool) -> Ready:
    from gpu.switches import set_up

    if rehearse:
        os.environ["JAXSZ_REHEARSE"] = "1"
    module, name = side.function.split(".")
    set_up(_settings, on_card=not rehearse and module != "peers", without=side.without)
    ready = getattr(importlib.import_module(f"gpu.{module}"), name)(*side.arguments)
    _forms.update(ready.forms)
    return Ready(dict.fromkeys(_forms), ready.outputs, ready.facts)


def _turn(form: str, seconds: float) -> Figures:
    return _forms[form](seconds)
