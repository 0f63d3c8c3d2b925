"""A sweep's folder: which sweep it holds, how the trials are stacked, and their status."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsz.errors import InputError
from jaxsz.runs.provenance import Provenance
from jaxsz.runs.results import is_finished
from jaxsz.runs.settings import Settings
from jaxsz.storage import lock, make_folder, read_document, user_path, write_document
from jaxsz.sweeps.resuming import resumed
from jaxsz.sweeps.stacks import Stack, stacked
from jaxsz.sweeps.trials import Sweep, Trial, digest

FORMAT = 1
_ELSEWHERE = "Choose another folder with --workdir."
_OUTPUTS = ("config.json", "report.html", "table.csv", "table.json", "trials", "checkpoints")


class SweepFolder:
    """The folder of one sweep. Any number of processes can use it at the same time.

    The trials of `sweep` that have begun there keep their names and settings.
    """

    def __init__(self, path: Path, sweep: Sweep) -> None:
        self.path = user_path(path).absolute()
        self.slurm_logs = self.path / "slurm"
        self._manifest = self.path / "sweep.json"
        stored = {}
        for name in sorted(self.begun()):
            with contextlib.suppress(InputError):  # The trial will fail in its turn, and say why.
                stored[name] = Settings.read(self.path / "trials" / name)
        self.sweep = resumed(sweep, stored)

    def plan(self) -> list[Stack]:
        """The stacks, or an error if the folder holds something else. Changes nothing.

        Stacks that were recorded stay as they are, so that their checkpoints remain of use and
        shards agree on them whenever they start.
        """
        trials, most = self.sweep.trials, self.sweep.trials_at_once
        stored = self._read_manifest()
        stacks: list[Stack] = [
            [trials[name] for name in names]
            for names in stored["stacks"]
            if all(name in trials for name in names)
        ]
        if stored["trials_at_once"] != most:
            stacks = [s for s in stacks if len(s) <= most and self.checkpoints(s).exists()]
        placed = {trial.name for stack in stacks for trial in stack}
        rest = [t for t in trials.values() if t.name not in placed and not self.is_finished(t)]
        return stacks + stacked(rest, most)

    def claim(self) -> list[Stack]:
        """Marks the folder as this sweep's, and records and returns the plan."""
        self._read_manifest()
        make_folder(self.path, _ELSEWHERE)
        with self.locked():
            stacks = self.plan()
            manifest = {
                "sweep": self.sweep.name,
                "trials_at_once": self.sweep.trials_at_once,
                "stacks": [[trial.name for trial in stack] for stack in stacks],
            }
            write_document(self._manifest, FORMAT, manifest)
        return stacks

    def check_begun(self) -> None:
        """Raises unless the folder holds this sweep."""
        self._read_manifest()
        if not self._manifest.exists():
            raise InputError(f"{self.path} holds no sweep. Check --workdir, or run the sweep.")

    def locked(self) -> contextlib.AbstractContextManager[bool]:
        """The lock on the manifest and the table."""
        return lock(self.path / ".lock")

    @contextlib.contextmanager
    def reserved(self, stack: Stack) -> Iterator[bool]:
        """Locks a stack against other processes. Yields False if one already holds it."""
        make_folder(self.path / ".locks", _ELSEWHERE)
        with lock(self.path / ".locks" / self.checkpoints(stack).name, wait=False) as held:
            yield held

    def run_folder(self, trial: Trial) -> Path:
        """The trial's folder, which has the same files as a run of `jaxsz train`."""
        return self.path / "trials" / trial.name

    def checkpoints(self, stack: Stack) -> Path:
        """The stack's checkpoint folder. Its name depends on the trials and their order."""
        return self.path / "checkpoints" / digest([trial.name for trial in stack])

    def is_finished(self, trial: Trial) -> bool:
        return is_finished(self.run_folder(trial))

    def state(self, trial: Trial) -> dict[str, Any]:
        """The trial's `status` (finished, failed, started or waiting), and a failure's `reason`."""
        folder = self.run_folder(trial)
        if self.is_finished(trial):
            return {"status": "finished"}
        if (folder / "failure.json").exists():
            try:
                reason = read_document(folder / "failure.json", FORMAT).get("reason")
            except InputError as error:
                reason = str(error)
            return {"status": "failed", "reason": reason}
        return {"status": "started" if (folder / "config.json").exists() else "waiting"}

    def set_failure(self, trial: Trial, reason: str | None) -> None:
        """Records why a trial failed. With None, deletes that record."""
        path = self.run_folder(trial) / "failure.json"
        if reason is None:
            path.unlink(missing_ok=True)
            return
        make_folder(path.parent, _ELSEWHERE)
        write_document(path, FORMAT, {"reason": reason})

    def begun(self) -> set[str]:
        """The names of the trials that have trained here, whether or not the grid has them."""
        return {path.parent.name for path in self.path.glob("trials/*/config.json")}

    def _read_manifest(self) -> dict[str, Any]:
        try:
            # In this order, since another shard writes the manifest before anything else.
            taken = [name for name in _OUTPUTS if (self.path / name).exists()]
            is_sweep = self._manifest.exists()
        except OSError as error:
            raise InputError(f"Cannot look into {self.path}: {error.strerror}.") from None
        if not is_sweep:
            if taken:
                raise InputError(f"{self.path} holds {taken[0]}, but no sweep.json. {_ELSEWHERE}")
            return {"stacks": [], "trials_at_once": self.sweep.trials_at_once}
        stored = read_document(self._manifest, FORMAT)
        if not {"sweep", "stacks", "trials_at_once"} <= set(stored):
            raise InputError(f"{self._manifest} does not describe a sweep. {_ELSEWHERE}")
        if stored["sweep"] != self.sweep.name:
            raise InputError(f"{self.path} holds another sweep, {stored['sweep']}. {_ELSEWHERE}")
        if (begun := self.begun()) and begun.isdisjoint(self.sweep.trials):
            raise InputError(
                f"{self.path} holds another sweep: none of its {len(begun)} trial(s) is in this "
                "grid. Give the same --config.KEY=VALUE settings as before, or choose another "
                "folder with --workdir."
            )
        for name in sorted(begun & self.sweep.trials.keys()):
            trial = self.sweep.trials[name]
            Provenance(trial.config).check_own_code(self.run_folder(trial))
        return stored
