"""The CHB-MIT Scalp EEG Database (Shoeb 2009)."""

import re
from collections.abc import Iterable
from pathlib import Path

from jaxsz.annotations.events import Annotation, annotate
from jaxsz.annotations.seizure import Seizure
from jaxsz.annotations.text import Notation, read_text
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError

_STEM = re.compile(r"chb\d\d[a-z]?_\d+\+?", re.IGNORECASE)
_SEIZURE_TIME = re.compile(r"seizure ?\d* ?(start|end) time")
_LISTS_ONLY_SEIZURES = "chb24"

_Block = list[tuple[str, str, str]]
"""What a summary says about one file: the place, key and value of each line."""


class ChbMit(Reader):
    """`chbNN_MM.edf` with the seizures of each case in `chbNN-summary.txt`."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._summaries: dict[Path, dict[str, _Block]] = {}

    @staticmethod
    def claims(path: Path) -> bool:
        return bool(_STEM.fullmatch(path.stem))

    def patient(self, path: Path) -> str:
        return _case(path)

    def annotation(self, path: Path) -> Annotation:
        summary = self._summary(path)
        if summary is None:
            raise InputError(
                f"{path} has no annotation file. Put {_case(path)}-summary.txt beside it."
            )
        blocks = self._blocks(summary)
        if path.stem.lower() in blocks:
            return _read_block(blocks[path.stem.lower()])
        if _case(path) != _LISTS_ONLY_SEIZURES:
            raise InputError(f"{summary} does not list {path.name}, so its seizures are unknown.")
        return Annotation(()).warn(
            f"{summary} lists only files with seizures; the others are read as free of seizures."
        )

    def annotated(self) -> Iterable[Path]:
        present = {path.stem.lower() for path in self.folder.signals}
        for summary in set(filter(None, map(self._summary, self.folder.signals))):
            try:
                absent = set(self._blocks(summary)) - present
            except InputError:
                continue  # Each recording of the case reports it.
            yield from (summary.parent / f"{stem}.edf" for stem in absent if _STEM.fullmatch(stem))

    def _summary(self, path: Path) -> Path | None:
        return self.folder.find_near(path, f"{_case(path)}-summary.txt")

    def _blocks(self, summary: Path) -> dict[str, _Block]:
        if summary not in self._summaries:
            self._summaries[summary] = _read_blocks(summary)
        return self._summaries[summary]


def _case(path: Path) -> str:
    return path.stem[: len("chb00")].lower()


def _read_blocks(path: Path) -> dict[str, _Block]:
    blocks: dict[str, _Block] = {}
    block: _Block | None = None
    for where, key, value in read_text(path).entries():
        if key == "file name":
            block = blocks.setdefault(value.lower().removesuffix(".edf"), [])
        if block is not None:
            block.append((where, key, value))
        elif _SEIZURE_TIME.fullmatch(key):
            raise InputError(f"{where}: a seizure stands before any 'File Name:' line.")
    if not blocks:
        raise InputError(f"{path} has no 'File Name:' line. Download the summary again.")
    return blocks


def _read_block(block: _Block) -> Annotation:
    # One summary misnumbers its seizures, so starts and ends are paired by position.
    times: dict[str, list[tuple[str, float]]] = {"start": [], "end": []}
    for where, key, value in block:
        if match := _SEIZURE_TIME.fullmatch(key):
            times[match[1]].append((where, Notation().seconds(value, where)))
    declared = [value for _, key, value in block if key == "number of seizures in file"]
    starts, ends = times["start"], times["end"]
    if declared != [str(len(starts))] or len(starts) != len(ends):
        where, _, name = block[0]
        raise InputError(
            f"{where}: the number of seizures in {name} is {' and '.join(declared) or 'not given'}"
            f", with {len(starts)} start and {len(ends)} end times. Download the summary again."
        )
    return annotate(
        (where, Seizure(onset_s, offset_s))
        for (where, onset_s), (_, offset_s) in zip(starts, ends, strict=True)
    )
