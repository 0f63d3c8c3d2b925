"""Running the trainer's own programs on this machine's devices and on its CPU, to compare them."""

import copy
import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from jaxsz.configuration.specs import network_spec
from jaxsz.errors import InputError
from jaxsz.gpu_host import mention_idle_gpu
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.mesh import stack_size
from jaxsz.training.feed import Feed
from jaxsz.training.fits import Fit
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import Stage, build_stages
from jaxsz.training.step import Program
from jaxsz.training.trainer import folds_at_once
from jaxsz.training.update import TrainState
from jaxsz.training.validation import Validation

OUTPUT_TOLERANCE = 1e-3
"""The largest absolute error allowed in a log-probability."""
GRADIENT_TOLERANCE = 3e-2
"""The largest relative error in any array's gradient. It is loose, as rounding can flip a ReLU."""

# Seven windows divide among no usual number of devices, so the masking of padding is tested too.
_COMPARED_BATCH, _COMPARED_FOLDS = 7, 2
# A bias before a batch norm has no gradient but rounding, so each norm counts as at least this
# share of the whole gradient's.
_LEAST_NORM = 1e-3


class Answer(NamedTuple):
    """A network's gradients on one training batch, and its outputs on some training windows."""

    gradients: dict[str, np.ndarray]
    log_probabilities: Float[np.ndarray, "windows outputs"]


def describe_devices() -> dict[str, Any]:
    """The hardware that JAX has found."""
    first = jax.devices()[0]
    mention_idle_gpu(first.platform)
    return {
        "jax": jax.__version__,
        "platform": first.platform,
        "device_kind": first.device_kind,
        "devices": jax.device_count(),
    }


def last_stage(config: ConfigDict, classes: int = 0) -> tuple[Stage, list[Fit]]:
    """A config's last stage, and the first stack of folds that it trains, with their data.

    The network has an output for each of the corpus's classes, or `classes` if that is more.
    """
    if (network := check_model(config)) is None:
        raise InputError(f"{config.model.name!r} is no neural network, and only runs on the CPU.")
    index = build_index(config, open_data(config), network)
    spec = network_spec(config, max(classes, len(index.classes)), len(index.types))
    folds = folds_of(config, index)
    stacked = folds[: stack_size(len(folds), folds_at_once(config, spec))]
    fits = [Fit.of(index, fold, config, None) for fold in stacked]
    return build_stages(config, spec, index, folds)[-1], fits


def check_config_on_devices(config: ConfigDict, seconds: float) -> dict[str, Any]:
    """Compares and times the network of a config's last stage, with its data and augmentation."""
    stage, fits = last_stage(config)
    output_error, gradient_error = compare_with_cpu(stage, fits)
    on_all = on_one = Pace(stage, fits).measure(seconds)
    if jax.device_count() > 1:
        on_one = Pace(stage, fits, jax.devices()[:1]).measure(seconds)
    return {
        "model": stage.program.architecture.spec.name,
        "parameters": stage.program.architecture.parameter_count,
        "passed": output_error <= OUTPUT_TOLERANCE and gradient_error <= GRADIENT_TOLERANCE,
        "output_error": output_error,
        "gradient_error": gradient_error,
        "folds_at_once": len(fits),
        "batch_size": config.train.batch_size,
        "precision": config.train.precision,
        "synthetic": not config.data.root,
        "one_device": on_one,
        "all_devices": on_all,
    }


