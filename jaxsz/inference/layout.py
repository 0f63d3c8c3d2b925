"""Where `predict` writes each recording's files, and which existing files it may replace."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from jaxsz.annotations.event_files import WINDOW_SCORES
from jaxsz.console import warn
from jaxsz.corpora.bids import Bids
from jaxsz.corpora.tusz import Tusz
from jaxsz.errors import InputError
from jaxsz.inference.event_formats import FORMATS
from jaxsz.signals.vendor_files import bare

WINDOWS, SAMPLES, PAGE = WINDOW_SCORES, "_samples.npy", ".html"

_HEAD_BYTES = 4096


def output_stems(recordings: Sequence[Path], out: Path, layout: str = "flat") -> list[Path]:
    """Where each recording's outputs go, without their endings.

    With `flat`, only recordings that share a name keep their folders. With `bids`, each keeps its
    path from the subject's folder on, and loses `_eeg` as the name of its events file does.
    """
    paths = [Path(os.path.normpath(recording.absolute())) for recording in recordings]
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


def ending_in(stem: Path, ending: str) -> Path:
    """The path of the output with this ending, such as `night.html` for the stem `night`."""
    return stem.with_name(stem.name + ending)


def holds_a_detectors_scores(stem: Path) -> bool:
    """Whether the windows file of `stem` was written for a detector."""
    return _head(ending_in(stem, WINDOWS)).startswith(b"start_s,end_s,status,score,")


def own_formats(stem: Path) -> list[str]:
    """The formats in which `predict` has already written events for `stem`."""
    known = FORMATS.items() if holds_a_detectors_scores(stem) else ()
    return [name for name, each in known if each.looks_own(_head(ending_in(stem, each.ending)))]


def formats_to_write(recording: Path, stem: Path, asked: Collection[str]) -> list[str]:
    """The formats asked for, plus those that an earlier run wrote, which would be out of date.

    Raises:
        InputError: A file that `predict` did not write is in the way.
    """
    own = own_formats(stem)
    taken = [FORMATS[name].ending for name in asked if name not in own]
    if not holds_a_detectors_scores(stem):
        # These files carry no mark of their author. They count as ours once a detector's scores lie
        # beside them, so refuse any that exist before those scores, even if they are not asked for.
        taken += [FORMATS["tsv"].ending, SAMPLES, PAGE]
    for file in filter(os.path.lexists, (ending_in(stem, ending) for ending in taken)):
        raise InputError(f"{file} exists, and predict did not write it. Choose another --out.")
    is_beside = stem.parent.resolve() == recording.parent.resolve()
    if "csv_bi" in asked and is_beside and Tusz.claims(recording):
        raise InputError(
            f"A .csv_bi file beside {recording} would be read as its reference. "
            "Choose another --out."
        )
    return [name for name in FORMATS if name in asked or name in own]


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
                f"With --layout bids the events of {path.name} would lie in {home}, where they "
                "would replace or pass for its reference. Choose an --out outside the dataset, "
                "or below its folder derivatives."
            )


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return b""
