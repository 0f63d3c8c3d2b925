"""Our sides, each through the calls that a user's command makes."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from cases.untrained import in_jaxsz

from gpu import work
from gpu.sides import Figures, Ready, rehearsing, repeated
from jaxsz import load_model
from jaxsz.deployment.monitor import noise_uv
from jaxsz.kernels.products import products_in
from jaxsz.training.device_check import Pace, last_stage


def update(name: str, folds: int, *settings: tuple[str, Any]) -> Ready:
    """One update of a stack of folds by the trainer, with its feed, on the synthetic corpus."""
    stack: dict[str, Any] = {"train.folds_at_once": folds}
    if folds > 1:  # The corpus has too few patients of each type for many folds.
        stack |= {"cv.folds": folds, "cv.split": "window"}
    subject = work.network(name, stack | dict(settings))
    stage, fits = last_stage(subject.config, subject.architecture.spec.classes)
    started, pace = time.perf_counter(), Pace(stage, fits)
    pace.measure(0)
    facts = {"compile_s": time.perf_counter() - started} | _peak()

    def turn(seconds: float) -> Figures:
        speed = pace.measure(seconds)
        return {"s": 1 / speed["updates_per_s"], "data_wait_share": speed["data_wait_share"]}

    def log_probabilities(weights: Any, windows: np.ndarray) -> jax.Array:
        with products_in("float32"):
            return jax.nn.log_softmax(subject.architecture.bind(weights)(windows)[0])

    outputs = jax.jit(log_probabilities)(subject.weights, work.windows(subject, 3))
    return Ready({"jaxsz": turn}, np.asarray(outputs), facts)


def window(name: str) -> Ready:
    """One window from NumPy to NumPy, with the state that the window before it left."""
    subject, started = work.network(name), time.perf_counter()
    step, windows = in_jaxsz(subject.load()), work.windows(subject, 3)[:, None]
    outputs = np.log([step(x) for x in windows])[:, 0]
    return _ready(partial(step, windows[0]), outputs, started)


def starter() -> Ready:
    """One window of the bundled detector's five folds."""
    model, started = load_model("starter"), time.perf_counter()
    step, x = in_jaxsz(model), noise_uv(1, len(model.leads), model.card.windowing.input_samples)
    outputs = np.log([step(scale * x) for scale in (1, 0.1, 10)])[:, 0]
    return _ready(partial(step, x), outputs, started)


def hour(name: str) -> Ready:
    """All of `Model.predict` on an hour in memory, with its checks of the signal."""
    subject = work.network(name)
    model, signal, started = subject.load(), work.hour(subject), time.perf_counter()
    predict = partial(model.predict, signal, channels=model.leads, rate_hz=model.rate_hz)
    return _ready(predict, np.log(predict().probabilities), started)


def dispatch(name: str) -> Ready:
    """The sum of one window from NumPy to NumPy, in each way that JAX can be called."""
    x, device = work.windows(work.network(name), 1), jax.devices()[0]
    pinned = jax.sharding.SingleDeviceSharding(device, memory_kind="pinned_host")
    total = jax.jit(jax.numpy.sum)
    calls = {
        "jit": partial(total, x),
        "compiled ahead": partial(total.lower(x).compile(), x),
        "device_put first": lambda: total(jax.device_put(x, device)),
    }
    if not rehearsing():
        calls["result in pinned memory"] = partial(jax.jit(jax.numpy.sum, out_shardings=pinned), x)
    return Ready(
        {form: _turn(lambda call=call: np.asarray(call())) for form, call in calls.items()}
    )


def _ready(call: Callable[[], object], outputs: np.ndarray, started: float) -> Ready:
    facts = {"compile_s": time.perf_counter() - started} | _peak()
    return Ready({"jaxsz": _turn(call)}, outputs, facts)


def _turn(call: Callable[[], object]) -> Callable[[float], Figures]:
    """Of a call that waits for its own result."""
    return partial(repeated, call, wait=lambda: None)


def _peak() -> Figures:
    """The most memory that this process has held on the card, which includes autotuning."""
    memory = jax.devices()[0].memory_stats()
    return {"peak_gb": memory["peak_bytes_in_use"] / 1e9} if memory else {}
