import fcntl
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# Before absl: its import resets logging, and absl's handler would then close pytest's stderr.
import submitit  # noqa: F401

from jaxsz.allocator import keep_freed_memory

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # ONNX Runtime reads it on import.

# The workers inherit these, and read them as they start.
FOR_WORKERS = {
    "OPENBLAS_NUM_THREADS": "1",  # Or NumPy's idle threads spin on the other workers' cores.
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",  # Large pages need fewer page faults.
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",  # Programs need not name their lines of Python.
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
}


def xla_flags(only_quick_tests):
    """The quick tests run each program briefly, so optimising it does not pay. Slow ones train."""
    if not only_quick_tests:
        return "--xla_backend_optimization_level=1"
    # XLA's older code generator is quicker still, but later versions refuse its flag.
    older = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
    return (
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        f" --xla_cpu_parallel_codegen_split_count=1{older}"
    )


def pytest_addoption(parser):
    parser.addoption(
        "--rehearse", action="store_true", help="run the `gpu` tests on the CPU, in the GPU's forms"
    )


def wants_gpu(config):
    """Only the `gpu` tests may see a GPU. The others' expectations hold for the CPU."""
    return config.getoption("markexpr").split()[:1] == ["gpu"] and not config.getoption("rehearse")


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """The `gpu` tests mostly compile, so they get many workers, unless `-n` gives their number."""
    chosen = any(
        str(word).startswith(("-n", "--numproc")) for word in config.invocation_params.args
    )
    if wants_gpu(config) and not chosen and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = min(os.cpu_count(), 12), "worksteal"
    return (yield)


def pytest_configure(config):
    """Many tests, and the commands that they start, compile the same programs: once is enough."""
    if not wants_gpu(config):  # Those tests run XLA as a user would.
        os.environ["JAX_PLATFORMS"] = "cpu"
        is_quick = config.getoption("markexpr") == "not slow" or config.getoption("rehearse")
        os.environ.setdefault("XLA_FLAGS", xla_flags(is_quick))
    for name, value in FOR_WORKERS.items():
        os.environ.setdefault(name, value)
    keep_freed_memory()
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity") and not wants_gpu(config):
        # XLA's threads wait for one another, so workers that share cores slow each other badly.
        cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: count] or cores)
    folder = tempfile.TemporaryDirectory(prefix="jaxsz-compiled-")
    config.add_cleanup(folder.cleanup)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)


def pytest_collection_modifyitems(items):
    """Long files go first, so that the workers end together.

    One worker trains the shared runs for the docs, while the other has a file that needs none.
    """
    first = ("tests/test_docs.py", "tests/training/test_equivalence.py", "tests/training/")
    items.sort(key=lambda item: [not item.nodeid.startswith(start) for start in first])


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keeps tests, and the commands that they start, out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXSZ_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with real EEG in `data/` and the authors' outputs in `reference/`."""
    if not os.environ.get("JAXSZ_SHARED"):
        pytest.skip("needs real EEG: set JAXSZ_SHARED")
    return Path(os.environ["JAXSZ_SHARED"])


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Returns a folder that all workers share. The first to ask for it calls `make(folder)`."""
    base = tmp_path_factory.getbasetemp()
    base = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "made-once"
    base.mkdir(exist_ok=True)

    def made_once(name, make):
        with (base / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (done := base / f"{name}.done").exists():
                make(base / name)
                done.touch()
        return base / name

    return made_once


@pytest.fixture(scope="session")
def small_corpus(made_once):
    """Twelve synthetic patients with two types of seizure, in short recordings."""
    from jaxsz.corpora.synthetic import write_corpus

    size = {"patients": 12, "duration_s": (20, 36), "types": ("fnsz", "gnsz")}
    return made_once("small", lambda root: write_corpus(root, **size))


@pytest.fixture(scope="session")
def finished_run(made_once, tmp_path_factory, small_corpus):
    """Trains a config once for all workers. Each gets its own copy, which it may lock."""
    from tests.runs import run

    def finished_run(name, config, settings):
        first = made_once(name, lambda folder: run(config, small_corpus, folder, settings))
        return shutil.copytree(first, tmp_path_factory.mktemp(name), dirs_exist_ok=True)

    return finished_run


@pytest.fixture(scope="session")
def hybrid_run(finished_run):
    """A finished run of the hybrid network: all four stages, two folds, three updates each."""
    return finished_run("hybrid", "hybrid", {"train.max_steps": 3, "train.batch_size": 16})


@pytest.fixture(scope="session")
def detector_run(finished_run):
    """A finished run of a detector that has a carry and reads beyond its window."""
    settings = {"features.name": "sincnet", "train.max_steps": 30, "detection.reset_windows": 7}
    return finished_run("detector", "detector:cnn1d_lstm", settings)


@pytest.fixture(scope="session")
def eegnet_run(finished_run):
    """A finished run of a model that is no part of the package."""
    settings = {"model.name": "examples.eegnet:EEGNet", "train.max_steps": 30}
    return finished_run("eegnet", "custom", settings)


@pytest.fixture(scope="session")
def causal_run(finished_run, made_once, small_corpus):
    """Trained on two corpora at once, of which the second lacks an electrode."""
    import edfio

    from jaxsz.corpora.synthetic import write_corpus

    def write_without_o1(root):
        write_corpus(root, patients=2, duration_s=(20, 24), types=("fnsz",), seed=5)
        for path in root.rglob("*.edf"):
            edf = edfio.read_edf(path, lazy_load_data=False)
            edf.drop_signals([label for label in edf.labels if "O1" in label])
            edf.write(path)

    settings = {
        "data.root": f"{small_corpus},{made_once('other', write_without_o1)}",
        "data.montage": "banana18",
        "train.batch_size": 32,
        "optimizer.learning_rate": 3e-3,
        "stages.fit.epochs": 4,
        "stages.fit.min_updates": 0,
    }
    return finished_run("causal", "causal", settings)
