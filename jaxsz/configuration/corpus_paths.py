"""Checks of the folders in `data.root` that can be made without opening a corpus."""

import os
from collections.abc import Iterable
from pathlib import Path

from ml_collections import ConfigDict

from jaxsz.console import warn


def absent_roots(config: ConfigDict) -> list[str]:
    """The paths in `data.root` that do not exist. A user's own reader may need none to exist."""
    if config.data.reader:
        return []
    # `Path.exists` raises below an unreadable folder.
    return [root for root in roots_of(config) if not os.path.exists(root)]  # noqa: PTH110


def warn_of_absent_roots(configs: Iterable[ConfigDict]) -> None:
    """Warns once of each absent path, for a command that leaves the training to another."""
    for root in dict.fromkeys(root for config in configs for root in absent_roots(config)):
        warn(f"data.root: {root} does not exist on this machine. Check the path.")


def warn_if_inside_corpus(workdir: Path, configs: Iterable[ConfigDict]) -> None:
    """Warns if `workdir` is one of the corpora's folders, or lies below one."""
    place = Path(os.path.realpath(workdir))
    for root in dict.fromkeys(root for config in configs for root in roots_of(config)):
        if place.is_relative_to(root):
            warn(
                f"The results go to {workdir}, among the recordings of {root}. To keep them "
                "apart, give --workdir a folder outside data.root."
            )


def roots_of(config: ConfigDict) -> list[str]:
    """The folders in `data.root`. There are none for the built-in synthetic corpus."""
    root = config.data.root
    return list(filter(None, [root] if isinstance(root, str) else root))
