"""What a repeated command leaves out, and that it never runs a stale program."""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys

import flax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.deployment.profiling import untrained_weights
from jaxsz.inference import trace_cache
from jaxsz.inference.batching import Layout
from jaxsz.inference.kept_programs import network_program
from jaxsz.inference.predictor import NetworkPredictor
from jaxsz.inference.trace_cache import keeping_traces, kept
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.products import matmul
from jaxsz.models.architecture import Architecture
from jaxsz.models.network import NetworkSpec
from tests.devices import on_devices
from tests.edf_files import noise, write_edf

SPEC = NetworkSpec("cnn1d_lstm", ("CZ",) * 2, 200, 800, 2, {"name": "raw"})
RNG = np.random.default_rng(0)
TRACED = []


@contextlib.contextmanager
def command(folder):
    """As in a new process whose compiled programs are in `folder`."""
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.numpy.zeros(3).block_until_ready()  # JAX opens its own cache once, and not in `folder`.
    with contextlib.ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.delitem(sys.modules, "jax")
            stack.enter_context(keeping_traces())
        jax.config.update("jax_compilation_cache_dir", str(folder))
        stack.callback(jax.config.update, "jax_compilation_cache_dir", before)
        yield


@pytest.fixture(autouse=True)
def steady_cores(monkeypatch):
    """A scheduler may change a process's cores, which is a reason to trace again."""
    monkeypatch.setattr("jaxsz.data.cache.usable_cores", lambda: 1)


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Stand-ins for the source of the package and of Flax, which tests may edit."""
    folder = tmp_path / "package"
    (folder / "models").mkdir(parents=True)
    (folder / "models" / "layer.py").write_text("GAIN = 1")
    (tmp_path / "flax").mkdir()
    (tmp_path / "flax" / "a.py").touch()
    monkeypatch.setattr(trace_cache, "_PACKAGE", folder)
    monkeypatch.setattr(flax.__spec__, "submodule_search_locations", [str(tmp_path / "flax")])
    return folder


def made(folder, content):
    with command(folder):
        return kept("program", lambda: content)


def edit_keeping_size_and_time(path):
    state = path.stat()
    path.write_text("GAIN = 2")
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))


CHANGES = {
    "source": lambda package, _: edit_keeping_size_and_time(package / "models" / "layer.py"),
    "new file": lambda package, _: (package / "table.npy").touch(),
    "version": lambda _, patch: patch.setattr(np, "__version__", "99"),
    "library's files": lambda package, _: (package.parent / "flax" / "a.py").unlink(),
    "XLA's flags": lambda _, patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2"),
    "cores": lambda _, patch: patch.setattr("jaxsz.data.cache.usable_cores", lambda: 999),
    "devices": lambda _, patch: patch.setattr(jax, "local_devices", lambda: jax.devices() * 2),
    "precision": lambda *_: jax.default_matmul_precision("bfloat16"),
    "float64": lambda *_: jax.enable_x64(True),
    "platform": lambda *_: targeting("tpu"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_entry_is_used_until_anything_that_tracing_reads_changes(
    package, tmp_path, monkeypatch, change
):
    assert [made(tmp_path / "cache", content) for content in (b"old", b"new")] == [b"old"] * 2
    with CHANGES[change](package, monkeypatch) or contextlib.nullcontext():
        assert made(tmp_path / "cache", b"new") == b"new"


def test_nothing_is_kept_if_the_package_changes_during_a_command(package, tmp_path):
    with command(tmp_path / "cache"):
        edit_keeping_size_and_time(package / "models" / "layer.py")
        assert kept("program", lambda: b"mixed") == b"mixed"
    assert not list(tmp_path.glob("cache/traced-*"))


def test_nothing_is_kept_in_a_program_that_has_imported_jax():
    with keeping_traces():
        assert [kept("program", lambda x=x: x) for x in (b"old", b"new")] == [b"old", b"new"]


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_replaced(package, tmp_path, damage):
    made(tmp_path / "cache", b"old")
    (path,) = tmp_path.glob("cache/traced-*")
    path.write_bytes(damage(path.read_bytes()))
    assert [made(tmp_path / "cache", content) for content in (b"new", b"newer")] == [b"new"] * 2


def test_a_cache_that_cannot_be_written_costs_only_time(package, tmp_path):
    (tmp_path / "file").touch()
    assert [made(tmp_path / "file" / "cache", x) for x in (b"old", b"new")] == [b"old", b"new"]


def layer(architecture, weights, x):
    TRACED.append(x.shape)
    return architecture.spec.rate_hz * matmul(x, weights["a"] @ weights["a"]) + weights["b"]


def calling_back(architecture, weights, x):
    return jax.pure_callback(np.sin, x, x) + weights["b"]


def test_a_kept_program_takes_new_weights_and_follows_spec_precision_and_shape(tmp_path):
    def run(rate_hz, precision, rows):
        weights = {"a": jnp.array(RNG.random((3, 3))), "b": jnp.array(RNG.random(3))}
        x, architecture = RNG.random((rows, 3), np.float32), Architecture.__new__(Architecture)
        architecture.spec = dataclasses.replace(SPEC, rate_hz=rate_hz)
        TRACED.clear()
        with command(tmp_path):
            prepare, program = network_program(layer, architecture, precision, weights, x)
        prepared, was_traced = prepare(weights), bool(TRACED)
        assert len(prepared) == 2 and prepared[0] is weights["b"]
        error = np.abs(program(prepared, x) / layer(architecture, weights, x) - 1).max()
        assert error < 1e-6 if precision == "float32" else 1e-5 < error < 1e-2
        return was_traced

    cases = [(1, "float32", 8), (2, "float32", 8), (1, "bfloat16", 8), (1, "float32", 9)]
    assert [run(*case) for case in cases * 2] == [True] * 4 + [False] * 4


def test_a_program_that_cannot_be_exported_is_traced_each_time(tmp_path):
    architecture, weights, x = Architecture.__new__(Architecture), {"b": jnp.ones(3)}, jnp.ones(3)
    architecture.spec = SPEC
    for _ in range(2):
        with command(tmp_path):
            prepare, run = network_program(calling_back, architecture, "float32", weights, x)
        np.testing.assert_allclose(run(prepare(weights), x), 1 + np.sin(1), rtol=1e-6)


def kept_and_fresh_agree(folder):
    os.sched_getaffinity = lambda _: {0}
    architecture, layout = Architecture(SPEC), Layout(jax.device_count(), 3)
    folds = [untrained_weights(architecture)] * 2
    windows = 30 * RNG.standard_normal((layout.size, 2, 800), np.float32)
    outputs = []
    for context in (contextlib.nullcontext(), command(folder), command(folder)):
        with context:
            predictor = NetworkPredictor(architecture, folds).on_all_devices(layout, 800)
        outputs.append(predictor(windows, np.zeros(layout.size, bool), predictor.initial_state()))
    for output, _ in outputs[1:]:
        np.testing.assert_array_equal(output, outputs[0][0])


@pytest.mark.slow
def test_kept_programs_run_on_several_devices(tmp_path):
    on_devices(3, kept_and_fresh_agree, tmp_path)
    assert len(list(tmp_path.glob("traced-*"))) == 3  # The network's size, encoder and head.


WATCHED = """
import json, os, sys
from jaxsz.__main__ import main

