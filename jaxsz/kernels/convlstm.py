"""The recurrence of a convolutional LSTM, and its five-tap convolutions.

XLA:CPU falls back to a kernel some 30 times slower for the gradient of a convolution in a loop,
and treats a stack of kernels as a grouped convolution. Matrix products suffer from neither.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products, recurrence
from jaxsz.kernels.hardware import unfused, with_forms
from jaxsz.kernels.winograd import powers, transform

Columns = Float[Array, "length batch channels"]
Frames = Float[Array, "time length batch channels"]
Taps = Float[Array, "5 inputs outputs"]
State = tuple[Columns, Columns]
"""An LSTM's output and its cell memory."""
Cell = Callable[[Float[Array, "length batch 4*filters"], Columns], State]
"""Computes the next state from the gates' inputs and the cell memory."""

_TAPS = 5
_SHORTEST_TILE, _LONGEST_TILE = 4, 8
_SMALLEST_BATCH = 8
"""Smaller batches use short tiles. A long tile needs fewer products but more weights, and reading
those pays off only over several windows."""

_Weights = Float[Array, "points inputs+filters 4*filters"]
"""The input and recurrent kernels, evaluated at the points of Winograd's algorithm."""
_Kept = tuple[Columns, Columns, _Weights, Array, tuple[Frames, Frames, Frames]]


def _by_one_product(x: Columns, kernel: Taps) -> Columns:
    """All five shifts side by side. Under stacked folds this is one batched product."""
    length = len(x) - _TAPS + 1
    shifts = jnp.concatenate([x[tap : tap + length] for tap in range(_TAPS)], axis=-1)
    return products.matmul(shifts, kernel.reshape(-1, kernel.shape[-1]))


@with_forms(gpu=_by_one_product)
def five_taps(x: Columns, kernel: Taps) -> Columns:
    """Unpadded cross-correlation along the first axis."""
    layout = ("NWC", "WIO", "NWC")
    y = products.xla_convolution(x.swapaxes(0, 1), kernel, (1,), "VALID", dimension_numbers=layout)
    return y.swapaxes(0, 1)


def _by_winograd(
    cell: Cell, x: Frames, input_kernel: Taps, recurrent_kernel: Taps, bias: Array
) -> Frames:
    # The padded state is as long as the input, so one convolution serves both.
    kernel, of_kernel = jnp.concatenate([input_kernel, recurrent_kernel], 1), _plan(x).of_kernel
    return _steps(cell, x, transform(of_kernel, kernel).reshape(-1, *kernel.shape[1:]), bias)


@with_forms(cpu=_by_winograd)
def recur(
    cell: Cell, x: Frames, input_kernel: Taps, recurrent_kernel: Taps, bias: Array
) -> Float[Array, "time length-4 batch filters"]:
    """The output of `cell` at every step, from a zero state.

    Its gates are the sum of the frame's unpadded convolution, the padded one of the last output,
    and the bias.
    """
    time, length, batch, _ = x.shape
    given = five_taps(x.swapaxes(0, 1).reshape(length, time * batch, -1), input_kernel) + bias
    given = given.reshape(len(given), time, batch, -1).swapaxes(0, 1)

    def step(state: State, gates: Columns) -> tuple[State, Columns]:
        state = cell(gates + five_taps(_padded(state[0]), recurrent_kernel), state[1])
        return state, state[0]

    first = cell(given[0], _no_memory(given[0]))  # There is no state to convolve yet.
    return jnp.concatenate([first[0][None], recurrence.scan(step, first, given[1:])[1]])


def _padded(output: Columns) -> Columns:
    return jnp.pad(output, ((2, 2), (0, 0), (0, 0)))


