"""The `feed` cases of `compare.py`: training batches out of a signal cache of many files.

Both sides draw with the trainer's samplers, read the same cache files, and deliver windows in the
cache's own layout, with their labels. The peer is the fastest of several `DataLoader`s, which
includes one without workers. A corpus of this size stays on the device by default, so a second row
times our feed as it runs for a larger one.
"""

import contextlib
import copy
import dataclasses
import itertools
import os
import resource
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch
from prepare import LABELS, write_corpus
from timing import Call, in_turns, row

from jaxsz.configuration.loading import load_config
from jaxsz.storage import write_csv
from jaxsz.training.device_check import last_stage
from jaxsz.training.feed import Feed
from jaxsz.training.fits import Fit
from jaxsz.training.stages import Stage
from jaxsz.training.step import Chunk

FILES, FILE_S = 2000, 120
_SOURCES = {"causal": "causal", "cnn2d_lstm": "detector:cnn2d_lstm"}
_TURN_S = 0.8
_Batches = Iterator[tuple[Any, Any]]
"""Windows, and their labels of shape (folds, updates, batch)."""


class Windows(torch.utils.data.Dataset):
    """Keeps every file mapped, and copies a batch straight into the tensor that it returns."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        self.index, self.folds = fits[0].index, len(fits)
        recordings = range(len(self.index.signals.recordings))
        self.arrays = [self.index.signals.array(number).T for number in recordings]

    def __getitem__(self, rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        index, length = self.index, self.index.grid.length
        shape = (self.folds, 1, len(rows) // self.folds)
        windows = torch.empty(0)
        if torch.utils.data.get_worker_info():  # In shared memory, as PyTorch's own collation does.
            size = len(rows) * length * len(index.signals.leads)
            windows = windows.new(windows._typed_storage()._new_shared(size))
        target = windows.resize_(len(rows), length, len(index.signals.leads)).numpy()
        starts = (index.position[rows] * index.grid.shift).tolist()
        for at, (number, start) in enumerate(
            zip(index.recording[rows].tolist(), starts, strict=True)
        ):
            target[at] = self.arrays[number][start : start + length]
        return windows.view(*shape, length, -1), torch.from_numpy(index.label[rows]).view(shape)


def theirs(dataset: Windows, stage: Stage, fits: Sequence[Fit], workers: int) -> _Batches:
    samplers = [fit.sampler(stage.seed_name) for fit in fits]
    rows = (np.concatenate([each.draw(step)[0] for each in samplers]) for step in itertools.count())
    tuning = {"prefetch_factor": 4, "multiprocessing_context": "fork"} if workers else {}
    return iter(
        torch.utils.data.DataLoader(dataset, None, sampler=rows, num_workers=workers, **tuning)
    )


def ours(stage: Stage, fits: Sequence[Fit]) -> _Batches:
    with Feed(fits, stage.program).training_calls(stage, 0, None) as calls:
        for call in calls:
            if call.span[0] == 0:  # The later calls use the same chunk.
                jax.block_until_ready(call.chunk)
                yield call.chunk, call.chunk.batches.labels


def seconds_per_window(start: Callable[[], _Batches]) -> float:
    """The steady time of a new stream. No other stream exists meanwhile, so none can read ahead."""
    batches = start()
    for turn_s in (_TURN_S / 2, _TURN_S):  # The first turn starts workers and empties their queues.
        started, windows = time.perf_counter(), 0
        while time.perf_counter() - started < turn_s:
            windows += np.prod(next(batches)[1].shape)
    return (time.perf_counter() - started) / windows


def first_operation(stage: Stage, fits: Sequence[Fit], dataset: Windows) -> Call:
    """A call that gets an update's batch as (leads, samples), checked against the peer's batch."""
    batch_of = jax.jit(jax.vmap(stage.program.batch_at, (Chunk(0, 0, None), None)))
    with contextlib.closing(ours(stage, fits)) as batches:
        chunk, all_labels = next(batches)
    steps = range(all_labels.shape[1])
    for step, (windows, labels) in zip(steps, theirs(dataset, stage, fits, 0), strict=False):
        batch = batch_of(chunk, step)
        np.testing.assert_array_equal(batch.inputs, windows[:, 0].mT)
        np.testing.assert_array_equal(batch.labels, labels[:, 0])
    with contextlib.closing(ours(stage, fits)) as batches:  # Too many windows to stay in a cache.
        chunks = [chunk for chunk, _ in itertools.islice(batches, 8)]
    places = itertools.cycle(itertools.product(chunks, steps))
    return lambda: jax.block_until_ready(batch_of(*next(places)))


def measure(name: str, options: Namespace) -> list[dict[str, Any]]:
    """The time for 1,000 windows."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # The peer keeps every file open.
    warnings.filterwarnings("ignore", "os.fork|This DataLoader")  # Its workers never use JAX.
    with tempfile.TemporaryDirectory() as folder:
        stage, fits = _training_set(_SOURCES[name], Path(folder))
        config = copy.deepcopy(fits[0].config)
        config.train.device_data_gb = 0
        forms = {"": fits, "_streamed": [dataclasses.replace(x, config=config) for x in fits]}
        dataset, cores = Windows(fits), len(os.sched_getaffinity(0))
        # Any feed leaves the device a transposition. What cutting adds to that counts as ours.
        first_s = in_turns({k: first_operation(stage, v, dataset) for k, v in forms.items()}, 2)
        windows = len(fits) * config.train.batch_size
        cutting_s = max(0, np.median(first_s[""] - first_s["_streamed"])) / windows

        peers = {n: partial(theirs, dataset, stage, fits, n) for n in (0, 1, cores, 2 * cores)}
        tried = {workers: seconds_per_window(start) for workers, start in peers.items()}
        best = min(tried, key=tried.__getitem__)
        rivals = [*(partial(ours, stage, own) for own in forms.values()), peers[best]]
        count = max(5, round(options.seconds / 4))
        rounds = [list(map(seconds_per_window, rivals)) for _ in range(count)]
    *ours_s, peer_s = np.transpose(rounds) + np.array([[cutting_s], [0], [0]])
    return [
        row("torch", 1000 * own_s, 1000 * peer_s)
        | {
            "case": f"feed/{name}{form}",
            "files": FILES,
            "windows_per_s": 1 / float(np.median(own_s)),
            "first_operation_us": 1e6 * float(np.median(first_s[form])) / windows,
            "peer_workers": best,
            "peer_windows_per_s_by_workers": {n: 1 / each for n, each in tried.items()},
        }
        for form, own_s in zip(forms, ours_s, strict=True)
    ]


def _training_set(source: str, folder: Path) -> tuple[Stage, list[Fit]]:
    """Recordings of noise, each its own, as copies would be recognised as one patient's."""
    (recording,) = write_corpus(folder, 1, FILE_S / 3600)
    (corpus := folder / "corpus").mkdir()
    content, rng = recording.path.read_bytes(), np.random.default_rng(0)
    header = content[: 256 * (len(LABELS) + 1)]
    for number in range(FILES):
        samples = rng.integers(-5000, 5000, (len(content) - len(header)) // 2, np.int16)
        (corpus / f"{number}.edf").write_bytes(header + samples.tobytes())
    table = [[f"{n}.edf", f"p{n // 10}", *(("", "") if n % 2 else (30, 45))] for n in range(FILES)]
    write_csv(corpus / "seizures.csv", ["file", "patient", "onset", "offset"], table)
    settings = {"data.root": str(corpus), "data.cache": str(folder / "cache")}
    config = load_config(source, settings | {"train.balance": (), "train.hard_share": 0.0})
    stage, fits = last_stage(config)
    endless = dataclasses.replace(stage.plan, steps=10**9, validate_every=10**9)
    return dataclasses.replace(stage, plan=endless), fits
