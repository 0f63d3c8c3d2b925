"""Times jaxsz beside PyTorch, ONNX Runtime and SciPy, in float32 on the same cores.

    pip install -r benchmarks/requirements.txt
    python benchmarks/compare.py                    # every case: about 25 minutes
    python benchmarks/compare.py latency train/hybrid --json

A ratio is the peer's time over ours. docs/performance.md describes the cases.
"""

import argparse
import importlib.util
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from jaxsz.allocator import keep_freed_memory

# The cores of each group, and its cases.
GROUPS = {
    "latency": (1, ("cnn2d_lstm", "cnn2d_lstm_bands", "resnet_lstm", "hybrid")),
    "train": (2, ("hybrid", "cnn2d_lstm", "densenet121")),
    "features": (2, ("stft", "saliency", "fft_correlation")),
    "feed": (2, ("causal", "cnn2d_lstm")),
    "authors": (1, ("detectors",)),
    "crossval": (2, ("hybrid",)),
}
CASES = [f"{group}/{name}" for group, (_, names) in GROUPS.items() for name in names]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"or a group: {', '.join(CASES)}")
    parser.add_argument("--seconds", type=float, default=6, help="to time a case for (default: 6)")
    parser.add_argument(
        "--updates", type=int, default=70, help="of each stage in crossval (default: 70)"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    options = parser.parse_args()
    for name in set(options.cases) - {*CASES, *GROUPS}:
        parser.error(f"There is no case {name!r}. Choose from: {', '.join([*GROUPS, *CASES])}.")
    if options.updates < 1:
        parser.error("--updates must be 1 or more.")
    if not hasattr(os, "sched_setaffinity"):
        parser.error("Pinning to cores needs Linux.")
    if not all(map(importlib.util.find_spec, ("torch", "onnx", "onnxruntime"))):
        parser.error("The peers are missing. Run: pip install -r benchmarks/requirements.txt")

    rows = []
    for case in CASES:
        if options.cases and not {case, case.split("/")[0]} & set(options.cases):
            continue
        # XLA sizes its thread pool once, so each case gets a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
            for row in worker.submit(measure, case, options).result():
                print(line(row), file=sys.stderr if options.json else sys.stdout, flush=True)
                rows.append(row)
    if options.json:
        print(json.dumps(rows, indent=1))


def measure(case: str, options: argparse.Namespace) -> list[dict[str, Any]]:
    """Runs both sides of a case in this process, with one allocator and on the same cores."""
    group, name = case.split("/")
    cores = sorted(os.sched_getaffinity(0))[-GROUPS[group][0] :]
    os.sched_setaffinity(0, cores)
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    keep_freed_memory()

    import cases
    import crossval
    import feed
    import torch

    torch.set_num_threads(len(cores))
    torch.set_flush_denormal(True)  # As XLA does.
    if group == "crossval":
        rows = crossval.hybrid(options.updates)
    elif group == "feed":
        rows = feed.feed(name, options.seconds)
    else:
        rows = getattr(cases, group)(name, options.seconds)
    return [{"case": case, "cores": len(cores)} | row for row in rows]


def line(row: dict[str, Any]) -> str:
    """Each median is followed by its quartiles."""

    def cell(key: str) -> str:
        low, high = row[f"{key}_quartiles"]
        return f"{row[key]:.2f}" + (f" ({low:.2f}-{high:.2f})" if row["rounds"] > 1 else "")

    text = f"{row['case']:<29} ratio {cell('ratio')}  jaxsz {cell('ours_ms')} ms"
    text += f"  {row['peer']} {cell('peer_ms')} ms"
    if row.get("matmul_share"):
        text += f"  {row['matmul_share']:.0%} of {row['matmul_gflops']:.0f} GFLOP/s"
    return text


if __name__ == "__main__":
    main()
