"""Measures the time from a window's samples on the host to its probabilities on the host.

  jaxsz latency --config detector:cnn2d_lstm --config.features.name=bands --one-core
  jaxsz latency --model starter --input-rate 256 --alarm-rule --paced --plot latency.png
  jaxsz latency --all --json

It also shows where that time goes, by stage and by group of layers.
A real-time factor below 1 means that a window takes less time than the shift between windows.
"""

import argparse
import math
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
    ("missed", "missed_deadlines", 1, "6.0f"),
)
_SECONDS, _PACED_SECONDS = 2, 20
_PLOT_ENDINGS = (".png", ".svg", ".pdf")


@entry_point
def main(arguments: Sequence[str]) -> None:
    options, overrides = parse_with_overrides(_parser(), arguments)
    if options.seconds is None:
        options.seconds = _PACED_SECONDS if options.paced else _SECONDS
    _check(options, overrides)
    if options.plot:
        make_folder(options.plot.parent, "Choose another path with --plot.")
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
    elif options.all:
        print("", *map(_stages_line, rows), sep="\n")
    else:
        print("", "\n\n".join(map(_breakdown, rows)), sep="\n")
    if options.plot:
        from jaxsz.reports.latency import write_latency_plot

        write_latency_plot(options.plot, rows)


def _check(options: argparse.Namespace, overrides: Mapping[str, str]) -> None:
    if options.model and overrides:
        raise InputError("A saved model has no config to override. Use --config for that.")
    if options.fold is not None and not options.model:
        raise InputError("--fold picks a fold of a saved model. Use it with --model.")
    if min(options.batch_sizes) < 1 or not 0 <= options.seconds < 86400:
        raise InputError("--batch-sizes must be 1 or more, and --seconds from 0 to a day.")
    if options.input_rate is not None:
        from jaxsz.signals.resample import check_rate

        check_rate(options.input_rate, "--input-rate")
    if options.deadline_ms is not None and not 0 < options.deadline_ms < math.inf:
        raise InputError(f"--deadline-ms must be above 0, not {options.deadline_ms:g}.")
    if options.layer_depth is not None and options.layer_depth < 1:
        raise InputError(f"--layer-depth must be 1 or more, not {options.layer_depth}.")
    if options.plot and (options.plot.suffix.lower() not in _PLOT_ENDINGS or options.plot.is_dir()):
        endings = ", ".join(_PLOT_ENDINGS)
        raise InputError(f"--plot must name a file that ends in one of {endings}: {options.plot}.")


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
        "--seconds",
        type=float,
        metavar="S",
        help=f"to measure for (default: {_SECONDS}, or {_PACED_SECONDS} with --paced)",
    )
    add_precision_argument(parser)
    add_trust_argument(parser)
    parser.add_argument("--one-core", action="store_true", help="run on a single CPU core")
    live = parser.add_argument_group("as in a monitor")
    live.add_argument(
        "--input-rate", type=float, metavar="HZ", help="include resampling from this rate"
    )
    live.add_argument("--alarm-rule", action="store_true", help="include a detector's alarm rule")
    live.add_argument(
        "--paced", action="store_true", help="let windows arrive in real time, with cold caches"
    )
    live.add_argument(
        "--deadline-ms",
        type=float,
        metavar="MS",
        help="count the answers that take longer (default: the time until the next call is due)",
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "--layer-depth", type=int, metavar="N", help="levels of a layer's name that form a group"
    )
    output.add_argument("--plot", type=user_path, metavar="FILE", help="draw a PNG, SVG or PDF")
    output.add_argument("--trace", type=user_path, metavar="DIR", help="write a JAX profiler trace")
    output.add_argument("--json", action="store_true", help="print a JSON list")
    return parser


def _pin_to_one_core() -> None:
    if not hasattr(os, "sched_setaffinity"):
        raise InputError("--one-core needs Linux. Leave it out to use all cores.")
    # XLA sizes its thread pool by the cores that it may use when it starts.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _measure(options: argparse.Namespace, overrides: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    from jaxsz.deployment.profiling import Conditions, models, profile

    chosen = models(
        options.config,
        overrides,
        options.model,
        options.fold,
        options.precision,
        options.trust_code,
    )
    conditions = Conditions(
        options.input_rate,
        options.alarm_rule,
        options.paced,
        options.deadline_ms,
        options.layer_depth,
    )
    for model in chosen:
        card = model.card
        if options.alarm_rule and not card.detects and not options.all:
            raise InputError(f"--alarm-rule needs a detector, and {card.spec.name} tells types.")
        for size in options.batch_sizes:
            yield profile(
                model,
                batch_size=size,
                seconds=options.seconds,
                trace=options.trace,
                conditions=conditions,
            )


def _line(name: str, row: Mapping[str, Any] | None) -> str:
    cells = [f"{name:<20}"]
    for heading, key, unit, style in _COLUMNS:
        width = len(format(0.0, style))
        text = heading if row is None else "n/a"
        known = row is not None and row.get(key) is not None
        cells.append(format(row[key] / unit, style) if row and known else text.rjust(width))
    return " ".join(cells)


def _stages_line(row: Mapping[str, Any]) -> str:
    shares = [f"{stage['name']} {stage['share']:.0%}" for stage in row["stages"]]
    return f"{row['name']:<20} {row['batch_size']:5}  {', '.join(shares)}"


def _breakdown(row: Mapping[str, Any]) -> str:
    """Each stage, with its groups of layers below it."""
    from jaxsz.reports.latency import layer_label

    parts = []
    for stage in row["stages"]:
        layers = [layer for layer in row["layers"] if layer["stage"] == stage["name"]]
        parts += [(stage["name"], stage), *((f"  {layer_label(each)}", each) for each in layers)]
    title = f"{row['name']}, batch {row['batch_size']}"
    width = max(len(title), *(len(label) for label, _ in parts))
    lines = [f"{title:<{width}}        ms   share"]
    lines += [f"{label:<{width}} {part['ms']:9.3f} {part['share']:7.1%}" for label, part in parts]
    total_ms = sum(stage["ms"] for stage in row["stages"])
    lines.append(f"{'all stages':<{width}} {total_ms:9.3f}")
    lines.append(
        f"The model's parts were measured at {row['profiled_ms']:.3f} ms in all, and are scaled to "
        f"its median of {row['model_ms']:.3f} ms.\n{row['missed_deadlines']:,} of {row['calls']:,} "
        f"{'paced ' * row['paced']}call(s) missed the deadline of {row['deadline_ms']:,g} ms."
    )
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())
