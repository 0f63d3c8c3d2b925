"""The folds of a saved network, compiled for the devices that score them."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.errors import InputError, unknown
from jaxsz.gpu_host import mention_idle_gpu
from jaxsz.inference.batching import Layout, equal_part
from jaxsz.inference.flops import count_flops, work_of
from jaxsz.inference.forward import classify, encode
from jaxsz.inference.hoisting import hoist
from jaxsz.inference.scorer import Program, Scorer
from jaxsz.kernels import hardware
from jaxsz.kernels.backend import Backend, Work, memory_bytes
from jaxsz.kernels.mesh import BY_BATCH, BY_FOLD, DATA, EVERYWHERE, Placement
from jaxsz.kernels.precision import PRECISIONS
from jaxsz.kernels.products import products_in
from jaxsz.kernels.windows import sliding_windows
from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.calibration import CALIBRATION, calibrate
from jaxsz.user_code import is_import_path

_SHARE = 32
_LONG_SHARE = 128
"""The windows in a CPU's call of a light model. With fewer, a causal model would spend its time
waking XLA's threads, and an LSTM would get only one sequence."""


class Forward(NamedTuple):
    """One device's part of a `Scorer`'s program, with the arguments that the scorer holds."""

    run: Program
    turns: list[Any]
    carry: Float[np.ndarray, "1 sequences *folds carry_size"]


