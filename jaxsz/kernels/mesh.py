"""Where arrays live: the devices form a mesh of folds by data.

A stack of folds is divided among the rows of the mesh, which never need to talk to one another, and
each batch among the devices of a row. Both are padded until they divide.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from jaxsz.errors import InputError

Tree = TypeVar("Tree")
FOLDS, DATA = "folds", "data"
EVERYWHERE, BY_FOLD, BY_BATCH = PartitionSpec(), PartitionSpec(FOLDS), PartitionSpec(FOLDS, DATA)

Load = Callable[[np.ndarray, Int[np.ndarray, "folds"]], np.ndarray]
"""Takes one device's block of an array and the block's fold numbers, and returns its data."""


def batch_on(axis: int) -> PartitionSpec:
    """The partition spec of an array with folds on axis 0 and the batch on `axis`."""
    return PartitionSpec(FOLDS, *[None] * (axis - 1), DATA)


def stack_size(count: int, at_once: int) -> int:
    """How many folds or trials train together: stacks are as even as their number allows."""
    return math.ceil(count / math.ceil(count / max(1, at_once)))


def mesh_shape(folds: int, batch_size: int, devices: int, mesh_folds: int = 0) -> tuple[int, int]:
    """The mesh's rows and columns: `mesh_folds` rows, or as many as leave each device least work.

    Of equal shapes the one with more rows wins, because only the devices of a row communicate.
    """
    choices = [rows for rows in range(devices, 0, -1) if devices % rows == 0]
    if mesh_folds and mesh_folds not in choices:
        raise InputError(
            f"train.mesh_folds={mesh_folds} does not divide {devices} device(s). Set it to one of "
            f"{', '.join(map(str, reversed(choices)))}, or to 0 to have it chosen."
        )
    rows = mesh_folds or min(
        choices, key=lambda rows: math.ceil(folds / rows) * math.ceil(batch_size * rows / devices)
    )
    return rows, devices // rows


class Placement:
    """A mesh of devices, with methods that move arrays onto it and back to the host.

    Only `readable` and `to_host` communicate, so the threads that load batches can use the rest.

    Args:
        folds: The size of the stack that the mesh should suit. Other sizes work too.
        mesh_folds: The rows of the mesh. 0: see `mesh_shape`.
        devices: By default those of all processes.
    """

    def __init__(
        self,
        batch_size: int,
        folds: int = 1,
        mesh_folds: int = 0,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        # In this order a row stays within a host if it can, where communication is fastest.
        devices = sorted(devices or jax.devices(), key=lambda each: (each.process_index, each.id))
        self.rows, self.columns = mesh_shape(folds, batch_size, len(devices), mesh_folds)
        grid = np.array(devices).reshape(self.rows, self.columns)
        self.mesh = Mesh(grid, (FOLDS, DATA), axis_types=(AxisType.Auto,) * 2)
        self.batch_size, self.padded_batch = batch_size, batch_size + -batch_size % self.columns
        self.everywhere = NamedSharding(self.mesh, EVERYWHERE)
        self.by_fold = NamedSharding(self.mesh, BY_FOLD)
        self.by_batch = NamedSharding(self.mesh, BY_BATCH)

    def padded_folds(self, folds: int) -> int:
        """The length of a stack's first axis on the devices."""
        return folds + -folds % self.rows

    def padding(self, folds: int) -> float:
        """The factor by which padding increases a stack's work. It is 1 without padding."""
        return self.padded_folds(folds) * self.padded_batch / (folds * self.batch_size)

    def describe(self, folds: int) -> str:
        """How a stack is divided, as the end of a sentence. Empty for one device."""
        if self.mesh.size == 1:
            return ""
        text = (
            f", in a mesh of {self.rows} by {self.columns}: each takes "
            f"{self.padded_folds(folds) // self.rows} of {folds} fold(s) and "
            f"{self.padded_batch // self.columns} of a batch's {self.batch_size} windows"
        )
        idle = 1 - 1 / self.padding(folds)
        return f"{text}, which makes {idle:.0%} of the work padding" if idle else text

    def compile(
        self, function: Callable[..., Any], inputs: Any, outputs: Any, **options: Any
    ) -> Any:
        """`function` jitted to run on each device's blocks, which these partition specs give."""
        # `check_vma` would make every scan and custom gradient declare what varies between devices.
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        shardings = jax.tree.map(lambda spec: NamedSharding(self.mesh, spec), outputs)
        return jax.jit(mapped, out_shardings=shardings, **options)

    def replicate(self, tree: Tree) -> Tree:
        """Puts host arrays, which are the same in every process, on every device."""
        return jax.tree.map(lambda x: _put(x, self.everywhere), tree)

    def stack(self, tree: Any) -> Any:
        """Divides host arrays of shape (folds, ...) among the rows. The last fold is repeated."""
        return jax.tree.map(lambda x: _put(self._all_folds(x), self.by_fold), tree)

    def shard(self, stack: np.ndarray, load: Callable[[Any], np.ndarray] = np.asarray) -> jax.Array:
        """Divides an array of shape (folds, batch, ...), and applies `load` to each block."""
        return self.shard_loaded(stack, lambda block, _: load(block))

    def shard_loaded(self, stack: np.ndarray, load: Load, axis: int = 1) -> jax.Array:
        """Divides an array with folds on axis 0 and the batch on `axis`, and loads each block.

        A process calls `load` only for the blocks of its own devices. A batch that does not divide
        evenly is padded by repeating its first windows.
        """
        folds = self._all_folds(np.arange(len(stack)))
        stack, length = self._all_folds(stack), stack.shape[axis]
        if length % self.columns:
            stack = stack.take(np.arange(length + -length % self.columns), axis, mode="wrap")
        sharding = NamedSharding(self.mesh, batch_on(axis))
        places: Any = sharding.addressable_devices_indices_map(stack.shape).values()
        blocks = {_corner(at, axis): load(stack[at], folds[at[0]]) for at in places}
        shape = stack.shape[: axis + 1] + next(iter(blocks.values())).shape[axis + 1 :]
        return jax.make_array_from_callback(shape, sharding, lambda at: blocks[_corner(at, axis)])

    def readable(self, array: jax.Array) -> jax.Array:
        """The array, replicated if this process cannot read it. All processes must call this."""
        if array.is_fully_addressable or array.is_fully_replicated:
            return array
        return jax.jit(_unchanged, out_shardings=self.everywhere)(array)

    def to_host(self, tree: Any, folds: int) -> Any:
        """The reverse of `stack`. One array at a time, so that no device holds the whole tree."""
        return jax.tree.map(lambda x: np.asarray(self.readable(x))[:folds], tree)

    def _all_folds(self, stack: np.ndarray) -> np.ndarray:
        if len(stack) % self.rows == 0:
            return stack
        return stack.take(np.arange(self.padded_folds(len(stack))), 0, mode="clip")


def _put(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda at: array[at])


def _corner(block: Any, axis: int) -> tuple[int, int]:
    return block[0].start or 0, block[axis].start or 0


def _unchanged(array: jax.Array) -> jax.Array:
    return array
