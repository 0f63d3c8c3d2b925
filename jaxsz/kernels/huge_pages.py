"""Copying weights into huge memory pages, which a CPU reads faster."""

import contextlib
import mmap
from collections.abc import Iterable, Sequence

import jax
import numpy as np

_PAGE_BYTES = 2**21
_ALIGNMENT = 64
"""JAX uses NumPy's memory without a copy only at a multiple of this."""


def in_huge_pages(arrays: Sequence[jax.Array], but: Iterable[jax.Array] = ()) -> list[jax.Array]:
    """Copies of the arrays, side by side in pages of 2 MiB, if they are on a CPU under Linux.

    A CPU's prefetcher stops at the end of each page, and its table of pages is small.

    Args:
        arrays: Arrays that will only be read.
        but: The arrays to leave where they are, because a copy would double their memory.
    """
    staying = set(map(id, but))
    sizes = {
        place: -(-x.nbytes // _ALIGNMENT) * _ALIGNMENT
        for place, x in enumerate(arrays)
        if id(x) not in staying and x.nbytes >= mmap.PAGESIZE
        if [device.platform for device in x.devices()] == ["cpu"]
    }
    moved, total = list(arrays), sum(sizes.values())
    if total < _PAGE_BYTES or not hasattr(mmap, "MADV_HUGEPAGE"):
        return moved
    memory = mmap.mmap(-1, total + 2 * _PAGE_BYTES, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # A kernel without huge pages.
        memory.madvise(mmap.MADV_HUGEPAGE)
    space = np.frombuffer(memory, np.uint8)
    start = -space.ctypes.data % _PAGE_BYTES
    for place, size in sizes.items():
        x = arrays[place]
        copy = space[start : start + x.nbytes].view(x.dtype).reshape(x.shape)
        copy[...], start = x, start + size
        moved[place] = jax.device_put(copy, x.device if x.committed else None, may_alias=True)
    return moved
