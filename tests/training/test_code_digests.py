"""What counts as a change to the user's code."""

import importlib
import linecache
import os
import subprocess
import sys
import textwrap

import pytest

from jaxsz.runs.code_digests import CodeDigests
from jaxsz.user_code import name_of

FILES = {
    "lab/__init__.py": "",
    "lab/net.py": '''
        """A network."""
        import numpy as np
        from . import layers
        from lab_sizes import WIDTH

        class Net:
            def __call__(self, x):
                from lab.parts.late import scale  # Only when called.
                return layers.act(x) * WIDTH * scale

        if __name__ == "__main__":
            import lab_plots
            print(1)
    ''',
    "lab/layers.py": "def act(x):\n    return x + 1\n",
    "lab/parts/late.py": "scale = 1\n",
    "lab/unused.py": "x = 1\n",
    "lab_sizes.py": "WIDTH = 1\n",
    "lab_plots.py": "x = 1\n",
}

SCRIPT = """
import functools, jax, numpy as np
from flax import nnx
from jaxsz.runs.code_digests import CodeDigests
GAIN, TAPS, NAMES, unused = 2, np.array([1.0, 5.0]), {"a", "b", "c", "d"}, 10
INIT = nnx.initializers.normal(0.02)

@jax.jit
def helper(x, power=3):
    return x**power if "a" in {"a", "b", "c", "d"} else NAMES

class Base(nnx.Module):
    size = 7

def make(shift):
    def shifted(x):
        return x + shift
    return shifted
shifted = make(11)

class Net(Base):
    def __init__(self, spec, rngs):
        super().__init__()
        self.init = INIT
    def __call__(self, x):  # Remark.
        return shifted(helper(x)) * GAIN * TAPS - 13

found = CodeDigests({"__main__:Net": Net}).digests
"""


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0].startswith("lab")]:
        del sys.modules[name]
    importlib.invalidate_caches()


def digests():
    return CodeDigests({"lab.net:Net": importlib.import_module("lab.net").Net}).digests


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture
def lab(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(textwrap.dedent(text))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    forget()


def test_it_covers_the_modules_in_use_whether_or_not_they_have_run(lab):
    before = digests()
    assert set(before) == {"lab.net", "lab.layers", "lab.parts.late", "lab_sizes"}
    assert "lab.parts.late" not in sys.modules
    sys.modules["lab.net"].Net()(1)
    assert digests() == before


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("lab/net.py", "* WIDTH", "/ WIDTH", {"lab.net"}),
        ("lab/layers.py", "1", "0", {"lab.layers"}),
        ("lab/parts/late.py", "1", "1.0", {"lab.parts.late"}),
        ("lab_sizes.py", "1", "2", {"lab_sizes"}),
        ("lab/net.py", "A network.", "Another text.\n\n", set()),
        ("lab/net.py", "# Only when called.", "", set()),
        ("lab/net.py", "print(1)", "print(2)", set()),
        ("lab/unused.py", "1", "2", set()),
    ],
)
def test_an_edit_to_a_module(lab, file, old, new, changed):
    before = digests()
    edit(lab / file, old, new)
    forget()
    assert {name for name, digest in digests().items() if digest != before[name]} == changed


def test_the_code_that_runs_counts_and_not_a_later_edit(lab, capsys):
    before = digests()
    edit(lab / "lab/layers.py", "1", "2")
    assert digests() == before and "reload" in capsys.readouterr().err
    importlib.reload(sys.modules["lab.layers"])
    assert digests() != before


def run_cell(text, name, with_source=True):
    if with_source:
        linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    scope = {"__name__": "__main__"}
    exec(compile(text, name, "exec"), scope)
    linecache.cache.pop(name, None)
    return scope["found"]


def test_an_edit_to_a_notebook():
    before = run_cell(SCRIPT, "<cell-1>")
    assert {"__main__:Net", "__main__:Base", "__main__:helper"} <= set(before)
    for old, new in [("10\n", "20\n\n\n"), ("# Remark.", "")]:
        assert run_cell(SCRIPT.replace(old, new), "<cell-2>") == before
    edits = {"= 2,": "= 3,", "5.0": "6.0", "0.02": "0.03", "=3)": "=4)", "x**": "x*", "= 7": "= 8"}
    for old, new in (edits | {"11": "12", "13": "14", '"d"},': '"e"},'}).items():
        after = run_cell(SCRIPT.replace(old, new), "<cell-3>")
        assert after["__main__:Net"] != before["__main__:Net"], old


def test_code_without_source_is_never_taken_for_the_same():
    cell = SCRIPT + "again = CodeDigests({'__main__:Net': Net}).digests; found = found, again, Net"
    first, same_object, _kept = run_cell(cell, "<stdin>", with_source=False)
    assert first == same_object != run_cell(cell, "<stdin>", with_source=False)[0]


def test_digests_are_those_that_runs_have_stored(lab):
    assert digests()["lab.net"] == "dc679175449ee1cf"
    assert run_cell(SCRIPT, "<cell-1>")["__main__:Net"] == "285ee07a3b849528"


def test_a_function_that_a_factory_made_counts_with_its_arguments():
    def make(gamma):
        def loss(x):
            return x**gamma

        return CodeDigests({name_of(loss): loss}).digests

    assert make(1) == make(1) != make(2)
    assert CodeDigests({"numpy:mean": importlib.import_module("numpy").mean}).digests == {}


@pytest.mark.slow
def test_a_script_has_one_digest_in_every_process(tmp_path):
    text, printed = SCRIPT + "print(found)", set()
    for seed in "12":
        (tmp_path / f"{seed}.py").write_text(text)
        command = [sys.executable, tmp_path / f"{seed}.py"]
        environment = os.environ | {"PYTHONHASHSEED": seed}
        printed.add(subprocess.check_output(command, env=environment, text=True))
    assert len(printed) == 1 and "__main__:Net" in printed.pop()
