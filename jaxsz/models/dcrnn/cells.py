"""The diffusion convolution, and the recurrent cell that is made of it."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsz.kernels.recurrence import scan
from jaxsz.models.dcrnn.graphs import Diffusion

State = Float[Array, "batch leads units"]

# The authors' Xavier initialiser has a gain of √2.
_KERNEL_INIT = nnx.initializers.variance_scaling(2, "fan_avg", "normal")


class DiffusionConvolution(nnx.Linear):
    """A linear layer on each lead's diffusion terms, which are ordered by feature and then term."""

    def __init__(self, inputs: int, outputs: int, terms: int, rngs: nnx.Rngs) -> None:
        super().__init__(inputs * terms, outputs, kernel_init=_KERNEL_INIT, rngs=rngs)

    def convolve(
        self, x: Float[Array, "batch leads inputs"], diffusion: Diffusion
    ) -> Float[Array, "batch leads outputs"]:
        terms = jnp.einsum("...tij,...jf->...ift", diffusion, x)
        return self(terms.reshape(*x.shape[:2], -1))


class Cell(nnx.Module):
    """A GRU on every lead, with diffusion convolutions in place of its products."""

    def __init__(self, inputs: int, units: int, terms: int, rngs: nnx.Rngs) -> None:
        self.units = units
        self.gates = DiffusionConvolution(inputs + units, 2 * units, terms, rngs)
        self.candidate = DiffusionConvolution(inputs + units, units, terms, rngs)

    def __call__(
        self, x: Float[Array, "batch leads inputs"], state: State, diffusion: Diffusion
    ) -> State:
        gates = self.gates.convolve(jnp.concatenate([x, state], axis=-1), diffusion)
        reset, update = jnp.split(nnx.sigmoid(gates), 2, axis=-1)
        candidate = self.candidate.convolve(jnp.concatenate([x, reset * state], axis=-1), diffusion)
        return update * state + (1 - update) * jnp.tanh(candidate)


def stacked_cells(inputs: int, units: int, layers: int, terms: int, rngs: nnx.Rngs) -> nnx.List:
    """Cells of which each reads the state of the one before."""
    return nnx.List([Cell(units if n else inputs, units, terms, rngs) for n in range(layers)])


def last_states(
    cells: nnx.List,
    inputs: Float[Array, "batch seconds leads bins"],
    is_real: Bool[Array, "batch seconds"],
    diffusion: Diffusion,
) -> list[State]:
    """Each layer's state after the last real second, from a start at zero."""
    x, states = inputs.swapaxes(0, 1), []
    for cell in cells:

        def step(state: State, now: tuple[Array, Array], cell: Cell = cell) -> tuple[State, State]:
            second, real = now
            state = jnp.where(real[:, None, None], cell(second, state, diffusion), state)
            return state, state

        state, x = scan(step, jnp.zeros((*x.shape[1:3], cell.units)), (x, is_real.T))
        states.append(state)
    return states
