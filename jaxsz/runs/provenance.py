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

from jaxsz.configuration.extensions import named_code
from jaxsz.console import say
from jaxsz.errors import InputError, first_few
from jaxsz.runs.code_digests import CodeDigests
from jaxsz.runs.python_source import digest
from jaxsz.storage import read_document, write_document
from jaxsz.user_code import resolve

FORMAT = 1
FILE = "provenance.json"

_DISTRIBUTIONS = ("jax", "jaxlib", "flax", "optax", "numpy")
_GIT_PATIENCE_S = 10


def provenance_of(config: ConfigDict) -> dict[str, Any]:
    """The record of this process, and of the user's code that the config names."""
    code = own_code(config)
    # A notebook's cells have no file, and the notebook is likely in the working folder.
    git = git_state(code.files) if code.digests else None
    return {**_software(), "own_code": {"digests": dict(sorted(code.digests.items())), "git": git}}


def own_code(config: ConfigDict) -> CodeDigests:
    """The digests of the user's code that the config names. There are none if it names none."""
    named = named_code(config)
    return CodeDigests({name: resolve(name, key) for key in named for name in named[key]})


def read_provenance(workdir: Path) -> dict[str, Any] | None:
    """A run's record, or None if it has none. Runs of the first release have none."""
    if not os.path.lexists(workdir / FILE):
        return None
    stored = read_document(workdir / FILE, FORMAT)
    try:
        for each in (stored, *stored["resumed_with"]):
            _title(each)
        dict(stored["own_code"]["digests"])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{workdir / FILE} is damaged. Restore it, or delete it.") from None
    return {key: value for key, value in stored.items() if key != "format"}


def check_own_code(workdir: Path, digests: Mapping[str, str]) -> None:
    """Raises if the user's code had other `digests` when the run in `workdir` began."""
    stored = read_provenance(workdir) if (workdir / "config.json").exists() else None
    if not stored or (before := stored["own_code"]["digests"]) == digests:
        return
    changes = [
        f"{name} has changed" for name in digests if before.get(name, 0) not in (0, digests[name])
    ]
    changes += [f"{name} is new" for name in digests if name not in before]
    changes += [f"{name} is no longer used" for name in before if name not in digests]
    git = stored["own_code"].get("git")
    then = f" It was at commit {_commit(git)}." if git else ""
    raise InputError(
        f"Your code differs from what trained the run in {workdir}: {first_few(changes)}."
        f"{then} Choose another folder with --workdir to train the new code, or restore the old. "
        f"If the change cannot affect the run, delete {workdir / FILE}."
    )


def record_start(workdir: Path, record: Mapping[str, Any]) -> None:
    """Stores the record of a run that begins."""
    write_document(workdir / FILE, FORMAT, {**record, "from_start": True, "resumed_with": []})


def record_resumption(workdir: Path, record: Mapping[str, Any], finished: bool) -> None:
    """Reports any change in jaxsz or a library since the run began, and stores it if unfinished."""
    check_own_code(workdir, record["own_code"]["digests"])
    if not (stored := read_provenance(workdir)):
        if not finished:
            say(f"The run in {workdir} has no record of the code that began it, and goes on.")
            update = {**record, "from_start": False, "resumed_with": []}
            write_document(workdir / FILE, FORMAT, update)
        return
    last = [stored, *stored["resumed_with"]][-1]
    changes = [
        f"{name} was {last['versions'].get(name)} and is {version}"
        for name, version in record["versions"].items()
        if name != "jaxsz" and last["versions"].get(name) != version
    ]
    if last["jaxsz"]["digest"] != record["jaxsz"]["digest"]:
        changes.insert(0, f"jaxsz was {_title(last)} and is {_title(record)}")
    if not changes:
        return
    outcome = "Its results stand as they are." if finished else "It goes on, and records both."
    say(f"The run in {workdir} was trained with other software: {'; '.join(changes)}. {outcome}")
    if not finished:
        stored["resumed_with"].append({key: record[key] for key in ("versions", "jaxsz")})
        write_document(workdir / FILE, FORMAT, stored)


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