def compare_with_cpu(stage: Stage, fits: Sequence[Fit]) -> tuple[float, float]:
    """The largest errors of outputs and of gradients on all devices against the CPU, in float32.

    An error is NaN if a result is. Without an accelerator, the CPU runs the GPU's form of the
    programs as well, and the two forms are compared.
    """
    config = copy.deepcopy(fits[0].config)
    config.train.batch_size, config.train.precision = _COMPARED_BATCH, "float32"
    config.optimizer.clip_norm = config.optimizer.l2 = config.optimizer.learning_rate = 0.0
    config.optimizer.name = "adam"
    stage = dataclasses.replace(stage, plan=dataclasses.replace(stage.plan, schedule="constant"))
    fits = [dataclasses.replace(fit, config=config) for fit in fits[:_COMPARED_FOLDS]]
    try:
        cpu = jax.devices("cpu")[:1]
    except RuntimeError:
        raise InputError(
            "JAX may not use the CPU, so there is nothing to compare with. Add cpu to the end of "
            "JAX_PLATFORMS, or unset it."
        ) from None
    with targeting("cpu"):
        reference = _remade(stage, fits, cpu)
        state = reference.program.state_to_host(_first_state(reference, fits), len(fits))
        expected = _answer(reference, fits, state)
    with targeting("cuda" if jax.default_backend() == "cpu" else jax.default_backend()):
        found = _answer(_remade(stage, fits, None), fits, state)

    norms = np.array(
        [
            (np.linalg.norm(found.gradients[name] - gradient), np.linalg.norm(gradient))
            for name, gradient in expected.gradients.items()
        ]
    )
    errors = norms[:, 0] / norms[:, 1].clip(_LEAST_NORM * np.linalg.norm(norms[:, 1]))
    output_errors = np.abs(found.log_probabilities - expected.log_probabilities)
    return float(output_errors.max()), float(errors.max())


class Pace:
    """Trains a stage without end or validation, with data loaded as in training, to time it."""

    def __init__(
        self, stage: Stage, fits: Sequence[Fit], devices: Sequence[jax.Device] | None = None
    ) -> None:
        plan = dataclasses.replace(
            stage.plan, steps=10**9, validate_every=10**9, schedule="constant"
        )
        self._stage = dataclasses.replace(_remade(stage, fits, devices), plan=plan)
        self._feed, self._state = Feed(fits, self._stage.program), _first_state(self._stage, fits)

    def measure(self, seconds: float) -> dict[str, Any]:
        """The updates a second, and the share of that time spent waiting for data.

        The first call of the program is not timed, as it may compile.
        """
        program, feed = self._stage.program, self._feed
        with feed.training_calls(self._stage, 0, None) as calls:
            self._state, losses = jax.block_until_ready(program.updates(self._state, *next(calls)))
            started, feed.waited_s, updates = time.perf_counter(), 0.0, 0
            while not updates or time.perf_counter() - started < seconds:
                call, earlier = next(calls), losses
                self._state, losses = program.updates(self._state, *call)
                earlier.block_until_ready()
                updates += call.updates
            losses.block_until_ready()
            elapsed = time.perf_counter() - started
        return {
            "mesh": dict(program.placement.mesh.shape),
            "updates_per_s": updates / elapsed,
            "data_wait_share": feed.waited_s / elapsed,
        }


def _remade(stage: Stage, fits: Sequence[Fit], devices: Sequence[jax.Device] | None) -> Stage:
    """The stage on `devices` with the fits' config, without a teacher or frozen weights."""
    architecture, config = stage.program.architecture, fits[0].config
    program = Program(architecture, config, folds=len(fits), devices=devices)
    return dataclasses.replace(stage, program=program, teacher=None)


def _first_state(stage: Stage, fits: Sequence[Fit]) -> TrainState:
    keys = stage.program.placement.stack(np.stack([fit.key("check") for fit in fits]))
    return stage.program.start(keys, {})[0]


def _answer(stage: Stage, fits: Sequence[Fit], state: TrainState) -> Answer:
    """The gradients and outputs of one update at a learning rate of 0.

    The gradients are read from Adam's first moment, which holds them times a constant.
    """
    program, feed = stage.program, Feed(fits, stage.program)
    with feed.training_calls(stage, 0, None) as calls:
        chunk, controls, span = next(calls)
    span[1] = 1
    state, _ = program.updates(program.state_to_devices(state), chunk, controls, span)
    rows = [fit.fold.train[: 3 * _COMPARED_BATCH] for fit in fits]
    adam = program.placement.to_host(state.adam, len(fits))
    return Answer(adam.mu, np.concatenate(Validation(fits, program).predict(state.weights, rows)))
