"""Compiling a run's train steps from shapes alone, to report their memory and FLOPs."""

import re
import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from humanize import naturalsize
from ml_collections import ConfigDict

from jaxsz.configuration.specs import network_spec
from jaxsz.console import say
from jaxsz.data.split_kinds import SINGLE_FITS
from jaxsz.errors import InputError
from jaxsz.kernels.mesh import stack_size
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.registry import registered
from jaxsz.training.budget import weight_bytes
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import outline_programs
from jaxsz.training.step import Program

_TUSZ_TYPES = 8
_GATHER = re.compile(r" (?:all-gather|all-to-all)(?:-start)?\(")


def dry_run(config: ConfigDict) -> Iterator[dict[str, Any]]:
    """Each stage's parameters, and the memory and work of its update on each device.

    No data is read. A type model is given the class count of its paper, and a detector that can
    tell types is given as many as TUSZ has. A message says so, as the parameters depend on it.
    """
    check_model(config, refuse_idle=True)
    if config.model.name in CLASSICAL:
        raise InputError(
            f"{config.model.name!r} is no neural network, so it has nothing to compile."
        )
    classes = 2 if config.task == "detection" else registered(config.model.name).classes
    types = _TUSZ_TYPES if registered(config.model.name).tells_types else 0
    per_repeat = 1 if config.cv.split in SINGLE_FITS else config.cv.folds
    folds = stack_size(per_repeat * config.cv.repeats, config.train.folds_at_once)
    spec = network_spec(config, classes, types)
    if types:
        untyped = Architecture(network_spec(config, classes, 0)).parameter_count
        say(
            f"A dry run reads no data, so it assumes {types} seizure types, as in TUSZ. On a "
            f"corpus without types, {spec.name} has {untyped:,} parameters."
        )
    elif config.task == "type":
        say(f"A dry run reads no data, so it assumes {classes} classes. Your corpus may differ.")
    programs, alone = outline_programs(config, spec, folds), None
    if jax.device_count() > 1:
        alone = outline_programs(config, spec, folds, jax.local_devices()[:1])
    for name, program in programs.items():
        started, placement = time.perf_counter(), program.placement
        compiled = _compiled(program, folds)
        compile_s, memory = time.perf_counter() - started, compiled.memory_analysis()
        held = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        )
        weights = weight_bytes([program.architecture])
        flops = _flops(compiled)
        whole = _flops(_compiled(alone[name], folds)) if alone else flops
        ideal = whole * placement.padding(folds) / placement.mesh.size
        yield {
            "stage": name,
            "network": program.architecture.spec.name,
            "parameters": program.architecture.parameter_count,
            "folds_at_once": folds,
            "devices": jax.device_count(),
            "mesh": dict(placement.mesh.shape),
            "state_mb": (held + weights * placement.padded_folds(folds) / placement.rows) / 1e6,
            "working_mb": memory.temp_size_in_bytes / 1e6,
            "flops_per_device": flops,
            "flops_on_one_device": whole,
            "padding": placement.padding(folds),
            "flops_over_ideal": flops / ideal if ideal else None,
            "gathers": len(_GATHER.findall(compiled.as_text())),
            "compile_s": compile_s,
        }


def format_stage(stage: Mapping[str, Any]) -> str:
    """One entry of `dry_run`, for the console."""
    heading = (
        "Stage {stage}: {network}, {parameters:,} parameters, {folds_at_once} fold(s) at once. "
        "Compiled in {compile_s:.0f} s."
    ).format_map(stage)
    state, working = (naturalsize(1e6 * stage[key]) for key in ("state_mb", "working_mb"))
    memory = f"needs {state} for the training state and {working} of working memory."
    work = f"One update takes {stage['flops_per_device'] / 1e9:.3g} GFLOP"
    if stage["flops_over_ideal"] is None:
        work = "This hardware's compiler does not count FLOPs."
    elif stage["devices"] == 1:
        work += "."
    else:
        work += f" on each device, against {stage['flops_on_one_device'] / 1e9:.3g} on one alone."
    if stage["devices"] == 1:
        return "\n  ".join([heading, f"The device {memory}", work])
    lines = [
        heading,
        "The {devices} devices divide the folds into {mesh[folds]} part(s), and each batch into "
        "{mesh[data]}.".format_map(stage),
        f"Each device {memory}",
        work,
    ]
    if idle := 1 - 1 / stage["padding"]:
        lines.append(f"They do not divide evenly, so {idle:.0%} of the work is spent on padding.")
    if gathers := stage["gathers"]:
        lines.append(f"{gathers} operation(s) collect an array from all devices, which is slow.")
    return "\n  ".join(lines)


def _compiled(program: Program, folds: int) -> Any:
    return program.updates.lower(*program.outline(folds)).compile()


def _flops(compiled: Any) -> float:
    """XLA's count for one device. It includes the body of each loop once."""
    return max(0.0, (compiled.cost_analysis() or {}).get("flops", 0.0))
