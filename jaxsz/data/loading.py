"""Reading batches ahead of the device with Grain."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import grain

from jaxsz.data.cache import usable_cores

Batch = TypeVar("Batch")

# More threads than this mostly wait for memory and for the interpreter's lock.
_MOST_THREADS = 16


@contextlib.contextmanager
def prefetched(
    make_batch: Callable[[int], Batch], start: int, stop: int
) -> Iterator[Iterator[Batch]]:
    """The batches `start` to `stop`, in order, made in the background by a thread for each core.

    There is no iterator state to checkpoint: a run resumes by starting from its step.
    """
    threads = min(max(2, usable_cores()), _MOST_THREADS)
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads + 2)
    batches = iter(grain.MapDataset.range(start, stop).map(make_batch).to_iter_dataset(options))
    try:
        yield batches
    finally:
        batches.close()
