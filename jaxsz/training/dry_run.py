"""Compiling a run's train steps from shapes alone, to learn their memory before any is spent."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from ml_collections import ConfigDict

from jaxsz.errors import InputError
from jaxsz.inference.specs import network_spec
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.registry import registered
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import outline_programs
from jaxsz.training.trainer import stack_size

_TUSZ_TYPES = 8


def dry_run(config: ConfigDict) -> Iterator[dict[str, Any]]:
    """Each stage's parameters and memory on one device. No data is read.

    A type model is given the class count of its paper, and a detector that can tell types is given
    as many as TUSZ has. Neither count affects memory much.
    """
    check_model(config)
    if config.model.name in CLASSICAL:
        raise InputError(
            f"{config.model.name!r} is no neural network, so it has nothing to compile."
        )
    classes = 2 if config.task == "detection" else registered(config.model.name).classes
    types = _TUSZ_TYPES if registered(config.model.name).tells_types else 0
    per_repeat = 1 if config.cv.split in ("official", "none") else config.cv.folds
    folds = stack_size(per_repeat * config.cv.repeats, config.train.folds_at_once)
    for name, program in outline_programs(config, network_spec(config, classes, types)).items():
        started = time.perf_counter()
        memory = program.update.lower(*program.update_outline(folds)).compile().memory_analysis()
        held = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        )
        best = folds * sum(x.size * x.dtype.itemsize for x in program.architecture.shapes.values())
        yield {
            "stage": name,
            "network": program.architecture.spec.name,
            "parameters": program.architecture.parameter_count,
            "folds_at_once": folds,
            "devices": jax.device_count(),
            "state_mb": (held + best) / 1e6,
            "working_mb": memory.temp_size_in_bytes / 1e6,
            "compile_s": time.perf_counter() - started,
        }


def format_stage(stage: Mapping[str, Any]) -> str:
    """One entry of `dry_run`, for the console."""
    return (
        "{stage}: {network}, {parameters:,} parameters, {folds_at_once} fold(s) at once. On each "
        "of {devices} device(s): {state_mb:,.0f} MB of state and {working_mb:,.0f} MB of working "
        "memory. Compiled in {compile_s:.0f} s."
    ).format_map(stage)