os.sched_getaffinity = lambda _: {0}
called = set()
def watch(frame, event, _):
    if frame.f_code.co_name in ("hoist", "backend_compile_and_load"):
        called.add(frame.f_code.co_name)
sys.settrace(watch)
assert main(sys.argv[1:]) == 0
print(json.dumps([sorted(called), sorted(sys.modules)]))
"""
UNUSED = {
    "flax",
    "optax",
    "orbax",
    "grain",
    "sklearn",
    "matplotlib",
    "scipy.special",
    "scipy.fft",
}


def predict(folder, *flags):
    """What ran of tracing and compiling, the modules that were imported, and the files written."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"JAXSZ_CACHE": str(folder / "cache"), "JAX_PLATFORMS": "cpu"}
    arguments = ["predict", folder / "a.edf", f"--out={folder / 'out'}", "--threshold=0", *flags]
    done = subprocess.run(
        [sys.executable, "-c", WATCHED, *arguments], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    called, modules = json.loads(done.stdout)
    return called, set(modules), {path.name: path.read_bytes() for path in folder.glob("out/*")}


def test_a_second_predict_traces_and_compiles_nothing_and_writes_the_same(tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 20))
    called, _, first = predict(tmp_path, "--model=starter")
    assert called == ["backend_compile_and_load", "hoist"]
    called, modules, second = predict(tmp_path, "--model=starter")
    assert called == [] and not modules & UNUSED
    assert first == second and b"EEG of event 1" in second["a.html"]


@pytest.mark.slow
def test_predict_writes_the_same_from_a_damaged_cache(tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 20))
    *_, first = predict(tmp_path, "--model=starter")
    for path in tmp_path.glob("cache/compiled/*"):
        path.write_bytes(path.read_bytes()[:100])
    called, _, second = predict(tmp_path, "--model=starter")
    assert called == ["backend_compile_and_load", "hoist"] and first == second


@pytest.mark.slow
def test_the_users_own_model_is_always_traced(eegnet_run, tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 20))
    calls = [predict(tmp_path, f"--model={eegnet_run}", "--trust-code")[0] for _ in range(2)]
    assert calls[1] == ["hoist"] and not list(tmp_path.glob("cache/compiled/traced-*"))
