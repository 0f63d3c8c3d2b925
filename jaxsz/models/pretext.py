"""The interface of a network that learns from signal alone, for a stage of the kind `pretrain`."""

from flax import nnx
from jaxtyping import Array, Float

from jaxsz.models.network import Network


class Pretext(Network):
    """A task that needs no labels, with the layers that solve it.

    It has `features` and `errors` instead of `encode` and `classify`. The weights that it hands on
    have the same names here as in the network that it prepares.
    """

    future_samples: int = 0
    """How much longer its windows are than `data.window_s`."""

    def errors(
        self, features: Float[Array, "batch ..."], rngs: nnx.Rngs | None
    ) -> Float[Array, "batch"]:
        """The loss of each window."""
        raise NotImplementedError
