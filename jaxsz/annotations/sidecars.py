"""The JSON sidecars of BIDS, which a file inherits from the folders above it."""

import json
from pathlib import Path
from typing import Any

from jaxsz.annotations.text import read_text
from jaxsz.errors import InputError


def read_sidecar(folder: Path, stem: str) -> dict[str, Any]:
    """The metadata of the file in `folder` that is called `stem`, such as `sub-01_task-a_events`.

    A sidecar applies if it has the same suffix and no entity that `stem` lacks. For each key, the
    one that is nearest and has most entities holds.
    """
    *entities, suffix = stem.lower().split("_")
    metadata: dict[str, Any] = {}
    for level in reversed(_levels(folder.absolute())):
        named = ((path.stem.lower().split("_"), path) for path in level.glob(f"*{suffix}.json"))
        own = [(len(n), path) for n, path in named if n[-1] == suffix and {*n[:-1]} <= {*entities}]
        for _, path in sorted(own):
            metadata |= _read_object(path)
    return metadata


def _levels(folder: Path) -> list[Path]:
    """`folder` and those above it, up to the top of its dataset."""
    # At most: datatype, session, subject, dataset.
    levels = [folder, *folder.parents][:4]
    for i, level in enumerate(levels):
        if (level / "dataset_description.json").exists():
            return levels[: i + 1]
        if level.name.lower().startswith("sub-"):
            return levels[: i + 2]
    return [folder]


def _read_object(path: Path) -> dict[str, Any]:
    try:
        document = json.loads("\n".join(read_text(path).lines))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no JSON object. Correct it.")
    return document
