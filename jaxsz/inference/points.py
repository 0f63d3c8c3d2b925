"""`model/points.npy`: the training features of a k-NN model, each window once for all folds."""

import math
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsz.errors import InputError
from jaxsz.models.classical.estimator import BLOCK_VALUES, Arrays
from jaxsz.storage import atomic_open

POINTS_FILE = "points.npy"


def detach_points(
    folder: Path, folds: Sequence[Arrays], store: bool
) -> list[dict[str, np.ndarray]]:
    """The folds' arrays without the `points` that they share, which go to a file if `store`.

    The file has only the `rows` that some fold trained on, and those are numbered anew.
    """
    sharing = [arrays for arrays in folds if "rows" in arrays]
    if not sharing:
        return [dict(arrays) for arrays in folds]
    points = sharing[0]["points"]
    used = np.zeros(len(points), bool)
    for arrays in sharing:
        used[arrays["rows"]] = True
    folder.mkdir(exist_ok=True)
    (folder / POINTS_FILE).unlink(missing_ok=True)
    seal = {"points_crc32": np.array(_write(folder / POINTS_FILE, points, used))} if store else {}
    renumbered = np.cumsum(used, dtype=np.uint32) - used
    detached = [without_points(arrays) for arrays in folds]
    for arrays in filter(lacks_points, detached):
        arrays.update(seal, rows=renumbered[arrays["rows"]])
    return detached


def without_points(arrays: Arrays) -> dict[str, np.ndarray]:
    """A fold's arrays without the shared `points`. A fold of format 1 keeps its own `points`."""
    return {name: x for name, x in arrays.items() if name != "points" or "rows" not in arrays}


def lacks_points(arrays: Arrays) -> bool:
    """Whether a fold indexes shared `points` that are not attached to it."""
    return "rows" in arrays and "points" not in arrays


def attach_points(folder: Path, folds: Sequence[Arrays]) -> list[dict[str, np.ndarray]]:
    """Undoes `detach_points`. The file is checked against the folds, and memory-mapped."""
    lacking, path = list(filter(lacks_points, folds)), folder / POINTS_FILE
    if not lacking:
        return [dict(arrays) for arrays in folds]
    if any("points_crc32" not in arrays for arrays in lacking):
        raise InputError(
            f"The k-NN model in {folder} was saved without its training features. Delete "
            "results.json beside that folder, and repeat the train or sweep command with "
            "--config.train.store_points=true."
        )
    try:
        with path.open("rb") as file:
            np.lib.format.read_magic(file)  # `np.load` would also open an archive.
        points = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
        crc32 = zlib.crc32(points.data)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Restore it from a copy.") from None
    except (ValueError, BufferError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None
    if any(arrays["points_crc32"].tolist() != crc32 for arrays in lacking):
        raise InputError(f"{path} is damaged, or is another model's. Restore it from a copy.")
    return [{"points": points, **arrays} if "rows" in arrays else dict(arrays) for arrays in folds]


def _write(path: Path, points: np.ndarray, used: np.ndarray) -> int:
    """Copies the used rows a block at a time, and returns their checksum."""
    rows, width, crc32 = np.flatnonzero(used), points.shape[1], 0
    header = {"descr": points.dtype.str, "fortran_order": False, "shape": (len(rows), width)}
    with atomic_open(path, binary=True) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in np.array_split(rows, math.ceil(len(rows) * width / BLOCK_VALUES)):
            values = points[block]
            file.write(values.data)
            crc32 = zlib.crc32(values.data, crc32)
    return crc32
