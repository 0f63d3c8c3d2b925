"""Measures the speed and peak memory of preparing signals, for corpora of different sizes.

    python benchmarks/prepare.py 10x1 100x1 2x24

Each case is FILESxHOURS of noise on 23 channels at 256 Hz, prepared as banana18 at 200 Hz in a
process of its own. An hour takes 94 MB of temporary disk space.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyedflib

from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.data.cache import prepare
from jaxsz.signals.eeg import read_header
from jaxsz.signals.montage import MONTAGES

LABELS = (*MONTAGES["referential19"], "A1", "A2", "FT9", "FT10")
SOURCE_HZ = 256


def write_corpus(root: Path, files: int, hours: float) -> Corpus:
    """Writes files that repeat one minute of noise."""
    minute = np.random.default_rng(0).normal(scale=30, size=(len(LABELS), 60 * SOURCE_HZ))
    headers = pyedflib.highlevel.make_signal_headers(list(LABELS), sample_frequency=SOURCE_HZ)
    seed = root / "minute.edf"
    pyedflib.highlevel.write_edf(str(seed), minute, headers, file_type=pyedflib.FILETYPE_EDF)
    data, header_bytes, minutes = seed.read_bytes(), 256 * (len(LABELS) + 1), round(60 * hours)
    header = data[:236] + f"{60 * minutes:<8}".encode() + data[244:header_bytes]
    recordings = []
    for index in range(files):
        path = root / f"{index}.edf"
        with path.open("wb") as file:
            file.writelines([header, *[data[header_bytes:]] * minutes])
        recordings.append(Recording(path, path.name, "noise", read_header(path).duration_s, ()))
    return Corpus(root, "noise", tuple(recordings))


def measure(corpus: Corpus, workers: int) -> tuple[float, float, float]:
    """Seconds to build the cache, seconds to find it again, and the peak resident MB."""
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        prepare(corpus, "banana18", 200, folder=corpus.root / "cache", workers=workers, strict=True)
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds[0], seconds[1], peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["10x1", "100x1", "2x24"])
    parser.add_argument("--workers", type=int, default=0, help="threads (default: all cores)")
    arguments = parser.parse_args()
    print("| Corpus | Build | Times real time | Reuse | Peak memory |\n|---|---|---|---|---|")
    for case in arguments.cases:
        files, hours = case.split("x")
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as root, ProcessPoolExecutor(1, context) as process:
            corpus = write_corpus(Path(root), int(files), float(hours))
            build_s, reuse_s, peak_mb = process.submit(measure, corpus, arguments.workers).result()
        speed = sum(recording.duration_s for recording in corpus) / build_s
        print(
            f"| {files} × {hours} h | {build_s:.1f} s | {speed:,.0f} | {1e3 * reuse_s:.0f} ms "
            f"| {peak_mb:.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
