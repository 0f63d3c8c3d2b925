import jax
import numpy as np
import pytest

from jaxsz.kernels.eigenvalues import eigenvalues


def noise(*shape):
    return np.random.default_rng(0).normal(0, 30, shape).astype(np.float32)


@pytest.mark.parametrize("size", [1, 20])
def test_eigenvalues_match_lapack_even_when_repeated(size):
    random = [np.atleast_2d(np.corrcoef(noise(size, columns))) for columns in (2, 5, 20, 300)]
    matrices = np.stack([*random, np.eye(size), np.ones((size, size)), np.zeros((size, size))])
    found = jax.jit(eigenvalues)(matrices)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(matrices), atol=2e-5)
