"""The benchmarks keep up with the package, as far as that shows without running them."""

import importlib
import pkgutil
from pathlib import Path

import pytest

from jaxsz.kernels.hardware import pairs

FOLDER = Path(__file__).parents[1] / "benchmarks"
MODULES = sorted(
    ".".join(x.relative_to(FOLDER).with_suffix("").parts) for x in FOLDER.rglob("*.py")
)


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)


def test_each_module_imports_unless_it_needs_pytorch():
    for name in MODULES:
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            assert error.name == "torch", name


def test_each_gpu_form_has_a_case():
    parts = importlib.import_module("gpu.parts").parts(None)
    timed = {name for cases in parts.values() for name in cases if "." in name}
    # No packaged network has a transposed convolution.
    assert timed == pairs("gpu").keys() - {"stock_convolution.convolve_with"}


def test_the_phases_of_a_large_run_name_functions():
    scale = importlib.import_module("scale")
    for names in (scale.TRAINING | scale.EVALUATION).values():
        assert all(callable(pkgutil.resolve_name(f"jaxsz.{name}")) for name in names)
