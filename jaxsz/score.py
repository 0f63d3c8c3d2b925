"""Scores any system's seizure annotations against reference annotations.

    jaxsz score --ref tusz/edf/eval --hyp predictions

Reads .csv_bi, .csv, .tse_bi, .tse, .lbl and BIDS events.tsv files, in any mixture, and pairs them
by name. Prints OVLP, TAES and EPOCH by NEDC's rules, MARGIN, onset latency and SzCORE.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsz.command import entry_point, make_parser
from jaxsz.console import progress, warn
from jaxsz.errors import InputError
from jaxsz.scoring.pairing import Pairing, pair_files, some
from jaxsz.storage import to_json, user_path

if TYPE_CHECKING:
    from jaxsz.scoring.files import EventFile

FORMAT = 1
_MOST_WARNINGS = 20


@entry_point
def main(arguments: Sequence[str]) -> None:
    """Pairs, reads and scores the files."""
    options = _parse(arguments)
    from jaxsz.scoring.files import score_files
    from jaxsz.scoring.files_text import format_file_scores

    pairing = _pair(user_path(options.ref), user_path(options.hyp))
    warnings = _check(pairing, options)
    paths: list[tuple[Path, Path | None]] = [*pairing.pairs]
    if options.missing == "empty":
        paths += [(path, None) for path in pairing.without_hypothesis]
    pairs = []
    with progress("Reading", len(paths)) as advance:
        for reference, hypothesis in paths:
            truth = _read(reference, warnings)
            pairs.append((truth, _read(hypothesis, warnings) if hypothesis else None))
            advance()

    scores = score_files(pairs, options.authors_variants)
    warnings += scores["warnings"]
    for warning in warnings[:_MOST_WARNINGS]:
        warn(warning)
    if len(warnings) > _MOST_WARNINGS:
        warn(f"{len(warnings) - _MOST_WARNINGS} more warnings; --json lists them all.")
    unpaired = {"references": pairing.without_hypothesis, "hypotheses": pairing.without_reference}
    document = {"format": FORMAT, **scores, "unpaired": unpaired, "warnings": warnings}
    print(to_json(document) if options.json else format_file_scores(scores))


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = make_parser("score", __doc__)
    for flag, what in (("--ref", "the true annotations"), ("--hyp", "the system's annotations")):
        parser.add_argument(
            flag,
            required=True,
            type=user_path,
            metavar="DIR",
            help=f"{what}: a folder, or one file",
        )
    parser.add_argument(
        "--missing",
        choices=("error", "empty", "skip"),
        default="error",
        help="a reference without a hypothesis stops the command (the default), counts as a "
        "recording without alarms, or is left out",
    )
    parser.add_argument(
        "--authors-variants",
        action="store_true",
        help="also give TAES and latency as the code of Lee et al. (2022) computes them",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    return parser.parse_args(arguments)


def _pair(reference: Path, hypothesis: Path) -> Pairing:
    from jaxsz.corpora.annotations import ANNOTATION_SUFFIXES, find_annotation_files

    references, hypotheses = find_annotation_files([reference]), find_annotation_files([hypothesis])
    if reference.is_file() and hypothesis.is_file():
        return Pairing([(reference, hypothesis)], [], [], [])
    # One folder may lie inside the other, as predictions do that were written into the corpus.
    if reference.resolve() in hypothesis.resolve().parents:
        references = _outside(hypothesis, references)
    elif hypothesis.resolve() in reference.resolve().parents:
        hypotheses = _outside(reference, hypotheses)
    return pair_files(references, hypotheses, reference, hypothesis, ANNOTATION_SUFFIXES)


def _outside(folder: Path, paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if not path.resolve().is_relative_to(folder.resolve())]


def _check(pairing: Pairing, options: argparse.Namespace) -> list[str]:
    """Refuses a pairing that cannot be scored, and returns warnings about the files left out."""
    lonely, surplus = pairing.without_hypothesis, pairing.without_reference
    if not pairing.pairs:
        raise InputError(
            f"No file in {options.hyp} is named like one in {options.ref}. Name them alike, apart "
            f"from the format's ending. References: {some(lonely) or 'none'}. "
            f"Hypotheses: {some(surplus) or 'none'}."
        )
    if lonely and options.missing == "error":
        raise InputError(
            f"{options.hyp} has no hypothesis for {some(lonely)}. Add what is missing, or pass "
            "--missing empty to count that as no alarms, or --missing skip to leave it out."
        )
    fate = "Scored as without alarms" if options.missing == "empty" else "Not scored"
    return [
        f"{message}: {some(paths)}."
        for message, paths in (
            (f"{fate}, for want of a hypothesis", lonely),
            ("Not scored, for want of a reference", surplus),
            ("Passed over for the same name in a preferred format", pairing.other_formats),
        )
        if paths
    ]


def _read(path: Path, warnings: list[str]) -> "EventFile":
    from jaxsz.corpora.annotations import read_events
    from jaxsz.scoring.files import EventFile

    annotation = read_events(path)
    warnings += annotation.warnings
    seizures = [(s.onset_s, s.offset_s, s.type) for s in annotation.seizures]
    return EventFile(path, seizures, annotation.duration_s)


if __name__ == "__main__":
    sys.exit(main())
