"""Products in full float32, which accelerators would otherwise round."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

EXACT = jax.lax.Precision.HIGHEST


def exact_matmul(
    x: Float[Array, "*batch n"], matrix: Float[np.ndarray, "n m"]
) -> Float[Array, "*batch m"]:
    """A product with a constant."""
    return jnp.matmul(x, matrix.astype(np.float32), precision=EXACT)
