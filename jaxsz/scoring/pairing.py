"""Which hypothesis file belongs to which reference file."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxsz.errors import InputError

_WINDOW_SCORES = "_windows.csv"
_ENDING = re.compile(
    r"(_split-\d+(?=_eeg\.fif))?(_eeg)?([_.-]?events)?(\.fif\.gz|\.[^.]*)$", re.IGNORECASE
)
_SESSION = re.compile(r"(sub-[^_]+)_(ses-[^_]+_)?")


@dataclass(frozen=True)
class Pairing:
    """The annotation files of two folders, divided into pairs and files without a partner."""

    pairs: list[tuple[Path, Path]]
    """As (reference, hypothesis)."""
    without_hypothesis: list[Path]
    without_reference: list[Path]
    other_formats: list[Path]
    """Files that were skipped because their folder has the same name in a preferred format."""

    @property
    def references(self) -> list[Path]:
        """Those with a hypothesis, and then those without."""
        return [*(pair[0] for pair in self.pairs), *self.without_hypothesis]


def recording_name(path: Path) -> str:
    """The part of a file's name that the annotations of one recording share in any format."""
    return _ENDING.sub("", path.name)


def pair_files(
    references: Sequence[Path],
    hypotheses: Sequence[Path],
    reference_root: Path,
    hypothesis_root: Path,
    suffixes: Sequence[str],
) -> Pairing:
    """Pairs by name, and by the folder below each root where a name occurs more than once.

    `suffixes` orders the formats by preference. The window scores of `predict` are left aside.
    """
    left, left_passed = _by_name(references, reference_root, suffixes)
    right, right_passed = _by_name(hypotheses, hypothesis_root, suffixes)
    pairing = Pairing([], [], [], left_passed + right_passed)
    for name in sorted(left.keys() | right.keys()):
        ours, theirs = left.get(name, {}), right.get(name, {})
        if len(ours) == len(theirs) == 1:
            pairing.pairs.append((ours.popitem()[1], theirs.popitem()[1]))
            continue
        for folder in sorted(ours.keys() & theirs.keys()):
            pairing.pairs.append((ours.pop(folder), theirs.pop(folder)))
        if ours and theirs:
            raise InputError(
                f"Cannot tell which files belong together: {some([*ours.values()])} against "
                f"{some([*theirs.values()])}. Give them distinct names, or the same subfolders "
                "on both sides."
            )
        pairing.without_hypothesis.extend(ours.values())
        pairing.without_reference.extend(theirs.values())
    return pairing


def unannotated(recordings: Sequence[Path], annotations: Sequence[Path]) -> list[Path]:
    """The recordings without an annotation file of their name, beside them or in a folder apart."""
    present, annotated = (
        {(path.parent, recording_name(path)) for path in paths}
        for paths in (recordings, annotations)
    )
    apart = {name for _, name in annotated - present}
    return [
        path
        for path in recordings
        if (path.parent, name := recording_name(path)) not in annotated and name not in apart
    ]


def runs_of_dataset(hypotheses: Sequence[Path], root: Path, files: Sequence[Path]) -> list[Path]:
    """The hypotheses of BIDS runs whose subject's folder, or whose session, lies in `root`."""
    sessions = {match[0] for path in files if (match := _SESSION.match(path.name))}
    matches = ((path, _SESSION.match(path.name)) for path in hypotheses)
    return [path for path, m in matches if m and (m[0] in sessions or (root / m[1]).is_dir())]


def some(paths: Sequence[Path], most: int = 3) -> str:
    """The first few paths, and how many more there are."""
    more = f" and {len(paths) - most} more" if len(paths) > most else ""
    return ", ".join(map(str, paths[:most])) + more


def _by_name(
    paths: Sequence[Path], root: Path, suffixes: Sequence[str]
) -> tuple[dict[str, dict[Path, Path]], list[Path]]:
    def preference(path: Path) -> int:
        ranks = (rank for rank, end in enumerate(suffixes) if path.name.lower().endswith(end))
        return next(ranks, len(suffixes))

    chosen: dict[str, dict[Path, Path]] = defaultdict(dict)
    passed = []
    for path in sorted(paths, key=lambda path: (preference(path), path)):
        if path.name.endswith(_WINDOW_SCORES):
            continue
        first = chosen[recording_name(path)].setdefault(path.relative_to(root).parent, path)
        if first != path and preference(first) == preference(path):
            raise InputError(f"{first} and {path} annotate the same recording. Remove one.")
        if first != path:
            passed.append(path)
    return chosen, passed
