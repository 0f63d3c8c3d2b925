"""The time that a model takes from samples on the host to probabilities on the host."""

import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec, windowing_of
from jaxsz.data.windows import Windowing
from jaxsz.errors import InputError
from jaxsz.inference.model import load_model
from jaxsz.inference.predictor import NetworkPredictor, Predictor
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.classical.features import feature_rows
from jaxsz.models.network import NetworkSpec
from jaxsz.models.registry import NETWORKS, registered
from jaxsz.user_code import is_import_path

_WARM_UP_CALLS = 3
_FEWEST_CALLS = 20
_TRACED_CALLS = 10
_AMPLITUDE_UV = 30


def subjects(
    config: str | None,
    overrides: Mapping[str, str],
    run: str | None,
    fold: int | None,
    precision: str,
    trust_code: bool = False,
) -> Iterator[tuple[Predictor, NetworkSpec, Windowing]]:
    """What to profile: a saved run, or a config's network, or with neither every network."""
    if run:
        model = load_model(run, fold, precision=precision, trust_code=trust_code)
        yield model.predictor, model.card.spec, model.card.windowing
        return
    for source in [config] if config else [entry.config for entry in NETWORKS.values()]:
        settings = load_config(source, overrides, demo=False)
        if settings.model.name in CLASSICAL:
            raise InputError(
                f"The time of {settings.model.name!r} depends on what it has learnt. "
                "Train it, and measure the run with --model."
            )
        published = registered(settings.model.name).classes
        spec = network_spec(settings, 2 if settings.task == "detection" else published)
        architecture = Architecture(spec)
        predictor = NetworkPredictor(architecture, [untrained_weights(architecture)], precision)
        yield predictor, spec, windowing_of(settings, architecture)


def untrained_weights(architecture: Architecture) -> dict[str, np.ndarray]:
    """Random weights of a trained size. They take as long as trained ones, and need no compile.

    The user's model gets its initial ones, as only it knows what its variables may hold.
    """
    if is_import_path(architecture.spec.name):
        return jax.device_get(jax.jit(architecture.initialise)(jax.random.key(0)))
    rng = np.random.default_rng(0)

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        if name.endswith(("variance", "var", "scale")):
            return rng.uniform(0.5, 1.5, shape)
        if name.endswith(("moments", "affine")):  # SeizureNet keeps batch norms' values in pairs.
            centres = np.array([[0], [1]] if name.endswith("moments") else [[1], [0]])
            return centres + rng.uniform(-0.2, 0.2, shape)
        is_matrix = len(shape) > 1 and not name.endswith("squeeze")  # That is many, end to end.
        inputs = np.prod(shape[-4:-1]) if is_matrix else 200
        return rng.standard_normal(shape, np.float32) / np.float32(inputs**0.5)

    shapes = architecture.shapes.items()
    return {name: np.asarray(draw(name, array.shape), np.float32) for name, array in shapes}


def profile(
    predictor: Predictor,
    spec: NetworkSpec,
    grid: Windowing,
    *,
    batch_size: int = 1,
    seconds: float = 2,
    trace: Path | None = None,
) -> dict[str, Any]:
    """Times calls for about `seconds`, passing the state from each to the next as a stream does."""
    shape = (batch_size, len(spec.leads), grid.step_samples)
    windows = _AMPLITUDE_UV * np.random.default_rng(0).standard_normal(shape, np.float32)
    restart, state = np.zeros(batch_size, bool), predictor.initial_state()

    def call() -> None:
        nonlocal state
        _, state = predictor(windows, restart, state)

    first_ms = _times_ms(call, 1, 0, warm_up=0)[0]
    times_ms = _times_ms(call, _FEWEST_CALLS, seconds)
    p50, p95, p99 = np.percentile(times_ms, [50, 95, 99]).tolist()
    if trace:
        with jax.profiler.trace(trace / f"{spec.name}-batch-{batch_size}"):
            _times_ms(call, _TRACED_CALLS, 0, warm_up=0)
    row = {
        "name": spec.name,
        "batch_size": batch_size,
        "calls": len(times_ms),
        "p50_ms": p50,
        "p95_ms": p95,
        "p99_ms": p99,
        "max_ms": float(times_ms.max()),
        "shift_s": grid.step_s,
        "real_time_factor": p50 / batch_size / (1000 * grid.step_s),
        "compile_s": max(0, first_ms - p50) / 1000,
    }
    if isinstance(predictor, NetworkPredictor):
        row |= _inside(predictor, windows, restart, seconds / 4)
    else:
        features_ms = np.median(_times_ms(lambda: feature_rows(spec, windows), 5, seconds / 4))
        row |= {"features_ms": float(features_ms), "parameters": None}
    return row | {"network_ms": max(0, p50 - row["features_ms"])}


def _inside(
    predictor: NetworkPredictor, windows: np.ndarray, restart: np.ndarray, seconds: float
) -> dict[str, Any]:
    """The size of a network, and the time of its features as a program of their own."""
    architecture, folds = predictor.architecture, len(predictor.folds)
    weights, (run, prepared) = predictor.folds[0], predictor.program(windows.shape)

    @jax.jit
    def features(weights: Weights, windows: jax.Array) -> jax.Array:
        network = architecture.bind(weights)
        if architecture.hop_samples:
            return network.advance(windows, jnp.zeros(architecture.memory_size))[0]
        return network.features(windows, None)

    times_ms = _times_ms(lambda: features(weights, windows).block_until_ready(), 5, seconds)
    carry = predictor.initial_state()[0]
    memory = run.lower(prepared[0], windows, restart, carry).compile().memory_analysis()
    held = {id(array): array.nbytes for array in (*weights.values(), *prepared[0])}
    working = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
    return {
        "features_ms": len(prepared) * float(np.median(times_ms)),
        "folds": folds,
        "precision": predictor.precision,
        "parameters": architecture.parameter_count,
        "flops": predictor.flops(windows.shape) // len(windows),
        "memory_mb": (len(prepared) * sum(held.values()) + working + windows.nbytes) / 1e6,
        "device": jax.devices()[0].device_kind,
    }


def _times_ms(
    call: Callable[[], object], fewest: int, seconds: float, warm_up: int = _WARM_UP_CALLS
) -> Float[np.ndarray, "calls"]:
    for _ in range(warm_up):
        call()
    times_s: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times_s) < fewest or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        times_s.append(time.perf_counter() - start)
    return 1000 * np.array(times_s)
