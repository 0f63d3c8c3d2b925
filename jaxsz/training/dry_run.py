"""Compiling a run's updates from shapes alone, to report their memory, FLOPs and launches."""

import contextlib
import math
import re
import time
from collections.abc import Mapping
from typing import Any

import jax
from humanize import naturalsize
from ml_collections import ConfigDict

from jaxsz.configuration.specs import network_spec
from jaxsz.console import say
from jaxsz.data.splits import SINGLE_FITS
from jaxsz.errors import InputError
from jaxsz.kernels.backend import Options, memory_bytes
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.mesh import stack_size
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.registry import registered
from jaxsz.models.spec import NetworkSpec
from jaxsz.tasks import TASKS
from jaxsz.training.absent_gpu import ABSENT_OPTIONS, H100_LIMIT, absent_gpus, count_launches
from jaxsz.training.budget import weight_bytes
from jaxsz.training.feed import largest_resident
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import outline_programs
from jaxsz.training.step import Program
from jaxsz.training.trainer import folds_at_once

_TUSZ_TYPES = 8
_GATHER = re.compile(r" (?:all-gather|all-to-all)(?:-start)?\(")


def dry_run(config: ConfigDict, gpu: str | None = None) -> list[dict[str, Any]]:
    """Each stage's parameters, and the memory and work of its updates on each device.

    No data is read, so the corpus counts as the largest that would be kept on the devices.

    Args:
        gpu: GPUs to compile for in place of this process's devices, as `absent_gpus` names them.
    """
    devices = absent_gpus(gpu) if gpu else None
    check_model(config, refuse_idle=True)
    if config.model.name in CLASSICAL:
        raise InputError(
            f"{config.model.name!r} is no neural network, so it has nothing to compile."
        )
    with targeting("cuda") if gpu else contextlib.nullcontext():
        spec, memory = (
            _assumed_spec(config),
            H100_LIMIT if gpu else memory_bytes(jax.local_devices()[0]),
        )
        count = config.cv.repeats * (1 if config.cv.split in SINGLE_FITS else config.cv.folds)
        folds = stack_size(count, folds_at_once(config, spec, memory))
        programs, alone = outline_programs(config, spec, folds, devices), {}
        if len(devices or jax.devices()) > 1:
            alone = outline_programs(config, spec, folds, (devices or jax.local_devices())[:1])
        stages = []
        for name, program in programs.items():
            is_taught = config.stages[name].teacher and not program.teacher
            shapes = (
                folds,
                largest_resident(config, program, memory),
                spec.classes * bool(is_taught),
            )
            found = _costs(program, alone.get(name), shapes, ABSENT_OPTIONS if gpu else {})
            stages.append(
                {"stage": name, **found, "limit_mb": memory / 1e6 if memory < math.inf else None}
            )
    return stages


def _assumed_spec(config: ConfigDict) -> NetworkSpec:
    """A type model has its paper's classes, and a detector that tells types as many as TUSZ has.

    A message says so, as the parameters depend on it.
    """
    entry, detects = registered(config.model.name), TASKS[config.task].detects
    classes, types = 2 if detects else entry.classes, _TUSZ_TYPES * entry.tells_types
    if types:
        untyped = Architecture(network_spec(config, classes, 0)).parameter_count
        say(
            f"A dry run reads no data, so it assumes {types} seizure types, as in TUSZ. On a "
            f"corpus without types, {config.model.name} has {untyped:,} parameters."
        )
    elif not detects:
        say(f"A dry run reads no data, so it assumes {classes} classes. Your corpus may differ.")
    return network_spec(config, classes, types)


def _costs(
    program: Program,
    alone: Program | None,
    shapes: tuple[int, tuple[int, int] | None, int],
    options: Options,
) -> dict[str, Any]:
    """Compiles `updates` for these arguments of `Program.outline`. `alone` is for one device."""

    def compile(program: Program) -> Any:
        return program.updates.lower(*program.outline(*shapes)).compile(options)

    (folds, corpus, _), placement, started = shapes, program.placement, time.perf_counter()
    compiled = compile(program)
    compile_s, memory, text = (
        time.perf_counter() - started,
        compiled.memory_analysis(),
        compiled.as_text(),
    )
    corpus_bytes = 4 * math.prod(corpus) if corpus else 0
    state = memory.output_size_in_bytes
    best = weight_bytes([program.architecture]) * placement.padded_folds(folds) / placement.rows
    batches = memory.argument_size_in_bytes - memory.alias_size_in_bytes - corpus_bytes
    sizes = {
        "state": state + best,
        "corpus": corpus_bytes,
        "working": memory.temp_size_in_bytes + batches,
    }
    flops = _flops(compiled)
    whole = _flops(compile(alone)) if alone else flops
    ideal = whole * placement.padding(folds) / placement.mesh.size
    on_gpu = placement.mesh.devices.flat[0].platform == "gpu"
    return {
        "network": program.architecture.spec.name,
        "parameters": program.architecture.parameter_count,
        "folds_at_once": folds,
        "devices": placement.mesh.size,
        "mesh": dict(placement.mesh.shape),
        **{f"{name}_mb": size / 1e6 for name, size in sizes.items()},
        "total_mb": sum(sizes.values()) / 1e6,
        "flops_per_device": flops,
        "flops_on_one_device": whole,
        "padding": placement.padding(folds),
        "flops_over_ideal": flops / ideal if ideal else None,
        "gathers": len(_GATHER.findall(text)),
        **({"launches": count_launches(text)} if on_gpu else {}),
        "compile_s": compile_s,
    }


def format_stage(stage: Mapping[str, Any]) -> str:
    """One entry of `dry_run`, for the console."""

    def size(name: str) -> str:
        return naturalsize(1e6 * stage[f"{name}_mb"])

    is_shared = stage["devices"] > 1
    lines = [
        "Stage {stage}: {network}, {parameters:,} parameters, {folds_at_once} fold(s) at once. "
        "Compiled in {compile_s:.0f} s.".format_map(stage)
    ]
    if is_shared:
        lines.append(
            "The {devices} devices divide the folds into {mesh[folds]} part(s), and each batch "
            "into {mesh[data]}.".format_map(stage)
        )
    lines.append(
        f"{'Each' if is_shared else 'The'} device needs {size('state')} for the training state and "
        f"{size('working')} of working memory."
    )
    if stage["corpus_mb"]:
        lines.append(f"A corpus of up to {size('corpus')} stays there too: {size('total')} in all.")
    if stage["total_mb"] > (stage["limit_mb"] or math.inf):
        lines.append(
            f"That exceeds the {size('limit')} that JAX may use. Lower train.folds_at_once, "
            "train.device_data_gb or train.batch_size."
        )
    work = f"One update takes {stage['flops_per_device'] / 1e9:.3g} GFLOP"
    if is_shared:
        work += f" on each device, against {stage['flops_on_one_device'] / 1e9:.3g} on one alone"
    has_count = stage["flops_over_ideal"] is not None
    lines.append(f"{work}." if has_count else "This hardware's compiler does not count FLOPs.")
    if "launches" in stage:
        lines.append(f"An update launches {stage['launches']:,} kernels.")
    if idle := 1 - 1 / stage["padding"]:
        lines.append(f"They do not divide evenly, so {idle:.0%} of the work is spent on padding.")
    if gathers := stage["gathers"]:
        lines.append(f"{gathers} operation(s) collect an array from all devices, which is slow.")
    return "\n  ".join(lines)


def _flops(compiled: Any) -> float:
    """XLA's count for one device. It includes the body of each loop once."""
    return max(0.0, (compiled.cost_analysis() or {}).get("flops", 0.0))
