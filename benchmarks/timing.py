"""Timing rivals in turns, so that a drift in the machine's speed reaches them alike."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

Call = Callable[[], object]
Rows = list[dict[str, Any]]
OURS = "jaxsz"

_TURN_S = 0.15
_MATRIX_SIZE = 1024


def in_turns(calls: Mapping[Any, Call], seconds: float, rounds: int = 5) -> dict[Any, np.ndarray]:
    """Each call's median seconds in each round, which gives every call one short turn.

    There are at least `rounds`, and more until `seconds` have passed.
    """
    for call in calls.values():
        call()
        call()
    times_s: list[list[float]] = []
    deadline = time.perf_counter() + seconds
    while len(times_s) < rounds or time.perf_counter() < deadline:
        times_s.append([_turn(call) for call in calls.values()])
    return dict(zip(calls, np.transpose(times_s), strict=True))


def _turn(call: Call) -> float:
    time.sleep(0.02)  # The last rival's threads spin for a while.
    marks = [time.perf_counter()]
    while marks[-1] - marks[0] < _TURN_S:
        call()
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks)))


def race(ours: Call, peers: Mapping[str, Call], seconds: float, flops: int | None = None) -> Rows:
    """A row for each peer. `flops` are those of one of our calls."""
    matrix, product = jax.numpy.ones((_MATRIX_SIZE, _MATRIX_SIZE)), jax.jit(jax.numpy.matmul)
    yardstick = {"matmul": lambda: product(matrix, matrix).block_until_ready()}
    times_s = in_turns({OURS: ours, **peers, **yardstick}, seconds)
    rate = 2 * _MATRIX_SIZE**3 / times_s["matmul"]
    share = float(np.median(flops / times_s[OURS] / rate)) if flops else None
    machine = {"matmul_gflops": float(np.median(rate)) / 1e9, "matmul_share": share}
    return [row(peer, times_s[OURS], times_s[peer]) | machine for peer in peers]


def row(peer: str, ours_s: np.ndarray, peer_s: np.ndarray) -> dict[str, Any]:
    """Medians over the rounds, with their quartiles."""
    result: dict[str, Any] = {"peer": peer, "rounds": len(ours_s)}
    series = {"ratio": peer_s / ours_s, "ours_ms": 1e3 * ours_s, "peer_ms": 1e3 * peer_s}
    for name, values in series.items():
        low, median, high = np.percentile(values, [25, 50, 75]).tolist()
        result |= {name: median, f"{name}_quartiles": [low, high]}
    return result
