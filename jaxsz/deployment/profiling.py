"""The time that a model takes from samples on the host to probabilities on the host."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec, reset_period, windowing_of
from jaxsz.console import warn
from jaxsz.deployment.breakdown import Part, parts_of
from jaxsz.deployment.layer_scopes import FEATURES, LAYERS, last_stage, with_layer_names
from jaxsz.deployment.monitor import MODEL, Monitor, noise_uv
from jaxsz.deployment.operations import places_in, profile_calls
from jaxsz.deployment.pacing import Clock, back_to_back, cache_sweeper, paced
from jaxsz.errors import InputError
from jaxsz.inference.batching import Layout
from jaxsz.inference.card import ModelCard
from jaxsz.inference.classical import ClassicalFolds
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.model import Model, load_model
from jaxsz.inference.scorer import Scorer
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.registry import NETWORKS, registered
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.tasks import TASKS
from jaxsz.user_code import is_import_path

WAITING, CLASSIFIER = "waiting", "classifier"

_WARM_UP_CALLS = 3
_FEWEST_CALLS = 20
_TRACED_CALLS = 10
_MOST_DRIFT = 3
_FEWEST_PROFILED, _MOST_PROFILED = 3, 50


@dataclass(frozen=True)
class Conditions:
    """What is timed beside the model, and at what pace. `Monitor` explains the first two fields."""

    input_rate_hz: float | None = None
    alarm_rule: bool = False
    paced: bool = False
    """Whether windows arrive in real time and find cold caches."""
    deadline_ms: float | None = None
    """From a window's arrival to its answer. None: until the next batch arrives."""
    layer_depth: int | None = None
    clock: Clock = field(default_factory=Clock)


def models(
    config: str | None,
    overrides: Mapping[str, str],
    run: str | None,
    fold: int | None,
    precision: str,
    trust_code: bool = False,
) -> Iterator[Model]:
    """What to profile: a saved run, or a config's network, or with neither every network."""
    if run:
        yield load_model(run, fold, precision=precision, trust_code=trust_code)
        return
    for source in [config] if config else [entry.config for entry in NETWORKS.values()]:
        settings = load_config(source, overrides, demo=False)
        if settings.model.name in CLASSICAL:
            raise InputError(
                f"The time of {settings.model.name!r} depends on what it has learnt. "
                "Train it, and measure the run with --model."
            )
        published = registered(settings.model.name).classes
        classes = 2 if TASKS[settings.task].detects else published
        architecture = Architecture(network_spec(settings, classes))
        folds = NetworkFolds(architecture, [untrained_weights(architecture)], precision)
        yield Model(untrained_card(settings, architecture), folds)


def untrained_card(config: ConfigDict, architecture: Architecture) -> ModelCard:
    """The card of a config's network before training: numbered classes, and no folds."""
    return ModelCard(
        spec=architecture.spec,
        task=config.task,
        classes=tuple(map(str, range(architecture.spec.classes))),
        labels=config.data.labels,
        windowing=windowing_of(config, architecture),
        reset_windows=reset_period(config),
        rule=AlarmRule(),
        synthetic=True,
        corpus_kind="",
        split="",
        folds=(),
        any_leads=architecture.any_leads,
    )


