"""Keeping a corpus on the devices, so that an update is sent only its windows' positions."""

import weakref

import jax
from jaxtyping import Array, Float

from jaxsz.data.windows import WindowIndex
from jaxsz.kernels.mesh import Placement
from jaxsz.runs import cluster

_MOST_OF_MEMORY = 0.25
_SHORTEST_ROW = 128
"""A TPU pads shorter rows to this length."""

# Stages and stacks share one copy, which is freed together with the index.
_copies: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def resident_blocks(
    index: WindowIndex, placement: Placement, most_gb: float
) -> Float[Array, "blocks values"] | None:
    """`index.blocks()` on every device.

    None if the index has no blocks, or very short ones, or if they exceed `most_gb` or a quarter of
    a device's memory.

    CPU devices use the mapped files themselves. All processes must call this together.
    """
    blocks, device = index.blocks(), placement.mesh.local_devices[0]
    memory = (device.memory_stats() or {}).get("bytes_limit", float("inf"))
    unfit = (
        blocks is None
        or blocks.nbytes > min(most_gb * 1e9, _MOST_OF_MEMORY * memory)
        or blocks.shape[1] < _SHORTEST_ROW
    )
    if cluster.any_process(unfit)[0]:
        return None
    copies = _copies.setdefault(index.reader, {})
    if placement.mesh not in copies:
        copies.clear()
        copies[placement.mesh] = placement.replicate(blocks)
    return copies[placement.mesh]


def cut_windows(
    blocks: Float[Array, "blocks values"], first: Array, leads: int, samples: int
) -> Float[Array, "*batch leads samples"]:
    """The windows that start at the blocks `first`."""
    count = leads * samples // blocks.shape[1]
    windows = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(blocks, at, count))(first.ravel())
    return windows.reshape(*first.shape, samples, leads).mT
