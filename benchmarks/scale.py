"""Rehearses a run on a corpus of TUSZ's shape, and measures each phase. Linux only.

    python benchmarks/scale.py 0.1 1

Each case is that share of 7,000 files of 675 patients, with 5 million windows of which 5 % are
ictal. The files have TUSZ's names and annotations, but hold three channels of noise, with a rhythm
in the seizures. A detector is cross-validated on them, and then evaluated on all of them in a new
process. The whole takes 8 GB of temporary disk space. Settings can be changed with
--config.KEY=VALUE.
"""

import argparse
import contextlib
import functools
import io
import multiprocessing
import os
import pkgutil
import re
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyedflib
from humanize import naturalsize

from jaxsz.allocator import keep_freed_memory
from jaxsz.command import parse_with_overrides
from jaxsz.disk import size_of

FILES, PATIENTS, WINDOWS, ICTAL_SHARE = 7000, 675, 5_000_000, 0.05
CHANNELS, RATE_HZ = ("EEG F7-REF", "EEG T3-REF", "EEG T5-REF"), 100
TYPES = ("fnsz", "gnsz", "cpsz", "absz", "tnsz", "tcsz")
# The cheapest detector, on two leads: the index has its full size, and the network hides little.
SETTINGS = {
    "data.montage": "F7-T3,T3-T5",
    "data.rate_hz": str(RATE_HZ),
    "data.window_s": "2",
    "cv.folds": "3",
    "features.groups": "bands",
    "model.width": "8",
    "augment.gain_db": "0",
    "augment.tilt_db": "0",
    "augment.lead_dropout": "0",
    "augment.alpha_uv": "0",
    "augment.patterns": "0",
    "model.level_weight": "0",
    "model.smooth_logits": "false",
    "model.smooth_s": "4",
    "cv.stratify": "false",
    "detection.fit_rule": "false",
    "train.balance": "",
    "train.hard_share": "0",
    "train.batch_size": "512",
    "stages.fit.min_updates": "0",
    "stages.fit.validations": "0",
    "stages.fit.epochs": "0.3",
}
# Each phase is the time in these functions, less that in any other phase which they call.
TRAINING = {
    "Opening the corpus": ["training.experiment:open_data"],
    "Preparing the signals": ["training.inputs:prepare"],
    "Index of windows": ["training.experiment:build_index", "runs.folder:Run.claim"],
    "Splits and `split.json`": [
        "training.experiment:folds_of",
        "data.split_files:SavedSplit.of",
        "data.split_files:SavedSplit.write",
    ],
    "Samplers": ["training.fits:Fit.sampler", "training.fits:cap_rows"],
    "Updates": ["training.loop:StageRun.fit"],
    "Validations": ["training.validation:Validation.predict"],
    "Scoring held-out windows": ["training.trainer:_score"],
    "Calibration": ["training.results:_calibrated"],
    "Thresholds": ["training.results:_with_thresholds"],
    "Metrics and intervals": ["tasks.labelled:Detection.summarise"],
    "`predictions.csv`": ["training.results:write_predictions"],
    "Report": ["runs.results:write_report"],
    "The rest of `train`": ["training.experiment:train"],
}
EVALUATION = {
    "`evaluate`: corpus, cache and index": ["evaluate:main"],
    "`evaluate`: the network": ["inference.model:Model.score_rows"],
    "`evaluate`: metrics": [
        "inference.evaluation:predictions_of",
        "tasks.labelled:Detection.summarise",
        "tasks.labelled:Detection.describe",
    ],
}
_LEAST_SHARE = 0.03
_WITH_ALL_THAT_IT_CALLS = "Scoring held-out windows"


