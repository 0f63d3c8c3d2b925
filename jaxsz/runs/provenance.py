"""What trained a run: versions, git commits and digests of the source, in `provenance.json`."""

import functools
import os
import platform
import subprocess
from collections.abc import Collection, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz import migrations
from jaxsz.configuration.extensions import named_code
from jaxsz.console import say
from jaxsz.errors import InputError, first_few
from jaxsz.runs.code_digests import NO_SOURCE, CodeDigests
from jaxsz.runs.python_source import digest
from jaxsz.storage import read_document, write_document
from jaxsz.user_code import resolve

FORMAT = 2
FILE = "provenance.json"

_DISTRIBUTIONS = ("jax", "jaxlib", "flax", "optax", "numpy")
_GIT_PATIENCE_S = 10


class Provenance:
    """The software of this process, and the user's code that a config names."""

    def __init__(self, config: ConfigDict) -> None:
        named = named_code(config)
        self.code = CodeDigests({name: resolve(name, key) for key in named for name in named[key]})

    def check_own_code(self, folder: Path) -> None:
        """Raises if the user's code was another when the run in `folder` began."""
        if not (stored := _read(folder)):
            return
        now = self.code.digests
        before = migrations.code_digests(stored, now, self.code.lacks_source)
        changes = [
            f"{name} has changed" for name in now if name in before and before[name] != now[name]
        ]
        changes += [f"{name} is new" for name in now if name not in before]
        changes += [f"{name} is no longer used" for name in before if name not in now]
        if not changes:
            return
        if unknown := [name for name in now if now[name].startswith(NO_SOURCE)]:
            raise InputError(
                f"Python has no source for {unknown[0]}, so it may differ from what trained the "
                f"run in {folder}. Define it in a file or a notebook, and choose another folder "
                f"with --workdir. If it is the same code, delete {folder / FILE}."
            )
        git = stored["own_code"].get("git")
        then = f" It was at commit {_commit(git)}." if git else ""
        raise InputError(
            f"Your code differs from what trained the run in {folder}: {first_few(changes)}.{then} "
            "Choose another folder with --workdir to train the new code, or restore the old. "
            f"If the change cannot affect the run, delete {folder / FILE}."
        )

    def record_start(self, folder: Path, from_start: bool = True) -> None:
        """Stores the record of a run that begins, or of one that goes on without having any."""
        # A notebook's cells have no file, and the notebook is likely in the working folder.
        git = git_state(self.code.files) if self.code.digests else None
        own = {"digests": dict(sorted(self.code.digests.items())), "git": git}
        record = {**_software(), "own_code": own, "from_start": from_start, "resumed_with": []}
        write_document(folder / FILE, FORMAT, record)

    def record_resumption(self, folder: Path, finished: bool) -> None:
        """Reports any change in jaxsz or a library, and stores it if the run is unfinished."""
        self.check_own_code(folder)
        if not (stored := read_provenance(folder)):
            if not finished:
                say(f"The run in {folder} has no record of the code that began it, and goes on.")
                self.record_start(folder, from_start=False)
            return
        last, now = [stored, *stored["resumed_with"]][-1], _software()
        changes = [
            f"{name} was {last['versions'].get(name)} and is {version}"
            for name, version in now["versions"].items()
            if name != "jaxsz" and last["versions"].get(name) != version
        ]
        if last["jaxsz"]["digest"] != now["jaxsz"]["digest"]:
            changes.insert(0, f"jaxsz was {_title(last)} and is {_title(now)}")
        if not changes:
            return
        outcome = "Its results stand as they are." if finished else "It goes on, and records both."
        say(f"The run in {folder} was trained with other software: {'; '.join(changes)}. {outcome}")
        if not finished:
            stored["resumed_with"].append(now)
            stored["own_code"]["digests"] = dict(sorted(self.code.digests.items()))
            write_document(folder / FILE, FORMAT, stored)


def read_provenance(folder: Path) -> dict[str, Any] | None:
    """A run's record, or None if it has none."""
    stored = _read(folder)
    return stored and {key: value for key, value in stored.items() if key != "format"}


def git_state(files: Collection[Path]) -> dict[str, Any] | None:
    """The commit of the repository that holds the first file, or else the working folder.

    It is `dirty` if a tracked file has changed, or if one of `files` is not tracked there. None
    without git or a commit.
    """
    paths = sorted(file.resolve() for file in files)
    folder = paths[0].parent if paths else Path()
    if not (commit := _git(folder, "rev-parse", "--verify", "HEAD")):
        return None
    changed = _git(folder, "status", "--porcelain", "--untracked-files=no") != ""
    return {"commit": commit, "dirty": changed or not (paths and _are_tracked(folder, paths))}


def _read(folder: Path) -> dict[str, Any] | None:
    if not os.path.lexists(folder / FILE):
        return None
    stored = read_document(folder / FILE, FORMAT)
    try:
        for each in (stored, *stored["resumed_with"]):
            _title(each)
        dict(stored["own_code"]["digests"])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{folder / FILE} is damaged. Restore it, or delete it.") from None
    return stored


@functools.cache
def _software() -> dict[str, Any]:
    package = Path(__file__).resolve().parents[1]
    # A wheel has the configs inside the package. The settings are stored anyway.
    files = [x for x in sorted(package.rglob("*.py")) if package / "configs" not in x.parents]
    content = [(x.relative_to(package).as_posix(), digest(x.read_bytes())) for x in files]
    # An installed copy may lie in the user's repository, whose commit is not jaxsz's.
    checked_out = _are_tracked(package, [package / "__init__.py"])
    versions = {"jaxsz": metadata.version("jaxsz"), "python": platform.python_version()}
    return {
        "versions": versions | {name: metadata.version(name) for name in _DISTRIBUTIONS},
        "jaxsz": {"digest": digest(content), "git": git_state(files) if checked_out else None},
    }


def _are_tracked(folder: Path, files: Collection[Path]) -> bool:
    return _git(folder, "ls-files", "--error-unmatch", "--", *map(str, files)) is not None


def _git(folder: Path, *arguments: str) -> str | None:
    """What git prints, or None if it fails or is not installed."""
    command = ["git", "--no-optional-locks", "--literal-pathspecs", "-C", str(folder), *arguments]
    # In a git hook, these would point at another repository.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("GIT_")}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
            timeout=_GIT_PATIENCE_S,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace").strip()


def _title(record: Mapping[str, Any]) -> str:
    own = record["jaxsz"]
    commit = f", commit {_commit(own['git'])}" if own["git"] else ""
    return f"{record['versions']['jaxsz']} (source {own['digest'][:8]}{commit})"


def _commit(git: Mapping[str, Any]) -> str:
    return git["commit"][:10] + (" with uncommitted changes" if git["dirty"] else "")
