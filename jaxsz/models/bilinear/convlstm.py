"""A convolutional LSTM layer with Keras's conventions."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.kernels.convlstm import Columns, recur

_Gates = Float[Array, "length batch 4*filters"]


class ConvLSTM(nnx.Module):
    """An LSTM over time whose gates are five-tap convolutions along frequency.

    The input's convolution is unpadded and the state's is padded. Gates are ordered input,
    forget, candidate, output, and use the hard sigmoid.
    """

    def __init__(self, inputs: int, filters: int, rngs: nnx.Rngs) -> None:
        initializers = nnx.initializers
        self.input_kernel = nnx.Param(
            initializers.glorot_uniform()(rngs.params(), (5, inputs, 4 * filters))
        )
        self.recurrent_kernel = nnx.Param(
            initializers.orthogonal()(rngs.params(), (5, filters, 4 * filters))
        )
        self.bias = nnx.Param(jnp.repeat(jnp.array([0.0, 1.0, 0.0, 0.0]), filters))

    def __call__(
        self, x: Float[Array, "time frequency batch inputs"]
    ) -> Float[Array, "time frequency-4 batch filters"]:
        """The output of every step, from a zero state."""
        kernels = self.input_kernel[...], self.recurrent_kernel[...]
        return recur(_advance, x, *kernels, self.bias[...])


def _advance(gates: _Gates, cell: Columns) -> tuple[Columns, Columns]:
    write, forget, candidate, read = jnp.split(gates, 4, axis=-1)
    cell = _hard_sigmoid(forget) * cell + _hard_sigmoid(write) * jnp.tanh(candidate)
    return _hard_sigmoid(read) * jnp.tanh(cell), cell


def _hard_sigmoid(x: Columns) -> Columns:
    return jnp.where(jnp.abs(x) >= 2.5, (x > 0).astype(x.dtype), 0.2 * x + 0.5)