class Phases:
    """The time in each phase, and the peak of RssAnon, which leaves out mapped files."""

    def __init__(self, functions: Mapping[str, list[str]]) -> None:
        self._functions, self._active, self._since = functions, [""], time.perf_counter()
        self._seconds: dict[str, float] = defaultdict(float)
        self._peak_mb: dict[str, float] = defaultdict(float)

    @contextlib.contextmanager
    def measured(self) -> Iterator[None]:
        threading.Thread(target=self._watch, daemon=True).start()
        with contextlib.ExitStack() as patches:
            for phase, names in self._functions.items():
                for name in names:
                    timed = self._timed(phase, pkgutil.resolve_name(f"jaxsz.{name}"))
                    patches.enter_context(mock.patch(f"jaxsz.{name.replace(':', '.')}", timed))
            yield

    def cells(self) -> dict[str, str]:
        if idle := [phase for phase in self._functions if phase not in self._seconds]:
            raise RuntimeError(f"These phases never ran: {', '.join(idle)}.")
        return {
            phase: f"{self._seconds[phase]:.2f} s | {self._peak_mb[phase]:,.0f} MB"
            for phase in self._functions
        }

    def _timed(self, phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def timed(*arguments: Any, **keywords: Any) -> Any:
            in_background = threading.current_thread() is not threading.main_thread()
            if in_background or self._active[-1] == _WITH_ALL_THAT_IT_CALLS:
                return function(*arguments, **keywords)
            self._switch([*self._active, phase])
            try:
                return function(*arguments, **keywords)
            finally:
                self._switch(self._active[:-1])

        return timed

    def _switch(self, active: list[str]) -> None:
        self._sample()
        now = time.perf_counter()
        self._seconds[self._active[-1]] += now - self._since
        self._active, self._since = active, now

    def _sample(self) -> None:
        phase = self._active[-1]
        (kilobytes,) = re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())
        self._peak_mb[phase] = max(self._peak_mb[phase], int(kilobytes) * 1024 / 1e6)

    def _watch(self) -> None:
        while True:
            self._sample()
            time.sleep(0.02)