def _no_memory(gates: Columns) -> Columns:
    return jnp.zeros_like(gates[..., : gates.shape[-1] // 4])


class _Plan(NamedTuple):
    """Winograd's transforms of all a column's tiles at once, with rows ordered by point."""

    of_kernel: Float[np.ndarray, "points 5"]
    of_input: Float[np.ndarray, "points*tiles length"]
    to_output: Float[np.ndarray, "length-4 points*tiles"]

    def at_points(self, x: Columns) -> Float[Array, "points tiles*batch channels"]:
        return transform(self.of_input, x).reshape(len(self.of_kernel), -1, x.shape[-1])

    def convolve(self, x: Columns, weights: _Weights) -> Columns:
        y = transform(self.to_output, products.product(self.at_points(x), weights))
        return y.reshape(len(y), x.shape[1], -1)

    def gradients(self, x: Columns, weights: _Weights, of_y: Columns) -> tuple[Columns, _Weights]:
        of_y = transform(self.to_output.T, of_y).reshape(len(weights), -1, of_y.shape[-1])
        of_x = transform(self.of_input.T, jnp.einsum("pto,pio->pti", of_y, weights))
        return of_x.reshape(x.shape), jnp.einsum("pti,pto->pio", self.at_points(x), of_y)


def _plan(x: Array) -> _Plan:
    """The transforms for frames or columns shaped like `x`.

    A tile of n outputs takes n + 4 products, instead of 5n.
    """
    length, batch = x.shape[-3:-1]
    outputs = length - _TAPS + 1
    longest = _LONGEST_TILE if batch >= _SMALLEST_BATCH else _SHORTEST_TILE
    tile = max(size for size in range(1, longest + 1) if outputs % size == 0)
    span, tiles = tile + _TAPS - 1, outputs // tile
    # Evenly spread angles keep the rounding error to a few millionths of the result.
    points = np.tan(np.pi * (np.arange(1, span) / span - 0.5)).tolist()
    of_input, to_output = np.zeros((span, tiles, length)), np.zeros((outputs, span, tiles))
    for index, start in enumerate(range(0, outputs, tile)):
        of_input[:, index, start : start + span] = np.linalg.inv(powers(points, span)).T
        to_output[start : start + tile, :, index] = powers(points, tile).T
    return _Plan(
        powers(points, _TAPS), of_input.reshape(-1, length), to_output.reshape(outputs, -1)
    )


def _on_its_own(function: Callable[[Columns], Any], gates: Columns) -> Any:
    """`function(gates)`, unfused: XLA:CPU does not vectorise a cell fused with `scan`'s slices."""
    return unfused(function, gates)


def _forwards(cell: Cell, x: Frames, weights: _Weights, bias: Array) -> tuple[Frames, _Kept]:
    """The outputs, and each step's inputs for the gradient, which recomputes the cell from them."""
    plan = _plan(x)

    def step(state: State, frame: Columns) -> tuple[State, tuple]:
        output, memory = state
        joined = jnp.concatenate([frame, _padded(output)], axis=-1)
        gates = plan.convolve(joined, weights)
        state = _on_its_own(lambda gates: cell(gates + bias, memory), gates)
        return state, (state[0], (joined, gates, memory))

    first_gates = plan.convolve(x[0], weights[:, : x.shape[-1]])
    first = cell(first_gates + bias, _no_memory(first_gates))
    _, (outputs, of_steps) = jax.lax.scan(step, first, x[1:])
    return jnp.concatenate([first[0][None], outputs]), (x[0], first_gates, weights, bias, of_steps)


def _backwards(cell: Cell, kept: _Kept, of_outputs: Frames) -> tuple[Frames, _Weights, Array]:
    first_frame, first_gates, weights, bias, of_steps = kept
    plan, inputs, zeros = _plan(first_frame), first_frame.shape[-1], _no_memory(first_gates)

    def through_cell(gates: Columns, memory: Columns, of_state: State) -> State:
        return _on_its_own(lambda gates: jax.vjp(cell, gates + bias, memory)[1](of_state), gates)

    def step(carry: tuple, given: tuple) -> tuple[tuple, Columns]:
        recalled, of_memory, of_weights, of_bias = carry
        of_output, (joined, gates, memory) = given
        of_gates, of_memory = through_cell(gates, memory, (recalled + of_output, of_memory))
        of_joined, more = plan.gradients(joined, weights, of_gates)
        sums = of_weights + more, of_bias + of_gates.sum((0, 1))
        return (of_joined[2:-2, :, inputs:], of_memory, *sums), of_joined[..., :inputs]

    start = zeros, zeros, jnp.zeros_like(weights), jnp.zeros_like(bias)
    carry, of_x = jax.lax.scan(step, start, (of_outputs[1:], of_steps), reverse=True)
    recalled, of_memory, of_weights, of_bias = carry
    of_gates, _ = through_cell(first_gates, zeros, (recalled + of_outputs[0], of_memory))
    of_first, more = plan.gradients(first_frame, weights[:, :inputs], of_gates)
    of_weights += jnp.pad(more, ((0, 0), (0, zeros.shape[-1]), (0, 0)))
    return jnp.concatenate([of_first[None], of_x]), of_weights, of_bias + of_gates.sum((0, 1))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _steps(cell: Cell, x: Frames, weights: _Weights, bias: Array) -> Frames:
    return _forwards(cell, x, weights, bias)[0]


_steps.defvjp(_forwards, _backwards)