class NetworkFolds:
    """The calibrated mean probabilities of a network's folds. Each layout compiles once.

    Folds are either stacked, so that one call scores all and they share their features, or take
    turns on one program. That compiles as fast for 100 folds as for one, and on a CPU runs faster
    than a stack of convolution kernels.

    Args:
        precision: That of the network's products, as in `products.products_in`. Features, sums
            and the carry stay in float32.
    """

    def __init__(
        self,
        architecture: Architecture,
        weights: Sequence[Mapping[str, np.ndarray]],
        precision: str = "float32",
    ) -> None:
        if precision not in PRECISIONS:
            raise unknown("precision", precision, PRECISIONS)
        for fold in weights:
            check_weights(architecture, fold)
        self.architecture, self.precision = architecture, precision
        self.weights = [dict(fold) for fold in weights]
        self.is_recurrent = bool(architecture.carry_size)
        self._compiled: dict[tuple[Any, ...], tuple[Forward, Placement]] = {}
        self._works: dict[str, Work] = {}

    def devices(self) -> tuple[jax.Device, ...]:
        """The one that `jax.default_device` names, or else those that answer sooner.

        These are the process's accelerators, unless the network is so light that the host's CPU
        has scored a window before an accelerator would have been called.
        """
        if isinstance(chosen := jax.default_device.value, jax.Device):
            return (chosen,)
        return tuple(jax.local_devices(backend=chosen)) if chosen else self._soonest

    def devices_and_share(self, batch_size: int | None) -> tuple[int, int]:
        """How many devices score a batch, and the most windows that each gets."""
        devices = self.devices()
        if batch_size:
            return len(devices), -(-int(batch_size) // len(devices))
        with self.targeting():
            usual = _LONG_SHARE if self.architecture.hop_samples or self._part() else _SHARE
            if self.architecture.scores_samples:  # One span keeps a CPU busy.
                usual = 1
            work = partial(self._work, len(self.weights) if self._is_stacked() else 1)
            memory = memory_bytes(devices[0])
            return len(devices), Backend.current().scored_at_once(work, memory, usual)

    def scorer(self, layout: Layout, alone: bool = False) -> Scorer:
        """A scorer from a fresh carry, on all of `devices`, or on the first `alone`."""
        devices = self.devices()[: 1 if alone else None]
        users = jax.default_matmul_precision.value if self.precision == "default" else None
        key = layout, devices, users, hardware.platform()
        if key not in self._compiled:
            with self.targeting():
                self._compiled[key] = self._compile(layout, Placement(layout.size, 1, 1, devices))
        (program, turns, carry), placement = self._compiled[key]
        return Scorer(program, turns, layout, carry, None if alone else placement)

    def slider(self, shift: int) -> Callable[[Float[np.ndarray, "leads n"]], Array] | None:
        """What cuts a batch of overlapping windows on `devices`. None if the host should."""
        samples = self.architecture.input_shape[1]
        with self.targeting():
            if shift >= samples or not Backend.current().cuts_windows:
                return None
        by_batch = Placement(1, 1, 1, self.devices()).by_batch
        cut = jax.jit(sliding_windows, static_argnums=(1, 2), out_shardings=by_batch)
        return lambda signal: cut(signal, samples, shift)

    def targeting(self) -> contextlib.AbstractContextManager[None]:
        """Makes code take its form for `devices`, if those are not JAX's default ones."""
        platform = self.devices()[0].platform
        is_default = platform == jax.default_backend()
        return contextlib.nullcontext() if is_default else hardware.targeting(platform)

    def forward(self, layout: Layout, devices: int = 1) -> Forward:
        """Traces what each of `devices` does with its share of a batch.

        The encoder and the head are traced apart, so that the work on the weights alone is found
        even if the encoder then runs in a loop over parts of the batch.
        """
        architecture, stacked, share = self.architecture, self._is_stacked(), layout.size // devices
        stacks = [jax.tree.map(lambda *x: np.stack(x), *self.weights)] if stacked else self.weights
        stacks, part = (
            jax.device_put(stacks, self.devices()[0]),
            equal_part(share, self._part() or share),
        )
        folds = [len(self.weights)] if stacked else []
        carry = np.zeros((1, layout.sequences, *folds, architecture.carry_size), np.float32)
        # In a chain, each device encodes its share and then runs the whole recurrence.
        is_chain = self._is_chain(layout, devices)
        windows, sequences = (layout.size, 1) if is_chain else (share, layout.sequences // devices)
        with products_in(self.precision):
            inputs = jax.ShapeDtypeStruct((part, *architecture.input_shape), np.float32)
            for_encoder, encoder = hoist(partial(_encode, architecture, stacked), stacks[0], inputs)
            encoders = [for_encoder(stack) for stack in stacks]
            one = encoder.eval_shape(encoders[0], inputs)
            for_head, head = hoist(
                partial(_probabilities, architecture, stacked),
                stacks[0],
                jax.ShapeDtypeStruct((windows, *one.shape[1:]), one.dtype),
                np.zeros(windows, bool),
                carry[0, :sequences],
            )

        def run(weights: Any, windows: Array, restart: Array, carry: Array) -> tuple[Array, Array]:
            if part < share:
                parts = windows.reshape(-1, *inputs.shape)
                encoded = jax.lax.collapse(jax.lax.map(partial(encoder, weights[0]), parts), 0, 2)
            else:
                encoded = encoder(weights[0], windows[0])
            if is_chain:
                encoded = jax.lax.all_gather(encoded, DATA, tiled=True)
            output, carry = head(weights[1], encoded, restart[0], carry[0])
            return output[None], carry[None]

        return Forward(run, list(zip(encoders, map(for_head, stacks), strict=True)), carry)

    def flops(self, layout: Layout) -> int:
        """The operations in the matrix products and convolutions of one batch, for all folds."""
        with self.targeting():
            run, turns, carry = self.forward(layout)
        windows = jax.ShapeDtypeStruct((1, layout.size, *self.architecture.input_shape), np.float32)
        return len(turns) * count_flops(
            run, turns[0], windows, np.ones((1, layout.size), bool), carry
        )

    def _compile(self, layout: Layout, placement: Placement) -> tuple[Forward, Placement]:
        backend, devices = Backend.current(), placement.columns
        run, turns, carry = self.forward(layout, devices)
        is_chain = self._is_chain(layout, devices)
        by_sequence = BY_FOLD if is_chain else BY_BATCH
        in_parts = 0 < self._part() < layout.size
        program = placement.compile(
            run,
            (EVERYWHERE, BY_BATCH, by_sequence, by_sequence),
            (by_sequence, by_sequence),
            compiler_options=backend.options_for_parts(self.precision)
            if in_parts
            else backend.options(),
        )
        placed: Any = placement.stack(carry) if is_chain else placement.shard(carry)
        return Forward(program, jax.device_put(turns, placement.everywhere), placed), placement

    def _is_chain(self, layout: Layout, devices: int) -> bool:
        return layout.sequences < devices

    def _is_stacked(self) -> bool:
        """A causal network's folds always are, since their features are most of their work."""
        most = Backend.current().most_stacked_in_scoring
        return bool(self.architecture.hop_samples) or 1 < len(self.weights) <= most

    def _part(self) -> int:
        """The windows to encode at once, or 0 for all. Loops slow some of a user's convolutions."""
        network = self.architecture
        if not self.is_recurrent or network.hop_samples or is_import_path(network.spec.name):
            return 0
        return Backend.current().encoded_at_once(self._work)

    def _work(self, folds: int = 1) -> Work:
        if (platform := hardware.platform()) not in self._works:
            self._works[platform] = work_of(self.architecture)
        return self._works[platform].times(folds)

    @cached_property
    def _soonest(self) -> tuple[jax.Device, ...]:
        mention_idle_gpu(jax.default_backend())
        has_host = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
        if has_host and jax.default_backend() != "cpu":
            with hardware.targeting("cpu"):
                on_host = self._work(1 if self._is_stacked() else len(self.weights))
            if Backend.current().host_is_sooner(on_host):
                return tuple(jax.local_devices(backend="cpu")[:1])
        return tuple(jax.local_devices())


def check_weights(architecture: Architecture, weights: Mapping[str, np.ndarray]) -> None:
    """Raises unless these saved weights are finite, and have the network's names and shapes."""
    name = architecture.spec.name
    saved = {key: array.shape for key, array in weights.items() if key != CALIBRATION}
    built = {key: array.shape for key, array in architecture.shapes.items()}
    other = [key for key in sorted(saved.keys() | built.keys()) if saved.get(key) != built.get(key)]
    if other and is_import_path(name):
        raise InputError(
            f"{name} has changed since it was trained: {other[0]} is "
            f"{built.get(other[0], 'absent')} in the code and {saved.get(other[0], 'absent')} in "
            "the saved model. Restore the code, or train again."
        )
    if other:
        raise InputError(
            f"The saved weights do not fit model {name!r}. Restore the model folder from a copy."
        )
    if broken := [key for key, array in weights.items() if np.isnan(array).any()]:
        raise InputError(
            f"The saved weights of model {name!r} hold NaN, in {broken[0]}, so it can score "
            "nothing. Restore the model folder from a copy, or train again."
        )


def _encode(
    architecture: Architecture,
    stacked: bool,
    weights: Weights,
    windows: Float[Array, "batch leads samples"],
) -> Float[Array, "batch ..."]:
    """Under `vmap`, features that depend on no weight are computed once for all the folds."""

    def of_fold(weights: Weights) -> Array:
        return encode(architecture.bind(weights), windows)

    return jax.vmap(of_fold, out_axes=1)(weights) if stacked else of_fold(weights)


def _probabilities(
    architecture: Architecture,
    stacked: bool,
    weights: Weights,
    encoded: Float[Array, "batch ..."],
    restart: Bool[Array, "batch"],
    carry: Float[Array, "sequences *folds carry_size"],
) -> tuple[Float[Array, "batch outputs"], Float[Array, "sequences *folds carry_size"]]:
    def of_fold(weights: Weights, encoded: Array, carry: Array) -> tuple[Array, Array]:
        output, carry = classify(architecture.bind(weights), encoded, restart, carry)
        if CALIBRATION in weights:
            output = calibrate(output, weights[CALIBRATION])
        return jnp.exp(output), carry

    if not stacked:
        return of_fold(weights, encoded, carry)
    outputs, carry = jax.vmap(of_fold, (0, 1, 1), (0, 1))(weights, encoded, carry)
    return outputs.mean(0), carry
