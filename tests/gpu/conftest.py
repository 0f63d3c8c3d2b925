"""`pytest -m gpu` runs these tests on a GPU. With `--rehearse`, the CPU runs the GPU's forms."""

import jax
import pytest

from tests.gpu.processes import forms


def pytest_runtest_setup(item):
    if not item.config.getoption("rehearse") and jax.default_backend() != "gpu":
        pytest.skip("needs a GPU, the extra `cuda`, and `-m gpu`")


@pytest.fixture(scope="session")
def rehearsal(pytestconfig):
    return pytestconfig.getoption("rehearse")


@pytest.fixture(scope="module", autouse=True)
def gpu_forms(rehearsal):
    with forms(rehearsal):
        yield
