"""Where `predict` writes each recording's files."""

import os
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from jaxsz.console import warn
from jaxsz.corpora.bids import Bids
from jaxsz.errors import InputError
from jaxsz.signals.vendor_files import bare
from jaxsz.storage import to_json, write_text


def default_layout(recordings: Sequence[Path]) -> str:
    """`bids` if a recording lies below its subject's folder in a BIDS tree, or else `flat`."""
    in_tree = any(Bids.claims(path) and _subject_folder(_absolute(path)) for path in recordings)
    return "bids" if in_tree else "flat"


def output_stems(recordings: Sequence[Path], out: Path, layout: str = "flat") -> list[Path]:
    """Where each recording's outputs go, without their endings.

    With `flat`, only recordings that share a name keep their folders. With `bids`, each keeps its
    path from the subject's folder on, and loses `_eeg` as the name of its events file does.
    """
    paths = [_absolute(recording) for recording in recordings]
    top = os.path.commonpath([path.parent for path in paths])
    if layout == "bids":
        stems = [
            out / (_bids_stem(path) if Bids.claims(path) else bare(path.relative_to(top)))
            for path in paths
        ]
        _check_bids(paths, stems)
    else:
        names = Counter(bare(path).name.casefold() for path in paths)
        stems = [
            out / (p.parent.relative_to(top) if names[p.name.casefold()] > 1 else "") / p.name
            for p in map(bare, paths)
        ]
    if twice := [stem for stem, count in Counter(stems).items() if count > 1]:
        raise InputError(
            f"Two recordings are named {twice[0].name}, and their outputs would lie in one folder. "
            "Run them separately, each with its own --out."
        )
    return stems


def describe_dataset(out: Path) -> None:
    """Gives `out` the `dataset_description.json` of a BIDS derivative, unless it has one."""
    if not os.path.lexists(path := out / "dataset_description.json"):
        description = {
            "Name": "Predictions of jaxsz",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "jaxsz", "Version": version("jaxsz")}],
        }
        write_text(path, to_json(description) + "\n")


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))


def _bids_stem(path: Path) -> Path:
    name = bare(path).name[: -len("_eeg")]
    if subject := _subject_folder(path):
        return path.parent.relative_to(subject.parent) / name
    # A file that was taken out of its tree still says where it lay.
    subject_name, *entities = name.split("_")
    return Path(subject_name, *(each for each in entities if each.startswith("ses-")), "eeg", name)


def _subject_folder(path: Path) -> Path | None:
    name = path.name.partition("_")[0].lower()
    return next((folder for folder in path.parents if folder.name.lower() == name), None)


def _check_bids(paths: Sequence[Path], stems: Sequence[Path]) -> None:
    if strangers := [path for path in paths if not Bids.claims(path)]:
        warn(
            f"{len(strangers):,} recording(s) are not named sub-..._eeg, as {strangers[0]}. Their "
            "outputs keep their folders, but SzCORE's evaluator will not find them."
        )
    for path, stem in zip(paths, stems, strict=True):
        home = _subject_folder(path) or path.parent
        folder = stem.parent.resolve()
        is_inside = home != path.parent and folder.is_relative_to(home.resolve())
        if Bids.claims(path) and (is_inside or folder == path.parent.resolve()):
            raise InputError(
                f"The events of {path.name} would lie in {home}, where they "
                "would replace or pass for its reference. Choose an --out outside the dataset, "
                "or below its folder derivatives."
            )
