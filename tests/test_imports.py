"""Imports point one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsz

PACKAGE = Path(jaxsz.__file__).parent
BASE = {
    "gpu_host",
    "errors",
    "storage",
    "console",
    "allocator",
    "compilation",
    "disk",
    "folders",
}
BASE |= {"pairs", "text", "migrations", "user_code"}
GROUND = ("signals", "annotations", "kernels", "scoring")
MAY_USE = {
    **{name: set() for name in GROUND},
    "corpora": {"signals", "annotations"},
    "data": {"signals", "annotations", "corpora"},
    "features": {"kernels"},
    "models": {"signals", "features", "kernels"},
    "reports": {"scoring"},
    "tasks": {"corpora", "data", "models", "scoring"},
    "configuration": {"signals", "annotations", "kernels", "data", "models", "tasks"},
    "inference": {*GROUND, "corpora", "data", "models", "tasks", "reports"},
}
MAY_USE["runs"] = set(MAY_USE)
MAY_USE["training"] = set(MAY_USE)
MAY_USE["deployment"] = set(MAY_USE) - {"training"}
MAY_USE["starter"] = {"command", "configuration", "inference", "training"}
MAY_USE["sweeps"] = set(MAY_USE)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_every_package_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_USE)


@pytest.mark.parametrize("name", [*MAY_USE, *sorted(BASE)])
def test_it_imports_only_what_lies_below(name):
    files = [PACKAGE / f"{name}.py"] if name in BASE else list((PACKAGE / name).rglob("*.py"))
    allowed = BASE | MAY_USE.get(name, set()) | {name}
    used = {
        (path.name, parts[1]) for path in files for parts in imported(path) if parts[0] == "jaxsz"
    }
    assert {pair for pair in used if pair[1] not in allowed} == set()


def test_no_modules_import_one_another_in_a_circle():
    """Imports inside functions and for type checking count too."""
    paths = {
        ".".join(("jaxsz", *path.relative_to(PACKAGE).with_suffix("").parts)): path
        for path in PACKAGE.rglob("*.py")
    }
    uses = {
        name: {".".join(parts[:end]) for parts in imported(path) for end in (-1, None)} & {*paths}
        for name, path in paths.items()
    }
    assert "jaxsz.inference.scorer" in uses["jaxsz.inference.folds"]
    graphlib.TopologicalSorter(uses).prepare()


def test_no_private_module_of_a_library_is_imported_but_for_the_coordinators_store():
    private = {
        (path.name, ".".join(parts))
        for path in PACKAGE.rglob("*.py")
        for parts in imported(path)
        if parts[0] != "jaxsz" and any(part[0] == "_" and part[-1] != "_" for part in parts)
    }
    assert private == {("cluster.py", "jax._src.distributed")}


def test_reading_scoring_and_help_do_not_load_jax():
    modules = ["corpora.registry", "signals.eeg", "scoring.detection", "__main__"]
    code = (
        f"import sys, {', '.join(f'jaxsz.{name}' for name in modules)}\n"
        "for verb in jaxsz.__main__.VERBS: __import__(f'jaxsz.{verb}')\n"
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
