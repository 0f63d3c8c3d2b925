"""GPUs that XLA compiles for from their description alone, on a host that has none."""

import re
from collections.abc import Sequence

import jax
from jax.experimental import topologies

from jaxsz.errors import InputError

_H100_BYTES = 85 * 10**9
H100_LIMIT = 0.75 * _H100_BYTES
"""The bytes of an H100 that JAX uses by default."""
ABSENT_OPTIONS = {"xla_gpu_autotune_level": 0}
"""Autotuning times kernels, for which it would need the card."""

# The H100 SXM, as the text of XLA's `GpuTargetConfigProto`.
_H100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 20 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: {_H100_BYTES}  memory_bandwidth: 3352000000000
}}
"""

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_RUNS_NOTHING = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier"}
_RUNS_NOTHING |= {"after-all", "add-dependency"}


def absent_gpus(name: str) -> Sequence[jax.Device]:
    """The devices of `h100`, or of a host with several, as in `h100x8`. They can run nothing.

    Call it before JAX first computes. It keeps JAX to the CPU, as the CUDA plugin would otherwise
    look for a driver, and not load without one.
    """
    if not (match := re.fullmatch(r"h100(?:x([1-9]\d?))?", name.lower())):
        raise InputError(f"--for takes h100, or several as in h100x8, and not {name!r}.")
    jax.config.update("jax_platforms", "cpu")
    try:
        shape = f"1x1x{match[1] or 1}"
        return topologies.get_topology_desc(
            name, "cuda", target_config=_H100, topology=shape
        ).devices
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"--for {name} needs XLA's GPU compiler ({str(error).splitlines()[0]}). Install jaxsz "
            "with the extra `cuda`, which needs no GPU on this host."
        ) from None


def count_launches(program: str) -> int:
    """The kernels, library calls and copies that a compiled program runs, from its text.

    A loop counts for each of its steps, or once if their number is an argument of the program. A
    conditional counts as its longest branch.
    """
    found = _COMPUTATION.findall(program)
    lines = {name: body.splitlines() for _, name, body in found}

    def of_computation(name: str) -> int:
        return sum(map(of_line, lines[name]))

    def called(line: str, attribute: str) -> list[int]:
        lists = re.findall(rf"\b{attribute}=(\{{.*?\}}|%[\w.-]+)", line)
        return [of_computation(name) for name in re.findall(r"%([\w.-]+)", " ".join(lists))]

    def of_line(line: str) -> int:
        operation = match[1] if (match := _OPERATION.search(line)) else "parameter"
        if operation == "while":
            trips = _TRIPS.search(line)
            return int(trips[1] if trips else 1) * sum(called(line, "(?:body|condition)"))
        if operation in ("call", "conditional"):
            return max(called(line, r"(?:to_apply|\w+_computations?)"))
        return operation not in _RUNS_NOTHING and not operation.endswith("-done")

    return sum(of_computation(name) for is_entry, name, _ in found if is_entry)
