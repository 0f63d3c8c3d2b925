"""Eigenvalues of many small correlation matrices at once.

On CPU `jnp.linalg.eigvalsh` calls LAPACK for one matrix after another, and has it find the
eigenvectors too. In the tuned form every step is one vector operation across all the matrices.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsz.kernels.hardware import with_forms

Matrices = Float[Array, "size size count"]
Vectors = Float[Array, "size count"]

_HALVINGS = 24  # The bits of a float32.
_SMALL = 12
_NEGLIGIBLE = 1e-20


@jax.custom_jvp
def _by_bisection(matrices: Float[Array, "*batch size size"]) -> Float[Array, "*batch size"]:
    size = matrices.shape[-1]
    diagonal, couplings = _tridiagonal(matrices.reshape(-1, size, size).transpose(1, 2, 0))
    ranks = jnp.arange(size)[:, None]

    def halve(middle: Vectors, step: Array) -> tuple[Vectors, None]:
        too_high = _count_below(diagonal, couplings, middle) > ranks
        return middle + jnp.where(too_high, -step, step), None

    steps = size / 4 * 0.5 ** jnp.arange(_HALVINGS)
    values, _ = jax.lax.scan(halve, jnp.full_like(diagonal, size / 2), steps)
    return values.T.reshape(matrices.shape[:-1])


# Bisection only compares, so by itself it would have a gradient of zero.
_by_bisection.defjvp(lambda primals, tangents: jax.jvp(jnp.linalg.eigvalsh, primals, tangents))


@with_forms(cpu=_by_bisection)
def eigenvalues(matrices: Float[Array, "*batch size size"]) -> Float[Array, "*batch size"]:
    """The ascending eigenvalues of symmetric matrices. They must lie between 0 and `size`."""
    return jnp.linalg.eigvalsh(matrices)


def _tridiagonal(matrices: Matrices) -> tuple[Vectors, Vectors]:
    """Householder's reduction to tridiagonal form: the diagonal, and the squared off-diagonal."""
    parts = []
    while size := len(matrices):
        # Each loop reduces half of the rows, so the next one has a quarter of the entries.
        rows = size if size <= _SMALL else size // 2
        matrices, part = jax.lax.scan(_reflect, matrices, jnp.arange(rows))
        matrices = matrices[rows:, rows:]
        parts.append(part)
    diagonal, couplings = map(jnp.concatenate, zip(*parts, strict=True))
    return diagonal, jnp.maximum(couplings, _NEGLIGIBLE)


def _reflect(a: Matrices, k: Array) -> tuple[Matrices, tuple[Array, Array]]:
    index = jnp.arange(len(a))[:, None]
    row = jnp.where(index > k, a[k], 0)
    coupling = jnp.square(row).sum(0)
    v = jnp.where(index == k + 1, row + jnp.copysign(jnp.sqrt(coupling), row), row)
    v *= jnp.where(coupling > _NEGLIGIBLE, jax.lax.rsqrt(jnp.square(v).sum(0)), 0)
    # As a reduction, XLA:CPU takes 20 times as long over this product.
    product = jax.lax.fori_loop(0, len(a), lambda i, total: total + a[i] * v[i][None], 0 * v)
    w = 2 * (product - (product * v).sum(0) * v)
    a = a - v[:, None] * w[None] - w[:, None] * v[None]
    return a, (a[k, k], coupling)


def _count_below(diagonal: Vectors, couplings: Vectors, bounds: Vectors) -> Vectors:
    """Sturm's count: a matrix less `bound` has a negative pivot for each eigenvalue below it."""
    count = correction = jnp.zeros_like(bounds)
    for entry, coupling in zip(diagonal, couplings, strict=True):
        pivot = entry[None] - bounds - correction
        count, correction = count + jnp.signbit(pivot), coupling[None] / pivot
    return count
