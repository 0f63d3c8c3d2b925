"""The artefact's function as an ONNX model, through the optional converter jax2onnx."""

import importlib.util
import logging
import os
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float

from jaxsz.data.grids import Grid
from jaxsz.deployment.artefact import check_target, describe, open_target, standalone
from jaxsz.deployment.monitor import noise_uv
from jaxsz.errors import InputError
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.model import Model
from jaxsz.kernels.hardware import targeting
from jaxsz.storage import to_json

INPUTS, OUTPUTS = ("windows", "restart", "state"), ("probabilities", "next_state")
METADATA = "jaxsz"

_TOLERANCE = 1e-4


def write_onnx(model: Model, path: Path, batch_size: int = 1) -> None:
    """Writes `path` atomically, once ONNX Runtime has reproduced the model's own output."""
    if not all(map(importlib.util.find_spec, ("jax2onnx", "onnxruntime"))):
        raise InputError("ONNX needs jax2onnx and onnxruntime. docs/export.md has the commands.")
    folds = check_target(model, path, _is_ours)
    if folds.precision == "bfloat16":
        raise InputError("ONNX models are written in float32. Leave out --precision.")
    folds, grid = NetworkFolds(folds.architecture, folds.weights, "float32"), model.card.windowing
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # It is read on import, which jax2onnx may do too.
    import jax2onnx
    import onnxruntime

    # Other runtimes have good convolutions of their own, as accelerators do.
    with targeting("onnx"):
        function, inputs = standalone(folds, grid, batch_size)
        traced = jaxpr_as_fun(jax.make_jaxpr(function)(*inputs))

    def graph(*arrays: jax.Array) -> tuple[jax.Array, jax.Array]:
        output, state = traced(*arrays)
        # An output that is an input, as an empty state is, cannot have a name of its own.
        return output, state if state.size else -state

    # Enough calls to fill a causal model's window, and to show the state.
    calls = 1 + grid.length // grid.step_samples
    trials = noise_uv(calls, *inputs[0].shape)
    restart = np.zeros(batch_size, bool)
    expected = reference_outputs(folds, grid, trials)

    logging.getLogger("onnx_ir").setLevel(logging.ERROR)  # The check below is what counts.
    remedy = "Export it for JAX instead, with another ending than .onnx."
    try:
        converted = jax2onnx.to_onnx(graph, inputs, input_names=INPUTS, output_names=OUTPUTS)
        converted.metadata_props.add(
            key=METADATA, value=to_json(describe(model, inputs, "onnx", folds.precision))
        )
        content = converted.SerializeToString()
        onnxruntime.set_default_logger_severity(3)
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        carry, found = np.zeros(inputs[2].shape, np.float32), []
        for windows in trials:
            feed = dict(zip(INPUTS, (windows, restart, carry), strict=True))
            output, carry = session.run(None, feed)
            found.append(output)
    except Exception as error:  # Neither library has a class for its own errors.
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise InputError(
            f"jax2onnx fails on {model.card.spec.name!r} ({cause}). {remedy}"
        ) from None
    if not np.allclose(found, expected, rtol=0, atol=_TOLERANCE):
        raise InputError(f"The ONNX form of {model.card.spec.name!r} gives other output. {remedy}")
    with open_target(path) as file:
        file.write(content)


def reference_outputs(
    folds: NetworkFolds, grid: Grid, calls: Float[np.ndarray, "calls batch leads samples"]
) -> Float[np.ndarray, "calls batch outputs"]:
    """The output for consecutive batches in true float32, from the CPU if JAX may use it."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        device = jax.local_devices()[0]
    with jax.default_device(device), targeting(device.platform):
        exact = NetworkFolds(folds.architecture, folds.weights, "float32")
        function, (_, restart, state) = standalone(exact, grid, calls.shape[1])
        compiled, carry, outputs = jax.jit(function), np.zeros(state.shape, np.float32), []
        for windows in calls:
            output, carry = compiled(windows, np.zeros(restart.shape, bool), carry)
            outputs.append(output)
    return np.stack(outputs)


def _is_ours(path: Path) -> bool:
    import onnx
    from google.protobuf.message import DecodeError

    try:
        entries = onnx.load_model_from_string(path.read_bytes()).metadata_props
    except (OSError, DecodeError):
        return False
    return any(entry.key == METADATA for entry in entries)
