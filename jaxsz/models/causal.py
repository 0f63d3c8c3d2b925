"""A causal detector for any set of leads: one small network scores each, and the scores pool."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsz.errors import InputError, unknown
from jaxsz.features import periodicity, seconds
from jaxsz.models.layers import BatchNorm
from jaxsz.models.levels import STATE_PER_LEAD, level_evidence
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.settings import setting

# Features saturate at this many standard deviations, which bounds what an artefact can do.
_SATURATION = 4.0
_ABSENT = -1e4
_LEAST = 1e-20
_GROUPS = seconds.GROUPS | periodicity.GROUPS

_Leads = Float[Array, "batch leads"]
_Features = Float[Array, "batch leads 2+features"]
"""1 if the lead is live, its level, and its features."""
_Encoded = Float[Array, "batch 3*leads+types"]
"""Each lead's logit, 1 if it is live, and its level; then the probability of each type."""


class CausalNetwork(Network):
    """A detector whose outputs are the two classes, then the seizure types, then the leads.

    The carry holds running means of the outputs and of each lead's level. The means have no
    weights, and training sees single windows, so nothing can be learnt from the time since a
    recording began or from what came before a seizure.
    """

    any_leads = True

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        self.hop_samples, self._window_s = _timing(spec)
        groups = _groups(spec)
        self._smooth_logits = setting(spec, "model.smooth_logits")
        self._level_weight = setting(spec, "model.level_weight")
        self._background_s = setting(spec, "model.background_s")
        if self._level_weight < 0 or self._background_s <= 1:
            raise InputError(
                "model.level_weight must be 0 or more, and model.background_s above 1."
            )
        self._by_second = not groups.isdisjoint(seconds.GROUPS)
        self._by_window = bool(self._level_weight) or not groups.isdisjoint(periodicity.GROUPS)
        computed = seconds.GROUPS if self._by_second else {}
        computed = computed | (periodicity.GROUPS if self._by_window else {})
        names = np.repeat(list(computed), list(computed.values()))
        self._columns = tuple(np.flatnonzero(np.isin(names, list(groups))).tolist())
        self._relative = setting(spec, "features.relative")
        self._sharpness = setting(spec, "model.sharpness")
        smooth_s, width = setting(spec, "model.smooth_s"), setting(spec, "model.width")
        self._decay = math.exp(-1 / smooth_s) if smooth_s else 0.0
        self._types, inputs = spec.types, len(self._columns) * (1 + self._relative)
        self.carry_size = 2 * (2 + spec.types + len(spec.leads))
        self.carry_size += STATE_PER_LEAD * len(spec.leads) if self._level_weight else 0

        small = nnx.initializers.variance_scaling(0.1, "fan_in", "normal")
        self.norm = BatchNorm(len(self._columns), decay=0.99, epsilon=1e-5)
        self.hidden = nnx.Linear(inputs, width, kernel_init=small, rngs=rngs)
        self.score = nnx.Linear(inputs + width, 1, kernel_init=small, rngs=rngs)
        if spec.types:
            self.type_hidden = nnx.Linear(inputs, width, rngs=rngs)
            self.type_logits = nnx.Linear(2 * width, spec.types, kernel_init=small, rngs=rngs)

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> _Features:
        pieces = windows.reshape(*windows.shape[:2], -1, self.hop_samples)
        live, parts = seconds.is_live(pieces).all(2), []
        level = jnp.zeros(live.shape[:2])
        if self._by_second:
            summaries = jnp.unstack(seconds.summarise(pieces, self._window_s), axis=2)
            parts.append(seconds.combine(summaries)[..., 1:])
        if self._by_window:
            level, found = periodicity.measure(windows, live[..., 0], self.hop_samples)
            parts.append(found)
        return jnp.concatenate([live, level[..., None], *parts], axis=-1)

    def encode(self, features: _Features, rngs: nnx.Rngs | None) -> _Encoded:
        live = features[..., 0] > 0
        share = (live / jnp.maximum(1, live.sum(1, keepdims=True)))[..., None]
        x = self._inputs(features[..., 2:][..., self._columns], share, rngs)
        leads = self.score(jnp.concatenate([x, nnx.gelu(self.hidden(x))], axis=-1))[..., 0]
        parts = [leads, features[..., 0], features[..., 1]]
        if self._types:
            # Pools over all leads and over the seizing ones. The two differ in a focal seizure.
            focus = jax.nn.softmax(jax.lax.stop_gradient(self._sharpened(leads, live)))[..., None]
            hidden = nnx.gelu(self.type_hidden(x))
            pooled = jnp.concatenate([(share * hidden).sum(1), (focus * hidden).sum(1)], axis=1)
            parts.append(jax.nn.softmax(self.type_logits(pooled)))
        return jnp.concatenate(parts, axis=1)

    def classify(
        self, encoded: _Encoded, carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        """The log of each probability, smoothed over the recent windows in which it was defined."""
        of_leads, types = jnp.split(encoded, [encoded.shape[1] - self._types], axis=1)
        leads, present, level = jnp.split(of_leads, 3, axis=1)
        live, first_lead = present > 0, 2 + self._types
        sums, levels = jnp.split(carry, [2 * (first_lead + live.shape[1])], axis=1)
        if self._level_weight:
            alone = jax.nn.sigmoid(self._pooled(leads, live))
            evidence, levels = level_evidence(level, live, leads, alone, levels, self._background_s)
            leads += self._level_weight * evidence
        seizure = self._pooled(leads, live)

        outputs = jnp.concatenate([-seizure, seizure, types, leads], axis=1)
        is_logit = ~np.isin(np.arange(outputs.shape[1]), range(2, first_lead))
        if not self._smooth_logits:
            outputs = jnp.where(is_logit, jax.nn.sigmoid(outputs), outputs)
        known = jnp.concatenate([live.any(1, keepdims=True).repeat(first_lead, 1), live], axis=1)
        sums = self._decay * sums + jnp.concatenate([known * outputs, known], axis=1)
        total, weight = jnp.split(sums, 2, axis=1)
        means = total / jnp.maximum(weight, 1)
        logs = jnp.log(jnp.maximum(means, _LEAST))
        if self._smooth_logits:
            logs = jnp.where(is_logit, jax.nn.log_sigmoid(means), logs)
        # A window with no live lead says nothing, so the background outlasts a gap.
        carry = jnp.where(known[:, :1], jnp.concatenate([sums, levels], axis=1), carry)
        return jnp.where(known, logs, _ABSENT), carry

    def log_probabilities(self, logits: Logits) -> Float[Array, "batch outputs"]:
        """A lead that is absent or flat has probability 0, and with no lead the classes tie."""
        return logits.at[:, :2].set(jax.nn.log_softmax(logits[:, :2]))

    def _sharpened(self, leads: _Leads, live: Bool[Array, "batch leads"]) -> _Leads:
        return jnp.where(live, self._sharpness * leads, _ABSENT)

    def _pooled(self, leads: _Leads, live: Bool[Array, "batch leads"]) -> Float[Array, "batch 1"]:
        """A soft maximum of the live leads' logits."""
        total = jax.nn.logsumexp(self._sharpened(leads, live), 1, keepdims=True)
        return (total - jnp.log(jnp.maximum(1, live.sum(1, keepdims=True)))) / self._sharpness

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


def _groups(spec: NetworkSpec) -> set[str]:
    groups = setting(spec, "features.groups")
    for group in groups or [""]:
        if group not in _GROUPS:
            raise unknown("features.groups", group, _GROUPS)
    return set(groups)
