"""Times jaxsz beside PyTorch, ONNX Runtime, OpenVINO and SciPy on the same cores.

    pip install -r benchmarks/requirements.txt
    pip install --no-deps openvino==2026.5.1        # without its telemetry package
    python benchmarks/compare.py                    # every case
    python benchmarks/compare.py latency train/hybrid --json
    python benchmarks/compare.py latency/cnn2d_lstm --peers openvino --seconds 2
    python benchmarks/compare.py gpu --help         # the cases that need a GPU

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

CORES = {"latency": 1, "latency_bf16": 1, "authors": 1}
"""The cores that each of these groups of cases runs on. The other groups get two."""
_DEPLOYED = ("torch", "onnxruntime", "openvino")
_TRAINED = (
    "torch_best",
    "torch",
    "torch_channels_last",
    "torch_compile",
    "torch_channels_last_compile",
)
CASES = {
    "latency/cnn2d_lstm": _DEPLOYED,
    "latency/cnn2d_lstm_bands": ("torch",),
    "latency/resnet_lstm": _DEPLOYED,
    "latency/hybrid": ("torch",),
    "latency/seizurenet": _DEPLOYED,
    "latency_bf16/cnn2d_lstm": ("openvino",),
    "latency_bf16/resnet_lstm": ("openvino",),
    "offline/cnn2d_lstm": ("onnxruntime",),
    "train/hybrid": _TRAINED,
    "train/cnn2d_lstm": _TRAINED,
    "train/densenet121": _TRAINED,
    "features/stft": ("scipy",),
    "features/saliency": ("scipy",),
    "features/fft_correlation": ("scipy",),
    "feed/causal": ("torch",),
    "feed/cnn2d_lstm": ("torch",),
    "authors/detectors": ("scaled",),
    "crossval/hybrid": ("torch",),
}
"""The peers of each case. A group is the module of `cases` that measures it."""
GROUPS = list(dict.fromkeys(case.split("/")[0] for case in CASES))
PEERS = list(dict.fromkeys(peer for peers in CASES.values() for peer in peers))


def main() -> None:
    if sys.argv[1:2] == ["gpu"]:
        sys.exit(importlib.import_module("gpu.driver").main(sys.argv[2:]))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"or a group: {', '.join(CASES)}")
    parser.add_argument(
        "--peers",
        nargs="+",
        choices=PEERS,
        default=PEERS,
        metavar="PEER",
        help=f"to time only these: {', '.join(PEERS)}",
    )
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
    chosen = {
        case: peers
        for case, offered in CASES.items()
        if not options.cases or {case, case.split("/")[0]} & set(options.cases)
        if (peers := [peer for peer in offered if peer in options.peers])
    }
    if not chosen:
        parser.error("None of these cases has one of these peers. Leave out --peers.")
    if not all(map(importlib.util.find_spec, ("torch", "onnx", "onnxruntime"))):
        parser.error("The peers are missing. Run: pip install -r benchmarks/requirements.txt")
    if any("openvino" in peers for peers in chosen.values()):
        if importlib.util.find_spec("openvino_telemetry"):
            parser.error("OpenVINO would send telemetry. Run: pip uninstall openvino-telemetry")
        if not importlib.util.find_spec("openvino"):
            parser.error("OpenVINO is missing. Run: pip install --no-deps openvino")

    rows = []
    for case, peers in chosen.items():
        own = argparse.Namespace(**vars(options) | {"peers": peers})
        # XLA sizes its thread pool once, so each case gets a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
            for row in worker.submit(measure, case, own).result():
                print(line(row), file=sys.stderr if options.json else sys.stdout, flush=True)
                rows.append(row)
    if options.json:
        print(json.dumps(rows, indent=1))


def measure(case: str, options: argparse.Namespace) -> list[dict[str, Any]]:
    """Runs both sides of a case in this process, with one allocator and on the same cores."""
    group, name = case.split("/")
    cores = sorted(os.sched_getaffinity(0))[-CORES.get(group, 2) :]
    os.sched_setaffinity(0, cores)
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    keep_freed_memory()

    import torch

    torch.set_num_threads(len(cores))
    torch.set_flush_denormal(True)  # As XLA does.
    rows = importlib.import_module(f"cases.{group}").measure(name, options)
    return [{"case": case, "cores": len(cores)} | row for row in rows]


def line(row: dict[str, Any]) -> str:
    """A row as text, with each median followed by its quartiles."""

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
