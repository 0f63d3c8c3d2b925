"""A PyTorch twin in each of the runtimes that a careful user might deploy it with."""

import io
import os
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

Step = Callable[[np.ndarray], np.ndarray]
"""From a window to its probabilities. It keeps the state for the next window."""
Run = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]
"""From a graph's inputs to its outputs, which the next call may overwrite."""


def in_torch(twin: nn.Module) -> Step:
    state = None

    @torch.inference_mode()
    def step(window: np.ndarray) -> np.ndarray:
        nonlocal state
        logits, state = twin(torch.from_numpy(window), state)
        return logits.softmax(-1).numpy()

    return step


def in_runtime(runtime: str, twin: nn.Module, window: np.ndarray, precision: str) -> Step:
    """The twin's ONNX export in one of `RUNTIMES`, for windows of this one's shape."""
    with torch.no_grad():
        state = [np.zeros(x.shape, np.float32) for x in twin(torch.from_numpy(window))[1] or ()]
    graph = to_onnx(_Flat(twin).eval(), window, *state)
    run = RUNTIMES[runtime](graph, torch.get_num_threads(), precision)

    def step(window: np.ndarray) -> np.ndarray:
        output, *state[:] = (x.copy() for x in run([window, *state]))
        return output

    return step


class _Flat(nn.Module):
    """A twin with its softmax, whose state is separate arguments and results."""

    def __init__(self, twin: nn.Module) -> None:
        super().__init__()
        self.twin = twin

    def forward(self, windows: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        logits, state = self.twin(windows, state or None)
        return logits.softmax(-1), *(state or ())


def to_onnx(module: nn.Module, *inputs: np.ndarray) -> bytes:
    """The module as ONNX, for fixed input shapes so that a runtime can plan memory and kernels."""
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, tuple(map(torch.from_numpy, inputs)), file, dynamo=False)
    return file.getvalue()


def _onnxruntime(graph: bytes, threads: int, precision: str) -> Run:
    """ONNX Runtime with all its graph optimisations, which are the default."""
    if precision != "float32":
        raise ValueError(f"ONNX Runtime has no convolutions in {precision} on x86.")
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # It is read on import.
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    names = [each.name for each in session.get_inputs()]
    return lambda inputs: session.run(None, dict(zip(names, inputs, strict=True)))


def _openvino(graph: bytes, threads: int, precision: str) -> Run:
    """OpenVINO at `precision`. By default it would use bfloat16 on any CPU that has it."""
    import openvino

    core, kind = openvino.Core(), {"float32": "f32", "bfloat16": "bf16"}[precision]
    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_PRECISION_HINT": kind,
        "INFERENCE_NUM_THREADS": threads,
    }
    compiled = core.compile_model(core.read_model(graph), "CPU", settings)
    if compiled.get_property("INFERENCE_PRECISION_HINT") != getattr(openvino.Type, kind):
        raise RuntimeError(f"OpenVINO does not run in {precision} on this CPU.")
    request = compiled.create_infer_request()
    return lambda inputs: request.infer(inputs, share_inputs=True, share_outputs=True).to_tuple()


RUNTIMES: dict[str, Callable[[bytes, int, str], Run]] = {
    "onnxruntime": _onnxruntime,
    "openvino": _openvino,
}
"""Each compiles an ONNX graph for a number of threads and a precision."""
