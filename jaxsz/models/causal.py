"""A causal detector for any set of leads: one small network scores each lead, and they pool."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import InputError, unknown
from jaxsz.features import seconds
from jaxsz.models.layers import BatchNorm
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.settings import setting

# Features saturate at so many standard deviations, which bounds what an artefact can do.
_SATURATION = 4.0
_ABSENT = -1e4
_LEAST = 1e-20

_Features = Float[Array, "batch leads 1+features"]


class CausalNetwork(Network):
    """Its outputs are the two classes, then the seizure types, then the leads.

    Its memory holds the summaries of the last seconds, and its carry running means of the outputs.
    The means have no weights, and training sees single windows, so nothing can be learnt from the
    time since a recording began.
    """

    any_leads = True

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        self.hop_samples, self._window_s = _timing(spec)
        self._columns = _columns(setting(spec, "features.groups"))
        self._relative = setting(spec, "features.relative")
        self._sharpness = setting(spec, "model.sharpness")
        smooth_s, width = setting(spec, "model.smooth_s"), setting(spec, "model.width")
        self._decay = math.exp(-1 / smooth_s) if smooth_s else 0.0
        self._types, inputs = spec.types, len(self._columns) * (1 + self._relative)
        summaries = (self._window_s - 1) * len(spec.leads)
        self.memory_size = summaries * seconds.summary_size(self._window_s)
        self.carry_size = 2 * (2 + spec.types + len(spec.leads))

        small = nnx.initializers.variance_scaling(0.1, "fan_in", "normal")
        self.norm = BatchNorm(len(self._columns), decay=0.99, epsilon=1e-5)
        self.hidden = nnx.Linear(inputs, width, kernel_init=small, rngs=rngs)
        self.score = nnx.Linear(inputs + width, 1, kernel_init=small, rngs=rngs)
        if spec.types:
            self.type_hidden = nnx.Linear(inputs, width, rngs=rngs)
            self.type_logits = nnx.Linear(2 * width, spec.types, kernel_init=small, rngs=rngs)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> _Features:
        pieces = windows.reshape(*windows.shape[:2], -1, self.hop_samples)
        return seconds.combine(jnp.unstack(seconds.summarise(pieces, self._window_s), axis=2))

    def advance(
        self, hops: Float[Array, "steps leads hop"], memory: Float[Array, "memory_size"]
    ) -> tuple[_Features, Float[Array, "memory_size"]]:
        steps, new = len(hops), seconds.summarise(hops, self._window_s)
        known = jnp.concatenate([memory.reshape(-1, *new.shape[1:]), new])
        features = seconds.combine([known[at : at + steps] for at in range(self._window_s)])
        return features, known[steps:].ravel()

    def encode(self, features: _Features, rngs: nnx.Rngs | None) -> Float[Array, "batch 2*outputs"]:
        """A window's own probabilities, then 1 for each that it has. One not yet full has none."""
        live = features[..., 0] > 0
        count = jnp.maximum(1, live.sum(1, keepdims=True))
        share = (live / count)[..., None]
        x = self._inputs(features[..., 1:][..., self._columns], share, rngs)
        leads = self.score(jnp.concatenate([x, nnx.gelu(self.hidden(x))], axis=-1))[..., 0]
        sharpened = jnp.where(live, self._sharpness * leads, _ABSENT)
        seizure = (jax.nn.logsumexp(sharpened, 1, keepdims=True) - jnp.log(count)) / self._sharpness
        parts = [jax.nn.sigmoid(-seizure), jax.nn.sigmoid(seizure)]
        if self._types:
            # All the leads beside those that seize: their difference is what tells focal seizures.
            focus = jax.nn.softmax(jax.lax.stop_gradient(sharpened))[..., None]
            hidden = nnx.gelu(self.type_hidden(x))
            pooled = jnp.concatenate([(share * hidden).sum(1), (focus * hidden).sum(1)], axis=1)
            parts.append(jax.nn.softmax(self.type_logits(pooled)))
        any_live = jnp.repeat(live.any(1, keepdims=True), 2 + self._types, axis=1)
        known = jnp.concatenate([any_live, live], axis=1)
        outputs = jnp.concatenate([*parts, jax.nn.sigmoid(leads)], axis=1)
        return jnp.concatenate([known * outputs, known], axis=1)

    def classify(
        self, encoded: Float[Array, "batch 2*outputs"], carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        """The logarithm of each probability's mean over the latest windows that had it."""
        carry = self._decay * carry + encoded
        (_, known), (total, weight) = (jnp.split(x, 2, axis=1) for x in (encoded, carry))
        means = jnp.maximum(total, _LEAST) / jnp.maximum(weight, 1)
        return jnp.where(known > 0, jnp.log(means), _ABSENT), carry

    def log_probabilities(self, logits: Logits) -> Float[Array, "batch outputs"]:
        """A lead that is absent or flat has probability 0, and with no lead the classes tie."""
        return logits.at[:, :2].set(jax.nn.log_softmax(logits[:, :2]))

    def _inputs(
        self,
        features: Float[Array, "batch leads features"],
        share: Float[Array, "batch leads 1"],
        rngs: nnx.Rngs | None,
    ) -> Float[Array, "batch leads inputs"]:
        """Standardised features, and how each differs from its mean over the live leads."""
        # The mean stands in for an absent lead, so that it does not shift the batch's statistics.
        x = jnp.where(share > 0, features, (share * features).sum(1, keepdims=True))
        x = self.norm(x, rngs)
        if self._relative:
            x = jnp.concatenate([x, x - (share * x).sum(1, keepdims=True)], axis=-1)
        return _SATURATION * jnp.tanh(x / _SATURATION)


def _timing(spec: NetworkSpec) -> tuple[int, int]:
    """The samples in a second, and the seconds in a window."""
    if spec.rate_hz % 4 or spec.rate_hz < 100:
        raise InputError(
            f"Model 'causal' needs a multiple of 4 from 100 as data.rate_hz, not {spec.rate_hz:g}."
        )
    window_s, rest = divmod(spec.window_samples, int(spec.rate_hz))
    if rest or window_s < 2:
        raise InputError("Model 'causal' needs a data.window_s of 2 or more whole seconds.")
    return int(spec.rate_hz), window_s


def _columns(groups: tuple[str, ...]) -> tuple[int, ...]:
    for group in groups or [""]:
        if group not in seconds.GROUPS:
            raise unknown("features.groups", group, seconds.GROUPS)
    names = np.repeat(list(seconds.GROUPS), list(seconds.GROUPS.values()))
    return tuple(np.flatnonzero(np.isin(names, groups)).tolist())
