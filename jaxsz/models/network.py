"""The interface that the trainer and inference expect of every network."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.models.spec import NetworkSpec as NetworkSpec

Windows = Float[Array, "batch leads samples"]
"""Raw EEG in µV, with the network's `context_samples` on both sides of each window."""
Logits = Float[Array, "batch classes"]
Carry = Float[Array, "batch carry_size"]
"""All the recurrent state that passes from a window to the next, packed into one array."""


class Network(nnx.Module):
    """Raw windows to logits, in three steps. A subclass is built from `(spec, rngs)`.

    The steps let callers do less work: `encode` treats windows independently, so consecutive
    windows go through it as one batch, and a frozen encoder is run only once.

    Every method takes `rngs` in training, where it drives dropout and batch norm uses the
    batch's statistics, and `None` in inference.
    """

    context_samples: int = 0
    """Extra samples needed before and after each window."""
    hop_samples: int = 0
    """If above 0, the network is causal: its windows advance by this many samples, and its carry
    runs through the whole recording."""
    any_leads: bool = False
    """Whether the weights fit any number of leads in any order, and a lead may be NaN or flat."""
    masks_padding: bool = False
    """Whether it ignores the zeros that end a window, as `features.padding.recorded` finds them.
    Augmentation then leaves those at zero."""
    scores_samples: bool = False
    """Whether it is a detector whose logits are (batch, samples, 2). Zeros fill its last window of
    a recording, and it keeps no carry."""
    reads_standardised: bool = False
    """With `scores_samples`: whether each lead comes with a mean of 0 and a standard deviation of 1
    over its whole recording, instead of in µV. Such a network cannot score a live signal."""
    carry_size: int = 0
    """Width of the carry, which starts as zeros. 0 for a stateless network."""
    encoder_parts: tuple[str, ...] = ()
    """The attributes that hold all the weights of `features` and `encode`, to freeze them."""
    training_shifts: tuple[int, ...] = ()
    """For an ensemble whose members train on different grids of windows: each grid's shift, in
    samples. Training then passes (batch, members, leads, samples), with each window moved back onto
    its member's grid."""

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Float[Array, "batch ..."]:
        """The signal transform that the network starts with."""
        raise NotImplementedError

    def encode(
        self, features: Float[Array, "batch ..."], rngs: nnx.Rngs | None
    ) -> Float[Array, "batch ..."]:
        """All the layers that do not depend on earlier windows."""
        raise NotImplementedError

    def classify(
        self, encoded: Float[Array, "batch ..."], carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        """The remaining layers, and the carry for the next window."""
        raise NotImplementedError

    def log_probabilities(self, logits: Logits) -> Float[Array, "batch outputs"]:
        """The classes' log-probabilities. A network may add outputs of its own after them."""
        return jax.nn.log_softmax(logits)

    def parameter_count(self) -> int:
        """The number of trainable values."""
        return sum(leaf.size for leaf in jax.tree.leaves(nnx.state(self, nnx.Param)))

    def initial_carry(self, batch: int) -> Carry:
        """The carry before the first window."""
        return jnp.zeros((batch, self.carry_size), jnp.float32)

    def __call__(
        self, windows: Windows, carry: Carry | None = None, rngs: nnx.Rngs | None = None
    ) -> tuple[Logits, Carry]:
        carry = self.initial_carry(len(windows)) if carry is None else carry
        return self.classify(self.encode(self.features(windows, rngs), rngs), carry, rngs)
