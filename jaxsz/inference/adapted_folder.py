"""Writing an adapted model: a copy of the original's weights, with a new `model.json`."""

import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from jaxsz.errors import InputError
from jaxsz.inference.card import ModelCard
from jaxsz.inference.model import fold_file
from jaxsz.inference.points import POINTS_FILE
from jaxsz.storage import atomic_open, make_folder

_ELSEWHERE = "Choose a new or empty folder with --out."
_MODEL_FILE = re.compile(r"model\.json|points\.npy|fold-\d+\.npz")
_LEFTOVER = re.compile(r"\.[0-9a-f]{32}\.(partial|replaced)")


def check_destination(out: Path, source: Path) -> None:
    """Raises unless `out` is new, empty or an adapted model, and lies apart from `source`'s run."""
    source = source.resolve()
    is_in_run = source.name == "model" and (source.parent / "config.json").is_file()
    run = source.parent if is_in_run else source
    if out.resolve().is_relative_to(run) or source.is_relative_to((out / "model").resolve()):
        raise InputError(f"{out} belongs to the model that is being adapted. {_ELSEWHERE}")
    if os.path.lexists(out) and not out.is_dir():
        raise InputError(f"{out} is not a folder. {_ELSEWHERE}")
    for entry in sorted(out.iterdir()) if out.is_dir() else ():
        if not (_LEFTOVER.fullmatch(entry.name) or (entry.name == "model" and _is_adapted(entry))):
            raise InputError(f"{out} holds {entry.name}, which adapt did not write. {_ELSEWHERE}")
    make_folder(next(p for p in (out, *out.absolute().parents) if p.exists()), _ELSEWHERE)


def write_adapted(out: Path, source: Path, card: ModelCard, folds: Iterable[int]) -> None:
    """Makes `out/model` from the `folds` of `source`. It appears complete, or not at all."""
    check_destination(out, source)
    make_folder(out, _ELSEWHERE)
    names = {fold_file(new): fold_file(old) for new, old in enumerate(folds)}
    if (source / POINTS_FILE).exists():
        names[POINTS_FILE] = POINTS_FILE
    partial, replaced = (out / f".{uuid.uuid4().hex}.{end}" for end in ("partial", "replaced"))
    model = out / "model"
    partial.mkdir()
    try:
        for new, old in names.items():
            with (source / old).open("rb") as file, atomic_open(partial / new, binary=True) as copy:
                shutil.copyfileobj(file, copy)
        card.write(partial / "model.json")
        if model.exists():
            model.rename(replaced)
        partial.rename(model)
    finally:
        if replaced.exists() and not model.exists():
            replaced.rename(model)
        for folder in (partial, replaced):
            shutil.rmtree(folder, ignore_errors=True)


def _is_adapted(folder: Path) -> bool:
    if folder.is_symlink() or not (folder / "model.json").is_file():
        return False
    if not all(_MODEL_FILE.fullmatch(entry.name) for entry in folder.iterdir()):
        return False
    try:
        return bool(ModelCard.read(folder / "model.json").adaptations)
    except InputError:
        return False