def untrained_weights(architecture: Architecture) -> dict[str, np.ndarray]:
    """Random weights of realistic size, which take as long to run as trained ones.

    Drawing them compiles nothing, except for a user's model. That gets its initial weights, since
    only its own code knows what its variables may hold.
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
        is_matrix = len(shape) > 1 and not name.endswith("squeeze")  # That joins many matrices.
        inputs = np.prod(shape[-4:-1]) if is_matrix else 200
        return rng.standard_normal(shape, np.float32) / np.float32(inputs**0.5)

    shapes = architecture.shapes.items()
    return {name: np.asarray(draw(name, array.shape), np.float32) for name, array in shapes}


def profile(
    model: Model,
    *,
    batch_size: int = 1,
    seconds: float = 2,
    trace: Path | None = None,
    conditions: Conditions | None = None,
) -> dict[str, Any]:
    """Times calls for about `seconds`, passing the state from each to the next as a stream does.

    Returns:
        One row of `jaxsz latency --json`.
    """
    given = conditions or Conditions()
    card, folds, spec, grid = model.card, model.folds, model.card.spec, model.card.windowing
    if isinstance(folds, NetworkFolds):
        folds = NetworkFolds(with_layer_names(folds.architecture), folds.weights, folds.precision)
    windows = noise_uv(1, batch_size, len(spec.leads), grid.input_samples)
    restart = np.zeros((1, batch_size), bool)
    scorers: list[Scorer] = []

    def call() -> None:
        if not scorers:  # The first call's time includes the tracing.
            scorers.append(folds.scorer(Layout(1, batch_size), alone=True))
        scorers[0](windows, restart)

    with _names_in_cache_key():
        first_ms = back_to_back(call, 1, 0, given.clock).working_ms[0]
    monitor = None
    if given.input_rate_hz or given.alarm_rule:
        stages = given.input_rate_hz, given.alarm_rule
        monitor = Monitor(card, scorers[0], *stages, given.clock)
    step, period_s = monitor or call, batch_size * grid.step_s
    back_to_back(step, _WARM_UP_CALLS, 0, given.clock)
    cool = cache_sweeper() if given.paced else lambda: None
    if given.paced:
        times = paced(step, period_s, seconds, cool, given.clock)
    else:
        times = back_to_back(step, _FEWEST_CALLS, seconds, given.clock)
    if trace:
        with jax.profiler.trace(trace / f"{spec.name}-batch-{batch_size}"):
            back_to_back(step, _TRACED_CALLS, 0, given.clock)

    total_ms, working_ms = times.total_ms, float(np.median(times.working_ms))
    stages_ms = {WAITING: float(np.median(times.waiting_ms))} if given.paced else {}
    for stage, spent_s in (monitor.spent_s if monitor else {}).items():
        stages_ms[stage] = 1000 * float(np.median(spent_s[_WARM_UP_CALLS:][: len(total_ms)]))
    model_ms = stages_ms.setdefault(MODEL, working_ms)
    p50, p95, p99 = np.percentile(total_ms, [50, 95, 99]).tolist()
    deadline_ms = given.deadline_ms or 1000 * period_s
    row = {
        "name": spec.name,
        "batch_size": batch_size,
        "calls": len(total_ms),
        "p50_ms": p50,
        "p95_ms": p95,
        "p99_ms": p99,
        "max_ms": float(total_ms.max()),
        "shift_s": grid.step_s,
        "real_time_factor": working_ms / (1000 * period_s),
        "compile_s": max(0, first_ms - model_ms) / 1000,
        "input_rate_hz": given.input_rate_hz,
        "paced": given.paced,
        "deadline_ms": deadline_ms,
        "missed_deadlines": times.missed(deadline_ms),
        "times_ms": total_ms.tolist() if given.paced else None,
    }

    count = int(np.clip(1000 * seconds / 4 / max(model_ms, 1e-3), _FEWEST_PROFILED, _MOST_PROFILED))
    if isinstance(folds, NetworkFolds):
        with _names_in_cache_key():
            (scorer,) = scorers
            arguments = scorer.turns[0], *scorer.placed(windows, restart), scorer.carries[0]
            program = scorer.program.lower(*arguments).compile()  # type: ignore[attr-defined]
        row |= _size(folds, scorer, program, windows)
        parts = _profiled_parts(folds, program, call, count, cool, given.layer_depth)
        parts = parts or _features_and_rest(folds, len(scorer.turns), windows[0], count, model_ms)
    elif isinstance(folds, ClassicalFolds):
        row["parameters"], parts = None, _classical_parts(folds, windows[0], count, cool)
    else:
        row["parameters"], parts = None, [Part(MODEL, "", (), model_ms)]
    row |= _divided(stages_ms, parts)
    if not 1 / _MOST_DRIFT < row["profiled_ms"] / model_ms < _MOST_DRIFT:
        warn(
            f"The parts of {spec.name} took {row['profiled_ms']:.3g} ms, and the whole "
            f"{model_ms:.3g} ms. Their shares are doubtful: measure on an idle machine."
        )
    return row


@contextlib.contextmanager
def _names_in_cache_key() -> Iterator[None]:
    """Keys JAX's cache on scope names, so that it cannot return a program compiled without them."""
    setting = "jax_compilation_cache_include_metadata_in_key"
    before = jax.config.values[setting]
    jax.config.update(setting, True)
    try:
        yield
    finally:
        jax.config.update(setting, before)


