"""Measures the time from a window's samples on the host to its probabilities on the host.

  jaxsz latency --config detector:cnn2d_lstm --config.features.name=bands --one-core
  jaxsz latency --all --json

A real-time factor below 1 means that a window takes less time than the shift between windows.
"""

import argparse
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxsz.allocator import keep_freed_memory
from jaxsz.command import (
    add_precision_argument,
    add_trust_argument,
    entry_point,
    make_parser,
    parse_with_overrides,
)
from jaxsz.errors import InputError
from jaxsz.storage import make_folder, to_json, user_path

# Heading, key, and the format of a value after division by the unit.
_COLUMNS = (
    ("batch", "batch_size", 1, "5.0f"),
    ("p50 ms", "p50_ms", 1, "8.2f"),
    ("p95 ms", "p95_ms", 1, "8.2f"),
    ("p99 ms", "p99_ms", 1, "8.2f"),
    ("max ms", "max_ms", 1, "8.2f"),
    ("real time", "real_time_factor", 1, "9.4f"),
    ("features ms", "features_ms", 1, "11.2f"),
    ("network ms", "network_ms", 1, "10.2f"),
    ("compile s", "compile_s", 1, "9.1f"),
    ("parameters", "parameters", 1, "11,.0f"),
    ("MFLOP", "flops", 1e6, "7,.0f"),
    ("MB", "memory_mb", 1, "6.1f"),
)


@entry_point
def main(arguments: Sequence[str]) -> None:
    options, overrides = parse_with_overrides(_parser(), arguments)
    if options.model and overrides:
        raise InputError("A saved model has no config to override. Use --config for that.")
    if options.fold is not None and not options.model:
        raise InputError("--fold picks a fold of a saved model. Use it with --model.")
    if min(options.batch_sizes) < 1 or not 0 <= options.seconds < 86400:
        raise InputError("--batch-sizes must be 1 or more, and --seconds from 0 to a day.")
    if options.trace:
        make_folder(options.trace, "Choose another folder with --trace.")
    if options.one_core:
        _pin_to_one_core()
    keep_freed_memory()

    rows: list[dict[str, Any]] = []
    for row in _measure(options, overrides):
        if not options.json:
            heading = "" if rows else f"{_line('model', None)}\n"
            print(f"{heading}{_line(row['name'], row)}", flush=True)
        rows.append(row)
    if options.json:
        print(to_json(rows))


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("latency", __doc__)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--config", metavar="FILE[:VARIANT]", help="the network of a config")
    what.add_argument("--model", metavar="RUN", help="a saved model, with all its folds")
    what.add_argument("--all", action="store_true", help="every network, as published")
    parser.add_argument("--fold", type=int, metavar="N", help="one fold of the saved model")
    parser.add_argument(
        "--batch-sizes", type=int, nargs="+", default=[1], metavar="N", help="windows in a call"
    )
    parser.add_argument(
        "--seconds", type=float, default=2, metavar="S", help="to measure for (default: 2)"
    )
    add_precision_argument(parser)
    add_trust_argument(parser)
    parser.add_argument("--one-core", action="store_true", help="run on a single CPU core")
    parser.add_argument("--trace", type=user_path, metavar="DIR", help="write a JAX profiler trace")
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    return parser


def _pin_to_one_core() -> None:
    if not hasattr(os, "sched_setaffinity"):
        raise InputError("--one-core needs Linux. Leave it out to use all cores.")
    # XLA sizes its thread pool by the cores that it may use when it starts.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _measure(options: argparse.Namespace, overrides: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    from jaxsz.deployment.profiling import profile, subjects

    chosen = subjects(
        options.config,
        overrides,
        options.model,
        options.fold,
        options.precision,
        options.trust_code,
    )
    for subject in chosen:
        for size in options.batch_sizes:
            yield profile(*subject, batch_size=size, seconds=options.seconds, trace=options.trace)


def _line(name: str, row: Mapping[str, Any] | None) -> str:
    cells = [f"{name:<20}"]
    for heading, key, unit, style in _COLUMNS:
        width = len(format(0.0, style))
        text = heading if row is None else "n/a"
        known = row is not None and row.get(key) is not None
        cells.append(format(row[key] / unit, style) if row and known else text.rjust(width))
    return " ".join(cells)


if __name__ == "__main__":
    sys.exit(main())
