"""Measures a saved model in use: a long stream, and bfloat16 against float32.

    python benchmarks/deployment.py --model runs/detector --fold 0 CORPUS

All on one core. The stream repeats the corpus's first recording.
"""

import argparse
import itertools
import os
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from timing import in_turns, row

import jaxsz
from jaxsz.allocator import keep_freed_memory
from jaxsz.corpora.registry import find_signal_files
from jaxsz.inference.model import BATCH_SIZE, Model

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
    full, rounded = load(), load(precision="bfloat16")
    long_stream(full, recordings[0], round(3600 * options.hours))
    precision(full, rounded, recordings)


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


def precision(full: Model, rounded: Model, recordings: list[Path]) -> None:
    exact, near = (
        np.concatenate([model.predict(path).probabilities for path in recordings])
        for model in (full, rounded)
    )
    scored = np.isfinite(exact[:, 0])
    exact, near = exact[scored], near[scored]
    change = np.abs(exact - near).max(1)
    if full.threshold is None:
        flipped = exact.argmax(1) != near.argmax(1)
    else:
        flipped = (exact[:, 1] >= full.threshold) != (near[:, 1] >= full.threshold)
    print(
        f"bfloat16 on {len(change)} windows: probabilities change by {change.mean():.1e} on "
        f"average and {change.max():.1e} at most; {flipped.sum()} decisions change"
    )
    for batch in (1, BATCH_SIZE):
        shape = full.card.batch_shape(batch)
        inputs = 30 * np.random.default_rng(0).standard_normal(shape, np.float32)
        state = np.zeros(batch, bool), full.predictor.initial_state()
        calls = {"full": full.predictor, "rounded": rounded.predictor}
        times_s = in_turns({name: partial(f, inputs, *state) for name, f in calls.items()}, 3)
        result = row("float32", times_s["rounded"], times_s["full"])
        print(
            "  batch {0}: {peer_ms:.2f} to {ours_ms:.2f} ms, ratio {ratio:.2f}".format(
                batch, **result
            )
        )


if __name__ == "__main__":
    main()
