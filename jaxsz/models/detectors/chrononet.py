"""ChronoNet (Roy et al. 2019): multi-scale convolutions, then densely connected GRUs."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.models.chain import Chain
from jaxsz.models.detectors.blocks import Conv, Dense, Parallel, leads_as_channels
from jaxsz.models.detectors.detector import Detector, Head, output_length
from jaxsz.models.detectors.extractors import extractor_of, refuse_downsampled
from jaxsz.models.detectors.recurrent import GRU, Gates
from jaxsz.models.network import Carry, Logits, NetworkSpec
from jaxsz.models.settings import setting

_HIDDEN = 32
_CHANNELS = 3 * _HIDDEN


def _transposed(x: Float[Array, "*batch m n"]) -> Float[Array, "*batch n m"]:
    return x.swapaxes(-1, -2)


def _reinterpreted(x: Float[Array, "*batch m n"]) -> Float[Array, "*batch n m"]:
    """What Lee et al.'s code does in place of a transpose. It scrambles time and channels."""
    return x.reshape(*x.shape[:-2], x.shape[-1], x.shape[-2])


def _only_row(x: Float[Array, "batch 1 steps channels"]) -> Float[Array, "batch steps channels"]:
    return x[:, 0]


class DenseGRUs(Head):
    """Three GRUs over a window's steps, then one step of a GRU whose state is the logits."""

    def __init__(self, steps: int, classes: int, scramble: bool, rngs: nnx.Rngs) -> None:
        self.cells = nnx.List(GRU(size, rngs) for size in (_HIDDEN, _HIDDEN, _HIDDEN, classes))
        self.into_second = GRU.projection(_HIDDEN, _HIDDEN, rngs)
        self.into_third = GRU.projection(2 * _HIDDEN, _HIDDEN, rngs)
        self.over_time = Dense(steps, 1, rngs)
        self.into_last = GRU.projection(_CHANNELS, classes, rngs)
        self.scramble, self.carry_size = scramble, _CHANNELS + classes

    def __call__(self, encoded: Gates, carry: Carry, rngs: nnx.Rngs | None) -> tuple[Logits, Carry]:
        states = jnp.split(carry, (_HIDDEN, 2 * _HIDDEN, 3 * _HIDDEN), axis=-1)
        first, states[0] = self.cells[0](encoded, states[0])
        second, states[1] = self.cells[1](self.into_second(first), states[1])
        both = jnp.concatenate([first, second], axis=-1)
        third, states[2] = self.cells[2](self.into_third(both), states[2])
        outputs = jnp.concatenate([both, third], axis=-1)
        by_channel = _reinterpreted(outputs) if self.scramble else _transposed(outputs)
        summary = _transposed(jax.nn.elu(self.over_time(by_channel)))
        _, states[3] = self.cells[3](self.into_last(summary), states[3])
        return states[3], jnp.concatenate(states, axis=-1)


def chrononet(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Leads are channels. The option `scramble` reproduces Lee et al.'s three reshapes."""
    refuse_downsampled(spec)

    def module(inputs: int) -> Chain:
        convs = (Conv(inputs, _HIDDEN, width, rngs, stride=2) for width in (4, 2, 8))
        return Chain(Parallel(*convs), jax.nn.elu)

    inputs = len(spec.leads) * extractor_of(spec).channels
    convs = Chain(module(inputs), module(_CHANNELS), module(_CHANNELS), _only_row)
    scramble = setting(spec, "model.scramble")
    encoder = Chain(
        leads_as_channels,
        Chain(_reinterpreted, _transposed) if scramble else Chain(),
        convs,
        Chain(_transposed, _reinterpreted) if scramble else Chain(),
        GRU.projection(_CHANNELS, _HIDDEN, rngs),
    )
    head = DenseGRUs(output_length(spec, convs), spec.classes, scramble, rngs)
    return Detector(spec, encoder, head)
