"""What a repeated command leaves out."""

import json
import os
import subprocess
import sys

import pytest

from tests.edf_files import noise, write_edf

WATCHED = """
import json, os, sys
from jaxsz.__main__ import main

os.sched_getaffinity = lambda _: {0}
called = set()
def watch(frame, event, _):
    if frame.f_code.co_name == "backend_compile_and_load":
        called.add(frame.f_code.co_name)
sys.settrace(watch)
assert main(sys.argv[1:]) == 0
print(json.dumps([sorted(called), sorted(sys.modules)]))
"""
UNUSED = {
    "orbax",
    "grain",
    "sklearn",
    "matplotlib",
    "scipy.special",
    "scipy.fft",
}


def predict(folder, *flags):
    """What ran of compiling, the modules that were imported, and the files written."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"JAXSZ_CACHE": str(folder / "cache"), "JAX_PLATFORMS": "cpu"}
    arguments = ["predict", folder / "a.edf", f"--out={folder / 'out'}", "--threshold=0", *flags]
    done = subprocess.run(
        [sys.executable, "-c", WATCHED, *arguments], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    called, modules = json.loads(done.stdout)
    return called, set(modules), {path.name: path.read_bytes() for path in folder.glob("out/a*")}


def test_a_second_predict_compiles_nothing_and_writes_the_same(tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 20))
    called, _, first = predict(tmp_path, "--model=starter")
    assert called == ["backend_compile_and_load"]
    called, modules, second = predict(tmp_path, "--model=starter")
    assert called == [] and not modules & UNUSED
    assert first == second and b"EEG of event 1" in second["a.html"]


@pytest.mark.slow
def test_predict_writes_the_same_from_a_damaged_cache_and_mends_it(tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 20))
    *_, first = predict(tmp_path, "--model=starter")
    for path in tmp_path.glob("cache/compiled/*"):
        path.write_bytes(path.read_bytes()[:100])
    called, _, second = predict(tmp_path, "--model=starter")
    assert called == ["backend_compile_and_load"] and first == second
    assert predict(tmp_path, "--model=starter")[0] == []
