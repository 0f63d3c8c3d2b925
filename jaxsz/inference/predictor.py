"""Running the folds of a saved network on raw windows.

What tracing needs, Flax above all, is imported on use: a repeated command traces nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.errors import InputError, unknown
from jaxsz.inference.batching import Layout
from jaxsz.inference.parallel import ParallelPredictor, scoring_devices, suitable_share
from jaxsz.kernels.huge_pages import in_huge_pages
from jaxsz.kernels.precision import PRECISIONS
from jaxsz.models.calibration import CALIBRATION

if TYPE_CHECKING:
    from jaxsz.models.architecture import Architecture, Weights


class Predictor(Protocol):
    """Consecutive windows to probabilities, given the state that the windows before them left.

    The probabilities may still be on their way from a device. `np.asarray` waits for them.
    """

    def initial_state(self) -> Any: ...

    def __call__(
        self,
        windows: Float[np.ndarray, "batch leads samples"],
        restart: Bool[np.ndarray, "batch"],
        state: Any,
    ) -> tuple[Float[np.ndarray | Array, "batch classes"], Any]: ...


class PreparedFolds(NamedTuple):
    """A jitted `run(fold, windows, restart, carry)`, and each fold's weights as it takes them."""

    run: Any
    folds: list[list[Array]]


class NetworkPredictor:
    """The mean probabilities of a network's folds, on one device. Each batch size compiles once.

    The folds take turns on one program: it compiles as fast for 100 folds as for one, and on CPU
    it runs faster than a stack of convolution kernels would.

    `precision` is that of the network's products, as in `products.products_in`. Features, sums and
    the state stay in float32.
    """

    def __init__(
        self,
        architecture: Architecture,
        folds: Sequence[Mapping[str, np.ndarray]],
        precision: str = "float32",
    ) -> None:
        if precision not in PRECISIONS:
            raise unknown("precision", precision, PRECISIONS)
        for weights in folds:
            shapes = {name: array.shape for name, array in weights.items() if name != CALIBRATION}
            if shapes != {name: array.shape for name, array in architecture.shapes.items()}:
                raise InputError(
                    f"The saved weights do not fit model {architecture.spec.name!r}. "
                    "Restore the model folder from a copy."
                )
        self.architecture, self.precision = architecture, precision
        self.folds: list[Weights] = jax.device_put([dict(weights) for weights in folds])
        self._turns, self.state_size = self.folds, architecture.carry_size
        if architecture.hop_samples:  # The folds share their costly features, so stack them.
            self._turns = [jax.device_put(jax.tree.map(lambda *each: np.stack(each), *self.folds))]
            self.state_size = architecture.memory_size + len(folds) * architecture.carry_size
        self._programs: dict[tuple[Any, ...], PreparedFolds] = {}
        self._parallel: dict[tuple[Any, ...], ParallelPredictor] = {}
        self._shares: dict[tuple[Any, ...], int] = {}

    def initial_state(self) -> list[Float[Array, "1 carry_size"]]:
        zeros = jax.device_put(np.zeros((1, self.state_size), np.float32))
        return [zeros] * len(self._turns)

    def __call__(
        self,
        windows: Float[np.ndarray, "batch leads samples"],
        restart: Bool[np.ndarray, "batch"],
        state: list[Float[Array, "1 carry_size"]],
    ) -> tuple[Float[np.ndarray, "batch classes"], list[Float[Array, "1 carry_size"]]]:
        run, folds = self.program(windows.shape)
        outputs = [
            run(prepared, windows, restart, carry)
            for prepared, carry in zip(folds, state, strict=True)
        ]
        first, *others = (np.asarray(output) for output, _ in outputs)
        return sum(others, first) / len(outputs), [carry for _, carry in outputs]

    def program(self, shape: tuple[int, ...]) -> PreparedFolds:
        """The program and the prepared weights for windows of this shape. The result is cached."""
        key = shape, self._users_precision()
        if key not in self._programs:
            run, folds = self.new_program(shape)
            for number, weights in enumerate(self._turns):
                folds[number] = in_huge_pages(folds[number], but=weights.values())
            self._programs[key] = PreparedFolds(run, folds)
        return self._programs[key]

    def new_program(self, shape: tuple[int, ...]) -> PreparedFolds:
        """Like `program`, but traced afresh for the platform that `hardware.targeting` names."""
        from jaxsz.inference.hoisting import hoist

        prepare, run = hoist(self._step, self._turns[0], *self._outline(shape))
        return PreparedFolds(run, [prepare(weights) for weights in self._turns])

    def share(self, samples: int) -> int:
        """How many windows of `samples` each device should get in a call of `on_all_devices`."""
        key = samples, scoring_devices()[0]
        if key not in self._shares:
            self._shares[key] = suitable_share(self.architecture, *key)
        return self._shares[key]

    def on_all_devices(self, layout: Layout, samples: int) -> ParallelPredictor:
        """The same predictor for batches of one layout, which does not wait for their results."""
        devices = scoring_devices()
        key = devices, layout, samples, self._users_precision()
        if key not in self._parallel:
            self._parallel[key] = ParallelPredictor(
                self.architecture, self._turns, self.precision, devices, layout, samples
            )
        return self._parallel[key]

    def flops(self, shape: tuple[int, ...]) -> int:
        """The operations in one call's matrix products and convolutions."""
        from jaxsz.inference.flops import count_flops

        run, folds = self.program(shape)
        return len(folds) * count_flops(run, folds[0], *self._outline(shape))

    def _users_precision(self) -> str | None:
        return jax.default_matmul_precision.value if self.precision == "default" else None

    def _step(self, weights: Weights, *inputs: Array) -> tuple[Array, Array]:
        from jaxsz.inference.forward import mean_probabilities, probabilities
        from jaxsz.kernels.products import products_in

        forward = mean_probabilities if self.architecture.hop_samples else probabilities
        with products_in(self.precision):
            return forward(self.architecture, weights, *inputs)

    def _outline(self, shape: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct(shape, np.float32),
            jax.ShapeDtypeStruct(shape[:1], bool),
            jax.ShapeDtypeStruct((1, self.state_size), np.float32),
        ]
