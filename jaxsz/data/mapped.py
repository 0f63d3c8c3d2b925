"""Reading many windows of many cached recordings in one copy.

All the files are mapped into one range of addresses, which makes a corpus one array. A batch is
then a single `numpy.take`, which holds neither the interpreter's lock nor a file descriptor, so
reading scales with the cores and not with the number of files that may be open.
"""

import ctypes
import math
import mmap
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float32, Int

_MAP_FIXED = 0x10  # On Linux and macOS.
_ALIGNMENT = 64
"""XLA:CPU uses a host array without copying it if it starts at a multiple of so many bytes."""


class MappedFiles:
    """Time-major float32 files of `leads` channels, read in blocks of `block` samples.

    Raises:
        OSError: A file cannot be opened, or the system refuses the addresses or the maps.
    """

    def __init__(self, paths: Sequence[Path], lengths: Sequence[int], leads: int, block: int):
        self._leads, self._block, block_bytes = leads, block, 4 * leads * block
        # Each file starts on a page and on a block. Addresses that are never read cost nothing.
        unit = math.lcm(mmap.ALLOCATIONGRANULARITY, block_bytes)
        sizes = 4 * leads * np.array(lengths, np.int64)
        starts = np.concatenate([[0], np.cumsum(sizes + -sizes % unit)])
        # Closing this map also unmaps the files that are laid over it.
        addresses = mmap.mmap(-1, int(starts[-1]) + unit, mmap.MAP_PRIVATE, mmap.PROT_READ)
        self.blocks = np.frombuffer(addresses, "<f4").reshape(-1, leads * block)
        """All the files, one time-major block in each row, with unused rows between them."""
        self._first_block = starts[:-1] // block_bytes
        for path, start, size in zip(paths, starts.tolist(), sizes.tolist(), strict=False):
            if size:
                _map_at(self.blocks.ctypes.data + start, path, size)

    def block_at(
        self, file: Int[np.ndarray, "*shape"], start: Int[np.ndarray, "*shape"]
    ) -> Int[np.ndarray, "*shape"]:
        """The row of `blocks` that holds a file's sample `start`."""
        return self._first_block[file] + start // self._block

    def read(
        self, file: Int[np.ndarray, "windows"], start: Int[np.ndarray, "windows"], samples: int
    ) -> Float32[np.ndarray, "windows samples leads"]:
        """Reads a window from each `file`. `start` and `samples` must be multiples of the block.

        Samples that lie outside a file have arbitrary values.
        """
        wanted = self.block_at(file, start)[:, None] + np.arange(samples // self._block)
        windows = aligned_empty((*wanted.shape, self.blocks.shape[1]))
        self.blocks.take(wanted, axis=0, out=windows, mode="clip")
        return windows.reshape(len(file), samples, self._leads)


def aligned_empty(shape: tuple[int, ...]) -> Float32[np.ndarray, "*shape"]:
    """`np.empty` in float32, at an address that suits JAX."""
    size = math.prod(shape)
    room = np.empty(size + _ALIGNMENT // 4, np.float32)
    skip = -room.ctypes.data % _ALIGNMENT // 4
    return room[skip : skip + size].reshape(shape)


_mmap = ctypes.CDLL(None, use_errno=True).mmap
_mmap.restype = ctypes.c_void_p
_mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]


def _map_at(address: int, path: Path, size: int) -> None:
    """Maps a file at `address`. Python's `mmap` cannot choose one, and keeps the file open."""
    with path.open("rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size < size:  # Reading past the end would be a bus error.
            raise OSError(f"{path} is shorter than {size} bytes")
        flags = mmap.MAP_SHARED | _MAP_FIXED
        if _mmap(address, size, mmap.PROT_READ, flags, file.fileno(), 0) != address:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(path))
