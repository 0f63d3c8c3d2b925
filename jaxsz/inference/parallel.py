"""A saved network on all local devices, for scoring recordings and corpora.

What tracing needs, Flax above all, is imported on use: a repeated command traces nothing.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxsz.inference.batching import Layout, equal_part
from jaxsz.inference.kept_programs import network_program
from jaxsz.inference.trace_cache import kept
from jaxsz.kernels.hardware import options_for_batches, tuned_for_cpu
from jaxsz.user_code import is_import_path

if TYPE_CHECKING:
    from jaxsz.models.architecture import Architecture, Weights

BATCHES_AHEAD = 3
"""How many batches a caller leaves with the devices before it waits for the oldest."""

_SHARE = 32
_LONG_SHARE = 128
"""The windows in a call of a light model on CPU. With fewer, a causal model would spend its time
waking XLA's threads, and an LSTM would get only one sequence."""
_LIGHT_FLOPS = _SHARE * 2**28
_CACHED_BYTES = 2**23
"""The size of an encoder's largest array at which it stays in a CPU's last cache."""
_FLOPS_IN_CALL = 2**37
"""Some milliseconds of an accelerator's time, which is long beside the time to launch a call."""
_INPUT_BYTES = 2**24
_ARRAYS_IN_MEMORY = 16
_ASSUMED_MEMORY_BYTES = 2**33

_SPLIT, _WHOLE = PartitionSpec("devices"), PartitionSpec()


def scoring_devices() -> tuple[jax.Device, ...]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))


def suitable_share(architecture: Architecture, samples: int, device: jax.Device) -> int:
    """The windows of `samples` that one device should get in a call. Nothing is compiled for it.

    An accelerator gets a power of two: enough to keep it busy, within bounds on the input's bytes
    and on the share of its memory that the network's largest array takes.
    """
    if tuned_for_cpu():
        if architecture.scores_samples:  # One span keeps a CPU busy, and a short file has no more.
            return 1
        return _LONG_SHARE if architecture.hop_samples or _cached_windows(architecture) else _SHARE

    flops, largest_bytes = _size(architecture)
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY_BYTES)
    busy = _SHARE * max(1, _FLOPS_IN_CALL / max(1, flops))
    fitting = _SHARE * memory / _ARRAYS_IN_MEMORY / largest_bytes
    sent = _INPUT_BYTES / (4 * len(architecture.spec.leads) * samples)
    return 2 ** int(math.log2(max(1, min(busy, fitting, sent))))


def _size(architecture: Architecture) -> tuple[int, int]:
    """The operations for `_SHARE` windows, and the bytes of their largest array."""

    def forward(weights: Weights, windows: Array) -> Array:
        return architecture.bind(weights)(windows)[0]

    def measure() -> bytes:
        from jaxsz.inference.flops import count_flops, largest_array_bytes

        trial = forward, architecture.shapes, _floats(_SHARE, *architecture.input_shape)
        return json.dumps([count_flops(*trial), largest_array_bytes(*trial)]).encode()

    return json.loads(kept(("size", architecture.spec), measure))


