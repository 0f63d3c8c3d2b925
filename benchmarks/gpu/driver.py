"""Times jaxsz on a GPU, in turns with PyTorch and with itself under other settings.

    python benchmarks/compare.py gpu small scoring --out gpu.jsonl    # parts, or single cases
    python benchmarks/compare.py gpu commands --siena SIENA
    python benchmarks/compare.py gpu small --rehearse                 # on the CPU, and tiny

A ratio is the fastest rival's time over ours. The cases of a part compile together, and are then
timed one side at a time. docs/gpu.md describes the parts and the figures.
"""

import argparse
import contextlib
import json
import math
import os
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from pathlib import Path
from typing import Any

import numpy as np
from timing import row

from gpu.parts import CEILINGS, Case, parts
from gpu.sides import Figures, Side, Worker
from jaxsz.gpu_host import nvidia_gpus

Row = dict[str, Any]

TOLERANCE = 1e-3
"""How far two sides' log-probabilities may differ in float32, as in `jaxsz check`."""
_ROUNDS = 5
_SHOWN = {
    "floor_share": "{:.0%} of the floor",
    "compile_s": "compiled in {:.0f} s",
    "peak_gb": "{:.2f} GB",
    "data_wait_share": "{:.1%} waiting",
    "busy_share": "{:.0%} busy",
    "weighted_f1": "F1 {:.3f}",
}


def main(arguments: Sequence[str]) -> int:
    """The exit status is 1 if a case failed."""
    parser = _parser()
    options = parser.parse_args(arguments)
    everything = parts(options.siena)
    known = [name for part, cases in everything.items() for name in (part, *cases)]
    for name in set(options.names) - set(known):
        parser.error(f"There is no part or case {name!r}. Choose from: {', '.join(known)}.")
    cards = ["none: a rehearsal on the CPU"] if options.rehearse else nvidia_gpus("name")
    if not cards:
        parser.error("nvidia-smi finds no GPU. To try the script on the CPU, add --rehearse.")
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ["CUDA_VISIBLE_DEVICES"] = first  # Both sides get one card, and the same one.

    rows = []
    for part, cases in everything.items():
        wanted = set(options.names or [part])
        chosen = {name: case for name, case in cases.items() if {part, name} & wanted}
        for found in measure_together(chosen, options):
            rows.append(found | {"card": cards[0]})
            if not options.json:
                print(line(found), flush=True)
            if options.out:
                with options.out.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    print(json.dumps(rows, indent=1) if options.json else f"Card: {cards[0]}")
    return int(any("error" in each for each in rows))


def measure_together(cases: dict[str, Case], options: argparse.Namespace) -> Iterator[Row]:
    """A row for each case. A failed one has only its name and `error`."""
    sides = [side for case in cases.values() for side in (case.ours, *case.rivals)]
    sides += [CEILINGS] * any(case.precision for case in cases.values())
    with contextlib.ExitStack() as stack:
        workers: dict[Side, Worker] = {}
        for side in dict.fromkeys(sides):
            workers[side] = stack.enter_context(contextlib.closing(Worker(side, options.rehearse)))
        wait([worker.ready for worker in workers.values()])
        for name, case in cases.items():
            try:
                yield {"case": f"gpu/{name}"} | measure(case, workers, options.seconds)
            except Exception as error:
                traceback.print_exception(error)
                yield {"case": f"gpu/{name}", "error": f"{type(error).__name__}: {error}"}


def measure(case: Case, workers: dict[Side, Worker], seconds: float) -> Row:
    """Compares the outputs, finds each side's fastest form, and times those two in turns."""
    ready = {side: workers[side].ready.result() for side in (case.ours, *case.rivals)}
    found: Row = {"target": case.target, "all_ms": {}}
    if (expected := ready[case.ours].outputs) is not None and case.rivals:
        outputs = np.stack([ready[side].outputs for side in case.rivals])
        found["output_error"] = error = float(np.abs(outputs - expected).max())
        # Agreement shows nothing unless it is close beside the effect of the input.
        if not error < (most := min(TOLERANCE, np.ptp(expected, axis=0).max() / 10)):
            raise AssertionError(f"The sides' outputs differ by {error:.1e}, not under {most:.1e}.")

    def turn(side: Side, form: str, seconds: float) -> Figures:
        figures = workers[side].turn(form, seconds)
        return figures | {"s": figures["s"] * (1 if side == case.ours else case.rival_units)}

    def fastest(sides: Sequence[Side]) -> tuple[Side, str]:
        forms = [(side, form) for side in sides for form in ready[side].forms]
        if len(forms) == 1:
            return forms[0]
        times_s = {each: turn(*each, seconds / 3)["s"] for each in forms}
        found["all_ms"] |= {_label(*each): 1e3 * time_s for each, time_s in times_s.items()}
        return min(times_s, key=times_s.__getitem__)

    racers = [fastest(sides) for sides in ([case.ours], case.rivals) if sides]
    rounds = [
        [turn(*racer, seconds * case.length) for racer in racers]
        for _ in range(1 if case.once else _ROUNDS)
    ]
    for name, racer, turns in zip(("ours", "rival"), racers, zip(*rounds, strict=True)):  # noqa: B905
        medians = {key: float(np.median([each[key] for each in turns])) for key in turns[0]}
        found[name] = {"form": _label(*racer)} | ready[racer[0]].facts | medians
    if case.rivals:
        times_s = np.transpose([[figures["s"] for figures in each] for each in rounds])
        found |= row(found["rival"]["form"], *times_s)
    if case.precision:
        flop_s, byte_s = (
            workers[CEILINGS].turn(form, seconds / 3)["s"] for form in (case.precision, "copy")
        )
        least_s = max(found["rival"]["flops"] * flop_s, found["rival"]["least_bytes"] * byte_s)
        found["ours"]["floor_share"] = case.rival_units * least_s / found["ours"]["s"]
        found |= {"card_tflop_per_s": 1e-12 / flop_s, "card_tb_per_s": 1e-12 / byte_s}
    return found


def line(found: Row) -> str:
    """A row as text."""
    if "error" in found:
        return f"{found['case']:<28} FAILED: {found['error'].splitlines()[0]}"

    def side(figures: dict[str, Any]) -> str:
        value, unit = (figures["s"], "s") if figures["s"] >= 1 else (1e3 * figures["s"], "ms")
        more = [text.format(figures[key]) for key, text in _SHOWN.items() if key in figures]
        return ", ".join([f"{figures['form']} {value:.3g} {unit}", *more])

    cells = [side(found[name]) for name in ("ours", "rival") if name in found]
    if "ratio" in found:
        cells.insert(
            0, "ratio {:.2f} ({:.2f}-{:.2f})".format(found["ratio"], *found["ratio_quartiles"])
        )
    return f"{found['case']:<28} " + " | ".join(filter(None, [*cells, found["target"]]))


def _label(side: Side, form: str) -> str:
    if side.function.startswith("peers."):
        return f"torch {form}"
    return f"{form} without {side.without}" if side.without else form


def _seconds(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "compare.py gpu", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="PART", help="or a case (default: all)")
    parser.add_argument("--siena", metavar="DIR", help="the excerpts of the Siena corpus")
    parser.add_argument("--seconds", type=_seconds, default=0.6, help="of a turn (default: 0.6)")
    parser.add_argument("--rehearse", action="store_true", help="no GPU; the times mean nothing")
    parser.add_argument("--out", type=Path, metavar="FILE", help="append each row as JSON")
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    return parser
