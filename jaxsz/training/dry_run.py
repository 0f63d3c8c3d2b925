"""Compiling a run's train steps from shapes alone, to report their memory and FLOPs."""

import re
import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from ml_collections import ConfigDict

from jaxsz.configuration.specs import network_spec
from jaxsz.data.split_kinds import SINGLE_FITS
from jaxsz.errors import InputError
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.registry import registered
from jaxsz.training.budget import weight_bytes
from jaxsz.training.mesh import stack_size
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import outline_programs
from jaxsz.training.step import Program

_TUSZ_TYPES = 8
_GATHER = re.compile(r" (?:all-gather|all-to-all)(?:-start)?\(")


def dry_run(config: ConfigDict) -> Iterator[dict[str, Any]]:
    """Each stage's parameters, and the memory and work of its update on each device.

    No data is read. A type model is given the class count of its paper, and a detector that can
    tell types is given as many as TUSZ has. Neither count affects the figures much.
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
    text = (
        "{stage}: {network}, {parameters:,} parameters, {folds_at_once} fold(s) at once. "
        "Compiled in {compile_s:.0f} s.\n"
        "  On each of {devices} device(s), in a mesh of {mesh[folds]} by {mesh[data]}: "
        "{state_mb:,.0f} MB of state and {working_mb:,.0f} MB of working memory.\n"
    ).format_map(stage)
    if stage["flops_over_ideal"] is None:
        return f"{text}  This hardware's compiler counts no FLOPs. {stage['gathers']} gathers."
    return (
        f"{text}  An update costs each {stage['flops_per_device'] / 1e9:.3g} GFLOP, which is "
        f"{stage['flops_over_ideal']:.2f} times its ideal share with {1 - 1 / stage['padding']:.0%}"
        f" padding, and {stage['gathers']} gathers."
    )


def _compiled(program: Program, folds: int) -> Any:
    return program.update.lower(*program.update_outline(folds)).compile()


def _flops(compiled: Any) -> float:
    """XLA's count for one device. It includes the body of each loop once."""
    return max(0.0, (compiled.cost_analysis() or {}).get("flops", 0.0))
