"""Whole runs of `jaxsz train`, each from an empty cache."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpu.sides import Figures, Ready, rehearsing
from jaxsz.configuration.loading import read_config

_TINY = ("train.max_steps=2", "train.batch_size=2", "train.stages=cnn", "model.name=cnn")
_DEFAULT_ALLOCATOR = (
    "import sys, jaxsz.allocator; jaxsz.allocator.keep_freed_memory = lambda: None; "
    "import jaxsz.train; sys.exit(jaxsz.train.main())"
)


def readme(allocator: bool = True) -> Ready:
    """The README's first command."""
    return _command([], allocator)


def siena(root: str | None, *settings: str) -> Ready:
    """The hybrid at the paper's schedule, with the leads and the split of `siena_excerpts`."""
    if not root:
        raise FileNotFoundError("Name the folder of the Siena excerpts with --siena.")
    excerpts = read_config("siena_excerpts:hybrid")
    own = (f"{key}={excerpts[key]}" for key in ("data.montage", "cv.split"))
    return _command([f"data.root={root}", *own, *settings], allocator=True)


def _command(settings: list[str], allocator: bool) -> Ready:
    def turn(_: float) -> Figures:
        start = ["-m", "jaxsz.train"] if allocator else ["-c", _DEFAULT_ALLOCATOR]
        flags = [f"--config.{each}" for each in [*settings, *_TINY * rehearsing()]]
        with tempfile.TemporaryDirectory() as folder, _utilisation() as percents:
            command = [sys.executable, *start, "--config=hybrid", f"--workdir={folder}/run", *flags]
            environment = os.environ | {"JAXSZ_CACHE": folder, "CUDA_CACHE_PATH": f"{folder}/cuda"}
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
            started = time.perf_counter()
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            figures = {"s": time.perf_counter() - started}
            if done.returncode:
                raise RuntimeError(
                    f"The command ended with {done.returncode}: {done.stderr[-999:]}"
                )
            results = json.loads(Path(folder, "run/results.json").read_text())
        figures["weighted_f1"] = results["metrics"]["weighted_f1"]["value"]
        return figures | ({"busy_share": float(np.mean(percents)) / 100} if percents else {})

    return Ready({"jaxsz": turn})


@contextlib.contextmanager
def _utilisation() -> Iterator[list[float]]:
    """After the block, the list holds the card's utilisation at every 200 ms of it, in percent."""
    percents: list[float] = []
    if rehearsing():
        yield percents
        return
    card = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    query = ["--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=200"]
    with subprocess.Popen(["nvidia-smi", f"--id={card}", *query], stdout=subprocess.PIPE) as watch:
        try:
            yield percents
        finally:
            watch.terminate()
        percents += [float(word) for word in watch.communicate()[0].split() if word.isdigit()]
