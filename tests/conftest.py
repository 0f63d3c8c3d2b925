import os
import tempfile
from pathlib import Path

import pytest

# Before absl: its import resets logging, and absl's handler would then close pytest's stderr.
import submitit  # noqa: F401

from jaxsz.allocator import keep_freed_memory

os.environ["JAX_PLATFORMS"] = "cpu"
# Tests compile many programs and run each briefly, so LLVM's longer optimisations do not pay.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # ONNX Runtime reads it on import.


def pytest_configure(config):
    """Many tests, and the commands that they start, compile the same programs: once is enough."""
    keep_freed_memory()
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        # XLA's threads wait for one another, so workers that share cores slow each other badly.
        cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: count] or cores)
    folder = tempfile.TemporaryDirectory(prefix="jaxsz-compiled-")
    config.add_cleanup(folder.cleanup)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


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
def small_corpus(tmp_path_factory):
    """Twelve synthetic patients with two types of seizure, in short recordings."""
    from jaxsz.corpora.synthetic import write_corpus

    root = tmp_path_factory.mktemp("corpus") / "small"
    write_corpus(root, patients=12, duration_s=(20, 36), types=("fnsz", "gnsz"))
    return root


@pytest.fixture(scope="session")
def hybrid_run(tmp_path_factory, small_corpus):
    """A finished run of the hybrid network: all four stages, two folds, three updates each."""
    from tests.runs import run

    folder = tmp_path_factory.mktemp("hybrid")
    run("hybrid", small_corpus, folder, {"train.max_steps": 3, "train.batch_size": 16})
    return folder


@pytest.fixture(scope="session")
def detector_run(tmp_path_factory, small_corpus):
    """A finished run of a detector that has a carry and reads beyond its window."""
    from tests.runs import run

    folder = tmp_path_factory.mktemp("detector")
    settings = {"features.name": "sincnet", "train.max_steps": 30, "detection.reset_windows": 7}
    run("detector:cnn1d_lstm", small_corpus, folder, settings)
    return folder


@pytest.fixture(scope="session")
def eegnet_run(tmp_path_factory, small_corpus):
    """A finished run of a model that is no part of the package."""
    from tests.runs import run

    folder = tmp_path_factory.mktemp("eegnet")
    settings = {"model.name": "examples.eegnet:EEGNet", "train.max_steps": 30}
    run("custom", small_corpus, folder, settings)
    return folder


@pytest.fixture(scope="session")
def causal_run(tmp_path_factory, small_corpus):
    """Trained on two corpora at once, of which the second lacks an electrode."""
    import edfio

    from jaxsz.corpora.synthetic import write_corpus
    from tests.runs import run

    other = tmp_path_factory.mktemp("other")
    write_corpus(other, patients=2, duration_s=(20, 24), types=("fnsz",), seed=5)
    for path in other.rglob("*.edf"):
        edf = edfio.read_edf(path, lazy_load_data=False)
        edf.drop_signals([label for label in edf.labels if "O1" in label])
        edf.write(path)
    folder = tmp_path_factory.mktemp("causal")
    settings = {
        "data.root": f"{small_corpus},{other}",
        "data.montage": "banana18",
        "train.batch_size": 32,
        "stages.fit.epochs": 15,
        "stages.fit.min_updates": 0,
    }
    run("causal", small_corpus, folder, settings)
    return folder
