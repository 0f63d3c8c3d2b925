"""Times SeizureNet's members stacked under `vmap`, against running them in turn.

    python benchmarks/padding.py --size full --batch 2

Each way takes the gradient of a batch of noise, and then classifies single windows.
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
from flax import nnx

from jaxsz.allocator import keep_freed_memory
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.inference.flops import count_flops
from jaxsz.models.architecture import Architecture, Weights

CLASSES = 7
WAYS = ("in_turn", "stacked")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", default="small", choices=("small", "full"))
    parser.add_argument("--image-size", type=int, default=224)
    parser.add_argument("--batch", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--ways", nargs="+", default=WAYS, choices=WAYS)
    arguments = parser.parse_args()
    keep_freed_memory()
    for way in arguments.ways:
        settings = {
            "model.size": arguments.size,
            "model.image_size": arguments.image_size,
            "model.members_run": way,
        }
        spec = network_spec(load_config("seizurenet", settings, demo=False), CLASSES)
        print(way)
        measure(Architecture(spec), arguments.batch, arguments.repeats)


def measure(architecture: Architecture, batch_size: int, repeats: int) -> None:
    """Prints the cost of a gradient and of one window."""
    shape = batch_size, *architecture.input_shape
    windows = jax.device_put(np.random.default_rng(0).normal(0, 30, shape).astype(np.float32))
    weights = jax.jit(architecture.initialise)(jax.random.key(0))

    @jax.jit
    @jax.grad
    def gradient(weights: Weights, windows: jax.Array) -> jax.Array:
        logits, _ = architecture.bind(weights)(windows, rngs=nnx.Rngs(0))
        return -jax.nn.log_softmax(logits)[:, 0].mean()

    report("gradient", lambda: jax.block_until_ready(gradient(weights, windows)), repeats)
    classify = jax.jit(lambda weights, window: architecture.bind(weights)(window)[0])
    inputs = weights, windows[:1]
    report("window", lambda: classify(*inputs).block_until_ready(), repeats)
    print(f"  {count_flops(classify, *inputs) / 1e9:.3g} GFLOP per window")
    print(f"  {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB at most so far")


def report(name: str, run: Callable[[], object], repeats: int) -> None:
    """Prints the time of the first call, which compiles, and the median of the others."""
    times_s = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        run()
        times_s.append(time.perf_counter() - start)
    median_ms = 1e3 * statistics.median(times_s[1:])
    print(f"  {name}: {median_ms:.1f} ms, the first {times_s[0]:.0f} s", flush=True)


if __name__ == "__main__":
    main()
