"""PyTorch's LSTM and GRU, with two biases each.

A layer comes in two parts. Its input projection needs no state, so it is one product for all
steps, or for all windows if it is part of an encoder. Only the cell runs in a scan.
"""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels.recurrence import scan
from jaxsz.models.detectors.blocks import Dense
from jaxsz.models.initialisers import Init, Shape, uniform
from jaxsz.models.layers import dropout

Gates = Float[Array, "batch steps gates"]
"""The projected inputs of a cell."""
Outputs = Float[Array, "batch steps hidden"]
State = Float[Array, "batch state_size"]


class _RecurrentInit(Init):
    """U(±1/√hidden) for both the kernel and the bias."""

    def draw_bias(self, rngs: nnx.Rngs, kernel_shape: Shape) -> Array:
        return self.kernel(rngs, kernel_shape[-1:])


class Cell(nnx.Module):
    """The part of a recurrent layer that depends on its state."""

    gates: int
    state_parts: int

    def __init__(self, hidden: int, rngs: nnx.Rngs) -> None:
        self.hidden, self.state_size = hidden, self.state_parts * hidden
        self.recurrent = self.projection(hidden, hidden, rngs)

    @classmethod
    def projection(cls, inputs: int, hidden: int, rngs: nnx.Rngs) -> Dense:
        """The layer that turns inputs into this cell's `Gates`."""
        init = _RecurrentInit(lambda rngs, shape: uniform(rngs, shape, hidden**-0.5))
        return Dense(inputs, cls.gates * hidden, rngs, init)

    def step(self, state: State, gates: Float[Array, "batch gates"]) -> State:
        """The next state, whose first `hidden` values are the output."""
        raise NotImplementedError

    def __call__(
        self, gates: Gates, state: State, rngs: nnx.Rngs | None = None
    ) -> tuple[Outputs, State]:
        def advance(state: State, gates: Array) -> tuple[State, Array]:
            state = self.step(state, gates)
            return state, state[:, : self.hidden]

        state, outputs = scan(advance, state, gates.swapaxes(0, 1))
        return outputs.swapaxes(0, 1), state


class LSTM(Cell):
    """Gates in the order input, forget, candidate, output. The state is output, then memory."""

    gates, state_parts = 4, 2

    def step(self, state: State, gates: Float[Array, "batch gates"]) -> State:
        output, memory = jnp.split(state, 2, axis=-1)
        write, keep, candidate, read = jnp.split(gates + self.recurrent(output), 4, axis=-1)
        memory = jax.nn.sigmoid(keep) * memory + jax.nn.sigmoid(write) * jnp.tanh(candidate)
        return jnp.concatenate([jax.nn.sigmoid(read) * jnp.tanh(memory), memory], axis=-1)


class GRU(Cell):
    """Gates in the order reset, update, candidate. The reset also scales the recurrent bias."""

    gates, state_parts = 3, 1

    def step(self, state: State, gates: Float[Array, "batch gates"]) -> State:
        given, recalled = jnp.split(gates, 3, axis=-1), jnp.split(self.recurrent(state), 3, axis=-1)
        reset = jax.nn.sigmoid(given[0] + recalled[0])
        keep = jax.nn.sigmoid(given[1] + recalled[1])
        return keep * state + (1 - keep) * jnp.tanh(given[2] + reset * recalled[2])


class TwoLayerLSTM(nnx.Module):
    """Two LSTM layers with dropout between them, from the `Gates` of the first."""

    def __init__(self, hidden: int, rngs: nnx.Rngs) -> None:
        self.lower = LSTM(hidden, rngs)
        self.between = LSTM.projection(hidden, hidden, rngs)
        self.upper = LSTM(hidden, rngs)
        self.state_size = self.lower.state_size + self.upper.state_size

    def __call__(self, gates: Gates, state: State, rngs: nnx.Rngs | None) -> tuple[Outputs, State]:
        lower, upper = jnp.split(state, 2, axis=-1)
        outputs, lower = self.lower(gates, lower)
        outputs, upper = self.upper(self.between(dropout(outputs, 0.1, rngs)), upper)
        return outputs, jnp.concatenate([lower, upper], axis=-1)


class BidirectionalLSTM(nnx.Module):
    """An LSTM in each direction of time, both from a zero state, with outputs side by side."""

    def __init__(self, inputs: int, hidden: int, rngs: nnx.Rngs) -> None:
        self.projections = nnx.List(LSTM.projection(inputs, hidden, rngs) for _ in range(2))
        self.forward, self.backward = LSTM(hidden, rngs), LSTM(hidden, rngs)

    def __call__(self, x: Float[Array, "batch steps inputs"], rngs: nnx.Rngs | None) -> Outputs:
        start = jnp.zeros_like(x, shape=(len(x), self.forward.state_size))
        forward, _ = self.forward(self.projections[0](x), start)
        backward, _ = self.backward(self.projections[1](x)[:, ::-1], start)
        return jnp.concatenate([forward, backward[:, ::-1]], axis=-1)
