"""Measures a saved model in use: a long stream, and lower precisions against float32.

    python benchmarks/deployment.py --model runs/detector --fold 0 CORPUS

All on one core. The stream repeats the corpus's first recording. int8 is no precision of jaxsz:
it is tried here, in the products that bfloat16 rounds, to show whether it should be.
"""

import argparse
import itertools
import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cases.untrained import in_jaxsz
from threadpoolctl import threadpool_limits
from timing import in_turns, row

import jaxsz
from jaxsz.allocator import keep_freed_memory
from jaxsz.corpora.registry import find_signal_files
from jaxsz.deployment.monitor import noise_uv
from jaxsz.inference.model import Model
from jaxsz.kernels import products

_SETTLING_S = 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+", metavar="PATH", help="recordings, or folders of them")
    parser.add_argument("--model", required=True, metavar="RUN")
    parser.add_argument("--fold", type=int, default=0, metavar="N")
    parser.add_argument("--hours", type=float, default=1, help="of streamed signal")
    options = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    keep_freed_memory()
    threadpool_limits(1)
    recordings = find_signal_files(options.paths)
    load = partial(jaxsz.load_model, options.model, options.fold)
    full = load()
    long_stream(full, recordings[0], round(3600 * options.hours))
    exact = scores(full, recordings)
    compare("bfloat16", load(precision="bfloat16"), full, exact, recordings)
    with mock.patch.object(products, "matmul", partial(in_int8, products.matmul)):
        compare("int8", load(), full, exact, recordings)


def long_stream(model: Model, path: Path, seconds: int) -> None:
    """Pushes a second at a time. A fixed product after each push shows how quiet the core is."""
    signal, rate = jaxsz.read_eeg(path, model.leads, model.rate_hz).signal, round(model.rate_hz)
    pieces = itertools.cycle(np.split(signal, range(rate, signal.shape[1] + 1, rate), axis=1)[:-1])
    stream, times_ms, compiles = model.stream(model.leads, model.rate_hz), np.ones((2, seconds)), []
    matrix = np.ones((512, 512), np.float32)
    product = matrix @ matrix
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiles.append(event) if "/compile/" in event else None
    )
    for _ in range(_SETTLING_S):
        stream.push(next(pieces))
    before = _resident_mb()
    for second in range(seconds):
        start = time.perf_counter()
        stream.push(next(pieces))
        middle = time.perf_counter()
        np.matmul(matrix, matrix, out=product)
        times_ms[:, second] = 1e3 * (middle - start), 1e3 * (time.perf_counter() - middle)
    print(f"{seconds} s streamed: {len(compiles)} traces or compiles")
    print(f"  resident memory from {before:.1f} to {_resident_mb():.1f} MB")
    for name, own in zip(("push", "NumPy product"), times_ms, strict=True):
        p50, p99 = np.percentile(own, [50, 99])
        print(f"  {name}: p50 {p50:.2f} ms, p99 {p99:.2f} ms, ratio {p99 / p50:.2f}")


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def in_int8(matmul: Callable[..., jax.Array], x: jax.Array, weights: jax.Array) -> jax.Array:
    """`matmul` in int8, with a scale for each row of `x` and for each column of `weights`."""
    if math.prod(x.shape[weights.ndim - 2 : -1]) < 8:
        return matmul(x, weights)

    def quantised(array: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
        step = jnp.maximum(jnp.abs(array).max(axis, keepdims=True), 1e-30) / 127
        return jnp.round(array / step).astype(jnp.int8), step

    (x, of_rows), (weights, of_columns) = quantised(x, -1), quantised(weights, -2)
    return jnp.matmul(x, weights, preferred_element_type=jnp.int32) * of_rows * of_columns


def scores(model: Model, recordings: list[Path]) -> np.ndarray:
    """The probabilities of the windows that have any."""
    found = np.concatenate([model.predict(path).probabilities for path in recordings])
    return found[np.isfinite(found[:, 0])]


def compare(name: str, model: Model, full: Model, exact: np.ndarray, paths: list[Path]) -> None:
    """Prints how `model` differs from the float32 `full`, in its scores and its speed.

    `full` must have streamed already, so that none of it is traced under the int8 patch.
    """
    near = scores(model, paths)
    change = np.abs(exact - near).max(1)
    if full.threshold is None:
        flipped = exact.argmax(1) != near.argmax(1)
    else:
        flipped = (exact[:, 1] >= full.threshold) != (near[:, 1] >= full.threshold)
    print(
        f"{name} on {len(change)} windows: probabilities change by {change.mean():.1e} on "
        f"average and {change.max():.1e} at most; {flipped.sum()} decisions change"
    )
    window = noise_uv(1, len(full.leads), full.card.windowing.input_samples)
    times_s = in_turns({n: partial(in_jaxsz(x), window) for n, x in enumerate((model, full))}, 3)
    result = row("float32", *times_s.values())
    print("  one window: {peer_ms:.2f} to {ours_ms:.2f} ms, ratio {ratio:.2f}".format(**result))


if __name__ == "__main__":
    main()
