"""The recurrence of a convolutional LSTM, and its five-tap convolutions.

XLA:CPU falls back to a kernel some 30 times slower for a convolution in a loop, and treats one
with a stack of kernels as a grouped convolution. Matrix products suffer from neither.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels import products
from jaxsz.kernels.hardware import with_cpu_form

Columns = Float[Array, "length batch channels"]
Frames = Float[Array, "time length batch channels"]
Taps = Float[Array, "5 inputs outputs"]
State = tuple[Columns, Columns]
"""The output and the memory."""
Cell = Callable[[Float[Array, "length batch 4*filters"], Columns], State]
"""From the gates and the memory to the next state."""

_TAPS = 5
_TILE = 4
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)


def _by_winograd(kernel: Taps) -> Callable[[Columns], Columns]:
    """Winograd's minimal filtering F(4, 5) (Lavin and Gray 2016).

    8 matrix products give 4 outputs, where the direct form needs 20.
    """
    # Adding it gives a constant the kernel's axis of folds under `vmap`. A product with a shared
    # constant would move that axis inwards, at the cost of transposing the other operand.
    zero = jax.lax.stop_gradient(0 * kernel[0, 0, 0])

    def transform(matrix: np.ndarray, x: Array) -> Array:
        return products.product(
            jnp.add(matrix.astype(np.float32), zero), x.reshape(matrix.shape[1], -1)
        )

    transformed = transform(_powers(_TAPS), kernel).reshape(-1, *kernel.shape[1:])

    def apply(x: Columns) -> Columns:
        length, batch, inputs = x.shape
        points = transform(_to_points(length), x).reshape(len(transformed), -1, inputs)
        y = transform(_powers(_TILE).T, products.product(points, transformed))
        tiles = y.reshape(_TILE, -1, batch, kernel.shape[-1]).swapaxes(0, 1)
        return tiles.reshape(length - _TAPS + 1, batch, -1)

    return apply


@with_cpu_form(_by_winograd)
def five_tap_filter(kernel: Taps) -> Callable[[Columns], Columns]:
    """Unpadded cross-correlation along the first axis, for a kernel that is used many times.

    The length must be a multiple of 4.
    """
    layout = ("NWC", "WIO", "NWC")
    return lambda x: products.xla_convolution(
        x.swapaxes(0, 1), kernel, (1,), "VALID", dimension_numbers=layout
    ).swapaxes(0, 1)


def _with_joined_kernels(
    cell: Cell, x: Frames, input_kernel: Taps, recurrent_kernel: Taps, bias: Array
) -> Frames:
    # The padded state is as long as the input, so one convolution serves both.
    convolve = five_tap_filter(jnp.concatenate([input_kernel, recurrent_kernel], axis=1))
    return _scan(
        # Recomputing the activations in the backward pass is cheaper than storing them.
        jax.checkpoint(cell),
        lambda frame, padded: convolve(jnp.concatenate([frame, padded], axis=-1)) + bias,
        five_tap_filter(input_kernel)(x[0]) + bias,
        x,
    )


@with_cpu_form(_with_joined_kernels)
def recur(
    cell: Cell, x: Frames, input_kernel: Taps, recurrent_kernel: Taps, bias: Array
) -> Float[Array, "time length-4 batch filters"]:
    """The output of `cell` at every step, from a zero state.

    Its gates are the sum of the frame's unpadded convolution, the padded one of the last output,
    and the bias.
    """
    time, length, batch, _ = x.shape
    given = five_tap_filter(input_kernel)(x.swapaxes(0, 1).reshape(length, time * batch, -1)) + bias
    given = given.reshape(len(given), time, batch, -1).swapaxes(0, 1)
    recall = five_tap_filter(recurrent_kernel)
    return _scan(cell, lambda gates, padded: gates + recall(padded), given[0], given)


def _scan(
    cell: Cell, gates: Callable[[Columns, Columns], Columns], first_gates: Columns, inputs: Frames
) -> Frames:
    """The first step has no state to convolve, so its gates are given."""

    def step(state: State, given: Columns) -> tuple[State, Columns]:
        output, memory = state
        output, memory = cell(gates(given, jnp.pad(output, ((2, 2), (0, 0), (0, 0)))), memory)
        return (output, memory), output

    first = cell(first_gates, jnp.zeros_like(first_gates[..., : first_gates.shape[-1] // 4]))
    _, rest = jax.lax.scan(step, first, inputs[1:])
    return jnp.concatenate([first[0][None], rest])


def _powers(count: int) -> Float[np.ndarray, "8 count"]:
    """Evaluates a polynomial of `count` coefficients at the points, and at infinity."""
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


def _to_points(length: int) -> Float[np.ndarray, "points length"]:
    """The input transform of all the overlapping tiles at once, with rows ordered by point."""
    span, tiles = _TILE + _TAPS - 1, (length - _TAPS + 1) // _TILE
    matrix = np.zeros((span, tiles, length))
    for tile in range(tiles):
        matrix[:, tile, tile * _TILE : tile * _TILE + span] = np.linalg.inv(_powers(span)).T
    return matrix.reshape(-1, length)