def _cached_windows(architecture: Architecture) -> int:
    """How many windows a light recurrent network should encode at once on a CPU. 0 for any other.

    Its LSTM needs several sequences to share the reading of its weights, which is more windows
    than stay in the cache. A user's network is left whole, as loops slow some convolutions.
    """
    is_recurrent = architecture.carry_size and not architecture.hop_samples
    if not (tuned_for_cpu() and is_recurrent) or is_import_path(architecture.spec.name):
        return 0
    flops, largest_bytes = _size(architecture)
    return max(1, _SHARE * _CACHED_BYTES // largest_bytes) if flops < _LIGHT_FLOPS else 0


def _in_parts(
    encoder: Callable[..., Array], part: int, weights: Any, windows: Array, hops: Array
) -> Array:
    parts = windows.reshape(-1, part, *windows.shape[1:])
    encoded = jax.lax.map(lambda windows: encoder(weights, windows, hops), parts)
    return encoded.reshape(len(windows), *encoded.shape[2:])


class State(NamedTuple):
    """The state that one batch passes to the next."""

    hops: Float[np.ndarray, "earlier leads samples"]
    """The hops before the batch that its first windows include. Empty for whole windows."""
    carries: list[Float[Array, "sequences folds carry_size"]]
    """One for each set of weights in `turns`."""


class ParallelPredictor:
    """The mean probabilities of a network's folds, for batches of one layout.

    A call returns at once, and `np.asarray` of its output waits for it. Each device gets an equal
    part of the windows under `shard_map`: XLA's own partitioner would repeat FFTs on all of them.

    Args:
        turns: The weights that take turns on the program: each fold's, or for a causal network
            one stack of all.
        samples: The length of each window, or of each hop if a causal network is passed only
            those. Hops must follow one another through the whole batch.
    """

    def __init__(
        self,
        architecture: Architecture,
        turns: Sequence[Weights],
        precision: str,
        devices: Sequence[jax.Device],
        layout: Layout,
        samples: int,
    ) -> None:
        self.layout, self._devices = layout, len(devices)
        spec, mesh = architecture.spec, Mesh(np.array(devices), ("devices",))
        earlier = spec.window_samples // samples - 1 if samples == architecture.hop_samples else 0
        folds = len(next(iter(turns[0].values()))) if architecture.hop_samples else 1
        self._hops = np.zeros((earlier, len(spec.leads), samples), np.float32)
        self._carry = np.zeros((layout.sequences, folds, architecture.carry_size), np.float32)

        def hoisted(function: Callable[..., Any], *inputs: Any) -> Any:
            return network_program(function, architecture, precision, turns[0], *inputs)

        share, cached = layout.size // len(devices), _cached_windows(architecture)
        part = equal_part(share, cached or share)
        inputs = _floats(part, len(spec.leads), samples), self._hops
        prepare_encoder, encoder = hoisted(_encode, *inputs)
        of_encoder = [prepare_encoder(weights) for weights in turns]
        encoded = encoder.eval_shape(of_encoder[0], *inputs)
        if part < share:
            encoder = partial(_in_parts, encoder, part)
        by_sequence = _SPLIT if layout.sequences > 1 else _WHOLE
        sequences = max(1, layout.sequences // len(devices))
        prepare_classifier, classifier = hoisted(
            _classify,
            jax.ShapeDtypeStruct((sequences * layout.steps, *encoded.shape[1:]), encoded.dtype),
            np.zeros((sequences, layout.steps), bool),
            self._carry[:sequences],
        )
        on_each = partial(jax.shard_map, mesh=mesh, check_vma=False)
        encoder = on_each(encoder, in_specs=(_WHOLE, _SPLIT, _SPLIT), out_specs=_SPLIT)
        classifier = on_each(
            classifier, in_specs=(_WHOLE, *[by_sequence] * 3), out_specs=by_sequence
        )

        def run(weights: Any, windows: Array, hops: Array, restart: Array, carry: Array) -> Any:
            return classifier(weights[1], encoder(weights[0], windows, hops), restart, carry)

        self._by_window, self._by_sequence = (
            NamedSharding(mesh, _SPLIT),
            NamedSharding(mesh, by_sequence),
        )
        options = options_for_batches(precision) if cached else None
        self._run = jax.jit(run, out_shardings=self._by_sequence, compiler_options=options)
        self._turns = jax.device_put(
            list(zip(of_encoder, map(prepare_classifier, turns), strict=True)),
            NamedSharding(mesh, _WHOLE),
        )

    def initial_state(self) -> State:
        return State(
            self._hops, [jax.device_put(self._carry, self._by_sequence)] * len(self._turns)
        )

    def __call__(
        self,
        windows: Float[np.ndarray, "batch leads samples"],
        restart: Bool[np.ndarray, "batch"],
        state: State,
    ) -> tuple[Float[Array, "batch outputs"], State]:
        """The batch holds one sequence after another. Leave `windows` unchanged afterwards."""
        inputs, hops = self._place(windows, restart, state.hops)
        (first, *others), carries = zip(
            *(
                self._run(weights, *inputs, carry)
                for weights, carry in zip(self._turns, state.carries, strict=True)
            ),
            strict=True,
        )
        output = sum(others, first) / len(carries) if others else first
        output.copy_to_host_async()
        return output, State(hops, list(carries))

    def lower(self) -> jax.stages.Lowered:
        """The program that each device runs for one set of weights."""
        windows = np.zeros((self.layout.size, *self._hops.shape[1:]), np.float32)
        inputs, _ = self._place(windows, np.ones(len(windows), bool), self._hops)
        return self._run.lower(self._turns[0], *inputs, self.initial_state().carries[0])

    def _place(
        self, windows: np.ndarray, restart: np.ndarray, hops: np.ndarray
    ) -> tuple[tuple[Array, Array, Array], np.ndarray]:
        """Each device's windows, the hops before them and its restarts; and the latest hops."""
        *before, latest = (
            np.concatenate([hops[at:], windows[max(0, at - len(hops)) : at]])
            for at in range(0, len(windows) + 1, len(windows) // self._devices)
        )
        inputs = windows, np.concatenate(before), restart.reshape(self.layout)
        return jax.device_put(inputs, (self._by_window, self._by_window, self._by_sequence)), latest


def _encode(
    architecture: Architecture,
    weights: Weights,
    windows: Float[Array, "batch leads samples"],
    earlier: Float[Array, "earlier leads samples"],
) -> Float[Array, "batch ..."]:
    """Encodes one device's windows. For a causal network, the result's second axis is the folds."""
    from jaxsz.inference.forward import encode, features_of
    from jaxsz.kernels.products import products_in

    if not architecture.hop_samples:
        return encode(architecture.bind(weights), windows)
    network = architecture.bind({name: stack[0] for name, stack in weights.items()})
    if len(earlier):
        # Each device recomputes the few hops before its windows, so that it need not wait for the
        # previous device's memory.
        with products_in("float32"):
            hops, memory = jnp.concatenate([earlier, windows]), jnp.zeros(architecture.memory_size)
            features = network.advance(hops, memory)[0][len(earlier) :]
    else:
        features = features_of(network, windows)
    return jax.vmap(lambda one: architecture.bind(one).encode(features, None), out_axes=1)(weights)


def _classify(
    architecture: Architecture,
    weights: Weights,
    encoded: Float[Array, "batch ..."],
    restart: Bool[Array, "sequences steps"],
    carry: Float[Array, "sequences folds carry_size"],
) -> tuple[Float[Array, "batch outputs"], Float[Array, "sequences folds carry_size"]]:
    from jaxsz.inference.forward import from_encoded, side_by_side

    def in_order(encoded: Array, restart: Array, carry: Array) -> tuple[Array, Array]:
        if not architecture.hop_samples:
            return from_encoded(architecture, weights, encoded, restart, carry)
        for_folds = jax.vmap(partial(from_encoded, architecture), (0, 1, None, 0))
        outputs, carry = for_folds(weights, encoded, restart, carry[:, None])
        return outputs.mean(0), carry[:, 0]

    return side_by_side(in_order, encoded, restart.ravel(), carry)


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)
