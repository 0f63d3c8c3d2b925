"""Keeps the C allocator from handing XLA's scratch memory back to the system after every step."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Makes glibc reuse freed memory. Call it before JAX starts its threads.

    Otherwise glibc maps each large block afresh, and the kernel zeroes it page by page: some 20,000
    page faults for one update of the hybrid network on CPU. The setting affects the whole process,
    so the commands call this and the Python interface does not.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    # Other threads' arenas hold 64 MB at most, and map anything larger regardless.
    libc.mallopt(_ARENA_MAX, 1)