def write_corpus(root: Path, share: float) -> None:
    """Files differ in length and patients in files. Half of the patients have seizures."""
    rng, files, patients = np.random.default_rng(0), round(share * FILES), round(share * PATIENTS)
    weights = rng.lognormal(size=patients)
    owners = np.r_[:patients, rng.choice(patients, files - patients, p=weights / weights.sum())]
    lengths = rng.lognormal(sigma=0.6, size=files)
    durations_s = (lengths / lengths.sum() * share * WINDOWS).round().astype(int) + 1
    seizing = (owners % 2 == 0) & (rng.random(files) < 0.4)
    ictal_share = ICTAL_SHARE * durations_s.sum() / durations_s[seizing].sum()

    root.mkdir()
    header = _edf_header(root / "header")
    rhythm = np.sin(2 * np.pi * 5 * np.arange(RATE_HZ) / RATE_HZ)
    for number, (owner, duration_s) in enumerate(zip(owners, durations_s, strict=True)):
        # Files that shared their noise would be recognised as copies of one patient's.
        noise = rng.standard_normal((duration_s, len(CHANNELS), RATE_HZ), np.float32)
        records, seizures = (300 * noise).astype("<i2"), []
        count = rng.integers(1, 6) * seizing[number]
        for slot in range(count):
            onset_s = int((slot + 0.3) * duration_s / count)
            seizures.append((onset_s, onset_s + max(1, round(ictal_share * duration_s / count))))
            records[slice(*seizures[-1]), 1] += (rng.uniform(50, 400) * rhythm).astype("<i2")
        part = {1: "dev", 2: "eval"}.get(owner // 2 % 10, "train")
        stem = f"p{owner:07}_s{number % 1000:03}_t{number // 1000:03}"
        path = root / "edf" / part / stem[:8] / f"{stem[9:13]}_2020" / "01_tcp_ar" / f"{stem}.edf"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(header[:236] + b"%-8d" % duration_s + header[244:] + records.tobytes())
        kind = TYPES[owner // 2 % len(TYPES)]
        _annotate(path.with_suffix(".csv_bi"), duration_s, ["TERM"], seizures, "seiz")
        _annotate(path.with_suffix(".csv"), duration_s, ["F7-T3", "T3-T5"], seizures, kind)


def _edf_header(scratch: Path) -> bytes:
    headers = pyedflib.highlevel.make_signal_headers(
        list(CHANNELS), sample_frequency=RATE_HZ, physical_min=-3276.8, physical_max=3276.7
    )
    second = np.zeros((len(CHANNELS), RATE_HZ))
    pyedflib.highlevel.write_edf(str(scratch), second, headers, file_type=pyedflib.FILETYPE_EDF)
    return scratch.read_bytes()[: 256 * (len(CHANNELS) + 1)]


def _annotate(
    path: Path, duration_s: int, leads: list[str], seizures: list[tuple[int, int]], label: str
) -> None:
    events = [(*span, label) for span in seizures] or [(0, duration_s, "bckg")]
    lines = [
        "# version = csv_v1.0.0",
        f"# duration = {duration_s}.00 secs",
        "channel,start_time,stop_time,label,confidence",
        *(f"{lead},{a}.0000,{b}.0000,{name},1.0000" for lead in leads for a, b, name in events),
    ]
    path.write_text("\n".join(lines) + "\n")


def measure_training(root: Path, source: str, settings: dict[str, str]) -> dict[str, str]:
    keep_freed_memory()
    from jaxsz.configuration.loading import load_config
    from jaxsz.training import experiment

    config = load_config(source, {"data.root": str(root / "corpus"), **settings})
    phases = Phases(TRAINING)
    with phases.measured():
        results = experiment.train(config, root / "run")
    data, by_class = results["data"], np.sum(results["confusion"]["window"], axis=1)
    facts = {
        "Files, patients, seizures": f"{data['recordings']:,}, {data['patients']}, "
        f"{data['seizures']:,}",
        "Windows (ictal)": f"{data['windows']:,} ({by_class[1] / by_class.sum():.1%})",
        "Signal cache": naturalsize(size_of(root / "cache/signals")),
        "Run folder": naturalsize(size_of(root / "run")),
    }
    return {name: f"{fact} |" for name, fact in facts.items()} | phases.cells()


def measure_evaluation(root: Path) -> dict[str, str]:
    keep_freed_memory()
    from jaxsz import evaluate

    phases = Phases(EVALUATION)
    with phases.measured(), contextlib.redirect_stdout(io.StringIO()):
        if evaluate.main([f"--model={root / 'run'}", "--fold=0", f"--data={root / 'corpus'}"]):
            raise RuntimeError("The evaluation failed.")
    return phases.cells()


def measure(share: float, source: str, settings: dict[str, str]) -> dict[str, str]:
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh,
    ):
        root = Path(folder)
        os.environ["JAXSZ_CACHE"] = str(root / "cache")
        write_corpus(root / "corpus", share)
        trained = fresh.submit(measure_training, root, source, settings).result()
        return trained | fresh.submit(measure_evaluation, root).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("shares", nargs="*", type=float, default=[0.1, 1], help="of TUSZ")
    parser.add_argument("--config", default="causal", help="a detector")
    options, overrides = parse_with_overrides(parser, sys.argv[1:])
    if not all(_LEAST_SHARE <= share <= 1 for share in options.shares):
        parser.error(f"give shares from {_LEAST_SHARE} to 1")
    settings = SETTINGS | overrides
    with tempfile.TemporaryDirectory() as compiled:
        # A first small case compiles, so that the compiler's time and memory hide no growth.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = compiled
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        _, *columns = [
            measure(s, options.config, settings) for s in [_LEAST_SHARE, *options.shares]
        ]
    print("| | " + " | ".join(f"{share:g}: time | Memory" for share in options.shares) + " |")
    print("|---" * (1 + 2 * len(columns)) + "|")
    for name in columns[0]:
        print(f"| {name} | " + " | ".join(column[name] for column in columns) + " |")


if __name__ == "__main__":
    main()