def _divided(stages_ms: Mapping[str, float], parts: list[Part]) -> dict[str, Any]:
    """The stages, with the model's time divided in the proportions of its parts.

    The parts were timed in calls of their own, and the machine's speed may have drifted since.
    """
    measured_ms = sum(part.ms for part in parts)
    parts = [part._replace(ms=part.ms * stages_ms[MODEL] / measured_ms) for part in parts]
    stages: dict[str, float] = defaultdict(float)
    for name, ms in stages_ms.items():
        for part in parts if name == MODEL else [Part(name, "", (), ms)]:
            stages[part.stage] += part.ms
    total_ms, features_ms = sum(stages.values()), stages.get(FEATURES, 0.0)
    layered = {part.stage for part in parts if part.name}
    return {
        "features_ms": features_ms,
        "network_ms": max(0, stages_ms[MODEL] - features_ms),
        "model_ms": stages_ms[MODEL],
        "profiled_ms": measured_ms,
        "stages": [{"name": name, "ms": ms, "share": ms / total_ms} for name, ms in stages.items()],
        "layers": [
            part._asdict() | {"share": part.ms / total_ms}
            for part in parts
            if part.stage in layered
        ],
    }


def _size(folds: NetworkFolds, scorer: Scorer, program: Any, windows: np.ndarray) -> dict[str, Any]:
    held, memory = jax.tree.leaves(scorer.turns), program.memory_analysis()
    working = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
    return {
        "folds": len(folds.weights),
        "precision": folds.precision,
        "parameters": folds.architecture.parameter_count,
        "flops": folds.flops(scorer.layout) // scorer.layout.size,
        "memory_mb": (sum(array.nbytes for array in held) + working + windows.nbytes) / 1e6,
        "device": folds.devices()[0].device_kind,
    }


def _profiled_parts(
    folds: NetworkFolds,
    program: Any,
    call: Callable[[], object],
    count: int,
    cool: Callable[[], object],
    depth: int | None,
) -> list[Part]:
    """The time of each group of layers. Empty, with a warning, if the profiler cannot show them."""
    places = places_in(program.as_text(), last_stage(folds.architecture))
    try:
        parts = parts_of(profile_calls(call, count, cool), places, depth)
        reason = "JAX's profiler shows none of its operations"
    except RuntimeError as error:
        parts, reason = [], str(error).rstrip(".")
    if not parts:
        warn(f"The layers of {folds.architecture.spec.name} are not timed one by one: {reason}.")
    return parts


def _features_and_rest(
    folds: NetworkFolds, turns: int, windows: np.ndarray, count: int, model_ms: float
) -> list[Part]:
    """Two parts, without the profiler: the features timed as their own program, and the rest."""
    architecture, weights = folds.architecture, jax.device_put(folds.weights[0])

    @jax.jit
    def features(weights: Weights, windows: jax.Array) -> jax.Array:
        return architecture.bind(weights).features(windows, None)

    once_ms = _median_ms(lambda: features(weights, windows).block_until_ready(), count)
    ms = min(model_ms, turns * once_ms)
    return [Part(FEATURES, "", (), ms), Part(LAYERS, "", (), model_ms - ms)]


def _classical_parts(
    folds: ClassicalFolds, windows: np.ndarray, count: int, cool: Callable[[], object]
) -> list[Part]:
    rows = folds.features(windows)
    steps = {
        FEATURES: lambda: folds.features(windows),
        CLASSIFIER: lambda: folds.classify(rows),
    }
    return [Part(name, "", (), _median_ms(step, count, cool)) for name, step in steps.items()]


def _median_ms(
    call: Callable[[], object], count: int, before: Callable[[], object] = lambda: None
) -> float:
    call()
    times_ms = []
    for _ in range(count):
        before()
        times_ms.append(back_to_back(call, 1, 0, Clock()).working_ms[0])
    return float(np.median(times_ms))
