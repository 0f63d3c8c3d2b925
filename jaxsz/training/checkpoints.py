"""Orbax checkpoints of one stage of one stack of folds."""

import contextlib
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxsz.errors import InputError, Preempted
from jaxsz.runs import cluster
from jaxsz.training.progress import Progress

FORMAT = 1
# Several processes must agree to save, which stalls their devices, so they ask only this often.
_AGREE_EVERY_CALLS = 5


class Checkpoints:
    """Keeps the latest checkpoint. A save replaces it only when complete, so a kill loses none.

    Args:
        to_host: Turns the arrays that are to be saved into what is stored. It removes padding,
            so that a checkpoint does not depend on the devices.
    """

    def __init__(
        self, folder: Path, every_s: float, to_host: Callable[[Any], Any] = lambda arrays: arrays
    ) -> None:
        self._folder, self._every_s, self._saved_at = folder, every_s, time.monotonic()
        self._to_host, self._calls = to_host, 0
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._manager.close()

    def save_if_due(self, arrays: Any, progress: Progress, terminated: bool) -> None:
        """Saves every `every_s`. If `terminated`, saves at once and raises `Preempted`."""
        self._save_if(
            time.monotonic() - self._saved_at >= self._every_s, arrays, progress, terminated
        )

    def stop_if(self, arrays: Any, progress: Progress, terminated: bool) -> None:
        """If `terminated`, saves and raises `Preempted`. Call it between validation batches."""
        self._save_if(False, arrays, progress, terminated)

    def _save_if(self, is_old: bool, arrays: Any, progress: Progress, terminated: bool) -> None:
        self._calls += 1
        if jax.process_count() > 1 and self._calls % _AGREE_EVERY_CALLS:
            return
        is_old, terminated = cluster.any_process(is_old, terminated)
        if is_old or terminated:
            saved = progress.to_dict()
            if not progress.finished:  # `to_dict` may have read a loss that ended the stage.
                self.save(arrays, saved)
        if terminated:
            raise Preempted

    def save(self, arrays: Any, progress: dict[str, Any]) -> None:
        """Stores a tree of arrays, and `progress` as JSON."""
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(_stored(self._to_host(arrays))),
            progress=ocp.args.JsonSave({"format": FORMAT, **progress}),
        )
        # One step is saved twice if its validation was interrupted, and Orbax needs a new number.
        latest = self._manager.latest_step()
        number = progress["step"] if latest is None else max(progress["step"], latest + 1)
        self._manager.save(number, args=items, force=True)
        self._saved_at = time.monotonic()

    def progress(self) -> dict[str, Any] | None:
        """The JSON part of the latest checkpoint, if there is one."""
        if self._manager.latest_step() is None:
            return None
        progress = self._restore("progress", ocp.args.JsonRestore())
        if progress["format"] > FORMAT:
            raise InputError(f"{self._folder} was written by a newer jaxsz. Upgrade to resume it.")
        return progress

    def arrays(self, outline: Any) -> Any:
        """The arrays of the latest checkpoint on the host, with the structure of `outline`.

        `outline` also gives the shapes of empty arrays, which are not stored.
        """
        wanted = dict.fromkeys(_stored(outline), ocp.RestoreArgs(restore_type=np.ndarray))
        restored = self._restore("arrays", ocp.args.PyTreeRestore(restore_args=wanted))
        if missing := wanted.keys() - restored.keys():
            raise InputError(
                f"The checkpoint in {self._folder} is of another network: it lacks "
                f"{min(missing)}. Remove that folder to train its stage again."
            )
        return jax.tree.map_with_path(
            lambda path, leaf: (
                restored[_name(path)] if leaf.size else np.zeros(leaf.shape, leaf.dtype)
            ),
            outline,
        )

    def _restore(self, item: str, how: ocp.args.CheckpointArgs) -> Any:
        step = self._manager.latest_step()
        try:
            with _abandoned_reads_silenced():
                return self._manager.restore(step, args=ocp.args.Composite(**{item: how}))[item]
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            raise InputError(
                f"The checkpoint in {self._folder} is damaged or cannot be read. Remove that "
                f"folder to train its stage again. Orbax says: {textwrap.shorten(str(error), 160)}"
            ) from error


@contextlib.contextmanager
def _abandoned_reads_silenced() -> Iterator[None]:
    """Hides the tracebacks of the reads that Orbax abandons when one read fails.

    Those reads end in other threads at any later time, so the filter stays after a failure.
    """
    usual = sys.unraisablehook

    def hook(report: "sys.UnraisableHookArgs") -> None:
        if str(report.exc_value) != "Event loop is closed":
            usual(report)

    sys.unraisablehook = hook
    yield
    sys.unraisablehook = usual


def _stored(tree: Any) -> dict[str, Any]:
    """The non-empty leaves by name, so that renaming a class does not break a checkpoint.

    Orbax refuses empty arrays.
    """
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if leaf.size}


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".").replace("/", ".")
