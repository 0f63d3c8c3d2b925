"""The Feature Transformer, whose tokens are leads, and its guided form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsz.models.chain import Chain, Residual
from jaxsz.models.detectors.adjacency import adjacency
from jaxsz.models.detectors.blocks import Dense, Dropout, LayerNorm, Maps, Pool
from jaxsz.models.detectors.cnn import cnn_encoder
from jaxsz.models.detectors.detector import Detector, RecurrentHead, output_length
from jaxsz.models.detectors.recurrent import LSTM
from jaxsz.models.initialisers import Init, uniform
from jaxsz.models.network import NetworkSpec
from jaxsz.models.position_codes import position_codes

Tokens = Float[Array, "batch leads 128"]

_WIDTH = 128
_HEADS = 4
_LAYERS = 4


class SampleStdNorm(LayerNorm):
    """Layer norm that divides by the sample standard deviation, plus a constant."""

    def spread(self, x: Float[Array, "*batch channels"]) -> Float[Array, "*batch 1"]:
        return x.std(-1, ddof=1, keepdims=True) + 1e-6


class Attention(nnx.Module):
    """Self-attention without an output projection.

    A `mask` acts after the softmax, which is not normalised again. The result is then scaled by
    a learned gain that starts at 0.
    """

    def __init__(self, mask: Bool[np.ndarray, "leads leads"] | None, rngs: nnx.Rngs) -> None:
        glorot = Init(lambda rngs, shape: uniform(rngs, shape, math.sqrt(3 / _WIDTH)), bias=0)
        self.query_key_value = Dense(_WIDTH, 3 * _WIDTH, rngs, glorot)
        self.mask = None if mask is None else tuple(map(tuple, mask.tolist()))
        self.gain = None if mask is None else nnx.Param(jnp.zeros(()))

    def __call__(self, x: Tokens, rngs: nnx.Rngs | None) -> Tokens:
        heads = self.query_key_value(x).reshape(*x.shape[:2], 3 * _HEADS, -1)
        query, key, value = jnp.split(heads, 3, axis=2)
        scores = jnp.einsum("bqhc,bkhc->bhqk", query, key) / math.sqrt(_WIDTH // _HEADS)
        weights = jax.nn.softmax(scores)
        if self.gain is not None:
            weights = self.gain[...] * weights * np.array(self.mask, np.float32)
        return jnp.einsum("bhqk,bkhc->bqhc", weights, value).reshape(x.shape)


def _layer(mask: Bool[np.ndarray, "leads leads"] | None, rngs: nnx.Rngs) -> Chain:
    feed_forward = Chain(
        Dense(_WIDTH, 4 * _WIDTH, rngs), jax.nn.relu, Dense(4 * _WIDTH, _WIDTH, rngs), Dropout(0.1)
    )
    return Chain(
        Residual(Chain(SampleStdNorm(_WIDTH), Attention(mask, rngs))),
        Residual(Chain(SampleStdNorm(_WIDTH), Residual(feed_forward), LayerNorm(_WIDTH))),
    )


def lead_tokens(x: Maps) -> Float[Array, "batch leads features"]:
    """Adds the sinusoidal code of each step's position, and joins the steps of each lead."""
    batch, leads, steps, channels = x.shape
    return x.reshape(batch, leads, -1) + position_codes(steps, channels).ravel()


def _leads_as_one_step(x: Tokens) -> Float[Array, "batch 1 leads"]:
    return x.mean(-1)[:, None]


def feature_transformer(spec: NetworkSpec, rngs: nnx.Rngs, *, guided: bool) -> Detector:
    """CNN2D tokens, attention between leads (neighbours only if `guided`), and a small LSTM."""
    leads, mask = len(spec.leads), adjacency(spec.leads) if guided else None
    convs = Chain(cnn_encoder(spec, rngs, mix_leads=False), Pool(2))
    encoder = Chain(
        convs, lead_tokens,
        Dense(256 * output_length(spec, convs), _WIDTH, rngs), LayerNorm(_WIDTH), Dropout(0.1),
        *(_layer(mask, rngs) for _ in range(_LAYERS)),
        _leads_as_one_step, LSTM.projection(leads, leads, rngs),
    )  # fmt: skip
    head = RecurrentHead(LSTM(leads, rngs), Chain(Dense(leads, spec.classes, rngs)))
    return Detector(spec, encoder, head)
