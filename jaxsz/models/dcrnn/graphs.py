"""The two graphs over the leads, and the matrices that diffuse a signal along their edges."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsz.kernels.exact import EXACT
from jaxsz.signals.positions import lead_positions

Graph = Float[Array, "*batch leads leads"]
"""Row i holds the weights of the edges from lead i."""
Diffusion = Float[Array, "*batch terms leads leads"]

_FARTHEST = 0.9
_NEIGHBOURS = 3
_TINY = 1e-6


def distances(positions: Float[Array, "leads 3"]) -> Float[Array, "leads leads"]:
    """The length of the straight line between each two positions."""
    return jnp.linalg.norm(positions[:, None] - positions[None], axis=-1)


def distance_graph(distance: Float[Array, "leads leads"]) -> Graph:
    """exp(−(d / σ)²), where σ is the standard deviation of all d, and 0 where d is above 0.9."""
    weights = jnp.exp(-jnp.square(distance / jnp.maximum(distance.std(), _TINY)))
    return jnp.where(distance > _FARTHEST, 0, weights)


def correlation_graph(features: Float[Array, "batch seconds leads bins"]) -> Graph:
    """The absolute cosine between leads' features. A row keeps itself and its 3 largest others.

    Of equal cosines, the earlier lead's is kept.
    """
    products = jnp.einsum("bsif,bsjf->bij", features, features, precision=EXACT)
    norms = jnp.maximum(jnp.sqrt(jnp.square(features).sum((1, 3))), _TINY)
    itself = np.eye(features.shape[2], dtype=bool)
    cosines = jnp.where(itself, -1, jnp.abs(products) / (norms[:, :, None] * norms[:, None]))
    this, other = cosines[..., None], cosines[..., None, :]
    rank = jnp.where(np.tri(len(itself), k=-1, dtype=bool), other >= this, other > this).sum(-1)
    return jnp.where(itself, 1, jnp.where(rank < _NEIGHBOURS, cosines, 0))


def scaled_laplacian(graph: Float[Array, "leads leads"]) -> Float[Array, "leads leads"]:
    """2L / λmax − I, where L is the symmetric normalised Laplacian. −I if no leads are joined."""
    identity, degrees = jnp.eye(len(graph)), graph.sum(-1)
    laplacian = identity - graph / jnp.sqrt(degrees[:, None] * degrees[None])
    return 2 * laplacian / jnp.maximum(jnp.linalg.eigvalsh(laplacian)[-1], _TINY) - identity


def random_walks(graph: Graph) -> tuple[Graph, Graph]:
    """One step of a random walk along the edges of a directed graph, and one against them."""
    along, against = ((x / x.sum(-1, keepdims=True)).mT for x in (graph, graph.mT))
    return along, against


def diffusion(supports: Sequence[Graph]) -> Diffusion:
    """The matrices that give the terms x, and then S·x and 2·S·S·x − x for each support S.

    As in the authors' code, the second support starts from the first one's S·x instead of x.
    """
    start = jnp.broadcast_to(jnp.eye(supports[0].shape[-1]), supports[0].shape)
    terms = [start]
    for support in supports:
        once = jnp.matmul(support, start, precision=EXACT)
        terms += [once, 2 * jnp.matmul(support, once, precision=EXACT) - start]
        start = once
    return jnp.stack(terms, axis=-3)


@functools.cache
def distance_diffusion(leads: tuple[str, ...]) -> Float[np.ndarray, "terms leads leads"]:
    """`diffusion` for a montage's distance graph. It is computed once, and traced as a constant."""
    positions = lead_positions(leads).astype(np.float32)
    with jax.ensure_compile_time_eval():
        of = jax.jit(lambda x: diffusion([scaled_laplacian(distance_graph(distances(x)))]))
        return np.asarray(of(positions))
