"""Products in full float32, which accelerators would otherwise round."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

EXACT = jax.lax.Precision.HIGHEST


def exact_matmul(
    x: Float[Array, "*batch n"], matrix: Float[np.ndarray, "n m"]
) -> Float[Array, "*batch m"]:
    """`x @ matrix` in full float32, for a constant matrix."""
    return jnp.matmul(x, matrix.astype(np.float32), precision=EXACT)
