"""Scores any system's seizure annotations against reference annotations.

    jaxsz score --ref tusz/edf/eval --hyp predictions

Reads .csv_bi, .csv, .tse_bi, .tse, .lbl and BIDS events.tsv files, in any mixture, and pairs them
by name. The reference can also be any corpus that `describe` reads, or its table of seizures, and
the hypothesis whatever `predict` wrote, in any layout and format.
Prints OVLP, TAES and EPOCH by NEDC's rules, MARGIN, onset latency and SzCORE.
"""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxsz.command import add_mark_arguments, add_missing_events_argument, entry_point, make_parser
from jaxsz.console import progress, warn
from jaxsz.errors import InputError
from jaxsz.scoring.pairing import Pairing, pair_files, runs_of_dataset, some, unannotated
from jaxsz.storage import to_json, user_path

if TYPE_CHECKING:
    from jaxsz.annotations.marks import MarkReader
    from jaxsz.annotations.seizure import Seizure
    from jaxsz.corpora.recording import Skipped
    from jaxsz.scoring.files import EventFile

FORMAT = 1
_MOST_WARNINGS = 20
_FOR_CORPUS = ("columns", "seizure_text", "marks", "missing_events")


@entry_point
def main(arguments: Sequence[str]) -> None:
    """Pairs, reads and scores the files."""
    options = _parse(arguments)
    from jaxsz.annotations.marks import MarkReader
    from jaxsz.scoring.files import format_file_scores, score_files

    reader = MarkReader(options.seizure_text, options.marks)
    pairing, listed, skipped = _references(options)
    warnings = [f"Not scored, {each.name}: {each.reason}" for each in skipped]
    warnings += _check(pairing, options)
    paths: list[tuple[Path, Path | None]] = [*pairing.pairs]
    if options.missing == "empty":
        paths += [(path, None) for path in pairing.without_hypothesis]
    pairs = []
    with progress("Reading", len(paths)) as advance:
        for reference, hypothesis in paths:
            truth = listed.get(reference) or _with_duration(_read(reference, warnings, reader))
            pairs.append((truth, _read(hypothesis, warnings) if hypothesis else None))
            advance()

    lost = sum(each.seizures for each in skipped)
    scores = score_files(pairs, options.authors_variants, lost)
    warnings += scores["warnings"]
    for warning in warnings[:_MOST_WARNINGS]:
        warn(warning)
    if len(warnings) > _MOST_WARNINGS:
        warn(f"{len(warnings) - _MOST_WARNINGS} more warnings; --json lists them all.")
    unpaired = {"references": pairing.without_hypothesis, "hypotheses": pairing.without_reference}
    left_out = {"skipped": [*map(dataclasses.asdict, skipped)], "unpaired": unpaired}
    if options.json:
        print(to_json({"format": FORMAT, **scores, **left_out, "warnings": warnings}))
        return
    if skipped:
        missed = f" Their {lost:,} known seizure(s) count as missed." if lost else ""
        print(f"Not scored: {len(skipped):,} recording(s) of the reference.{missed}")
    print(format_file_scores(scores))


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
        "--columns",
        metavar="HEADING=ROLE,...",
        help="what the reference table's columns hold, as in 'Begin=onset:ms,notes=ignore'",
    )
    add_mark_arguments(parser.add_argument_group("the reference's notes or rows"))
    add_missing_events_argument(parser)
    parser.add_argument(
        "--missing",
        choices=("error", "empty", "skip"),
        default="error",
        help="a reference without a hypothesis stops the command (the default), counts as "
        "unscored time whose seizures are missed, or is left out",
    )
    parser.add_argument(
        "--authors-variants",
        action="store_true",
        help="also give TAES and latency as the code of Lee et al. (2022) computes them",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    return parser.parse_args(arguments)


class _References(NamedTuple):
    pairing: Pairing
    listed: dict[Path, "EventFile"]
    """The references that are no annotation files to read."""
    skipped: Sequence["Skipped"] = ()


def _references(options: argparse.Namespace) -> _References:
    """Annotation files, or else the recordings of a corpus that lists its seizures elsewhere."""
    from jaxsz.annotations.event_files import ANNOTATION_SUFFIXES, find_annotation_files
    from jaxsz.annotations.seizure_table import is_seizure_table
    from jaxsz.annotations.tables import is_workbook
    from jaxsz.corpora.bids import Bids
    from jaxsz.corpora.registry import find_signal_files, open_corpus
    from jaxsz.folders import walk
    from jaxsz.scoring.files import EventFile
    from jaxsz.signals.eeg import is_signal_file

    reference, hypothesis, columns = options.ref, options.hyp, options.columns
    hypotheses = _hypotheses(hypothesis)
    is_table = reference.is_file() and (
        columns or is_workbook(reference) or is_seizure_table(reference)
    )
    table = reference if is_table else None
    if not table and not columns:
        files = list(walk(reference)) if reference.is_dir() else []
        has_eeg = any(map(is_signal_file, files))
        if not has_eeg or any(path.name.lower().endswith(ANNOTATION_SUFFIXES) for path in files):
            annotations = find_annotation_files([reference])
            pairing = _pair(options, annotations, hypotheses)
            eeg = find_signal_files([reference]) if has_eeg else []
            # A BIDS run may inherit its events, or mark seizures in its notes.
            is_corpus = any(map(Bids.claims, unannotated(eeg, pairing.references)))
            if not has_eeg or (pairing.pairs and not is_corpus):
                return _with_unannotated(options, pairing, eeg, files)
    how = {name: getattr(options, name) for name in _FOR_CORPUS}
    corpus = open_corpus(table.parent if table else reference, table=table, **how)
    listed = {
        each.path: EventFile(each.path, _spans(each.seizures), each.duration_s, each.patient)
        for each in corpus
    }
    pairing = pair_files([*listed], hypotheses, corpus.root, hypothesis, ANNOTATION_SUFFIXES)
    # Hypotheses inside a BIDS tree look like the annotations of runs whose signal is missing.
    phantoms = {path.parent.resolve() for path in hypotheses} - {x.parent.resolve() for x in listed}
    skipped = [
        each
        for each in corpus.skipped
        if (path := corpus.root / each.name).exists() or path.parent.resolve() not in phantoms
    ]
    return _References(pairing, listed, skipped)


def _hypotheses(path: Path) -> list[Path]:
    from jaxsz.annotations.event_files import ANNOTATION_SUFFIXES
    from jaxsz.folders import find_files
    from jaxsz.signals.edf_events import EVENTS_ENDING
    from jaxsz.signals.eeg import is_signal_file

    files = find_files([path], (*ANNOTATION_SUFFIXES, EVENTS_ENDING), "annotation files")
    return [file for file in files if file == path or not is_signal_file(file)]


def _pair(
    options: argparse.Namespace, references: Sequence[Path], hypotheses: Sequence[Path]
) -> Pairing:
    from jaxsz.annotations.event_files import ANNOTATION_SUFFIXES

    reference, hypothesis = options.ref, options.hyp
    if reference.is_file() and hypothesis.is_file():
        return Pairing([(reference, hypothesis)], [], [], [])
    # One folder may lie inside the other, as predictions do that were written into the corpus.
    if reference.resolve() in hypothesis.resolve().parents:
        references = _outside(hypothesis, references)
    elif hypothesis.resolve() in reference.resolve().parents:
        hypotheses = _outside(reference, hypotheses)
    return pair_files(references, hypotheses, reference, hypothesis, ANNOTATION_SUFFIXES)


def _with_unannotated(
    options: argparse.Namespace, pairing: Pairing, eeg: Sequence[Path], files: Sequence[Path]
) -> _References:
    """Settles the reference's recordings that have no annotation file, by `--missing-events`.

    To pass over them would hide their false alarms. In a BIDS tree without signals, only their
    hypotheses show that they exist.
    """
    from jaxsz.corpora.recording import Skipped
    from jaxsz.scoring.files import EventFile
    from jaxsz.signals.eeg import read_header

    annotations = pairing.references
    recordings = unannotated(eeg, annotations)
    hypotheses = [*(pair[1] for pair in pairing.pairs), *pairing.without_reference]
    whole = _pair(options, [*annotations, *recordings], hypotheses)
    runs = runs_of_dataset(whole.without_reference, options.ref, _outside(options.hyp, files))
    if (missing := [*recordings, *runs]) and not options.missing_events:
        raise InputError(
            f"{options.ref} has no annotation file, such as _events.tsv, for {len(missing):,} "
            f"recording(s): {some(missing)}. Pass --missing-events seizure-free if they hold no "
            "seizure, or --missing-events unlabelled to leave them out."
        )
    if options.missing_events != "seizure-free" or not missing:
        return _References(
            pairing, {}, [Skipped(str(path), "It is unlabelled.") for path in missing]
        )
    listed = {path: EventFile(path, (), read_header(path).duration_s) for path in recordings}
    listed |= {path: EventFile(path, (), None) for path in runs}
    pairs = whole.pairs + [(path, path) for path in runs]
    surplus = [path for path in whole.without_reference if path not in listed]
    return _References(
        Pairing(pairs, whole.without_hypothesis, surplus, pairing.other_formats), listed
    )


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
            "--missing empty to count its seizures as missed, or --missing skip to leave it out."
        )
    fate = "Not scored, and any seizures missed" if options.missing == "empty" else "Left out"
    return [
        f"{message}: {some(paths)}."
        for message, paths in (
            (f"{fate}, for want of a hypothesis", lonely),
            ("Not scored, for want of a reference", surplus),
            ("Passed over for the same name in a preferred format", pairing.other_formats),
        )
        if paths
    ]


def _read(path: Path, warnings: list[str], reader: "MarkReader | None" = None) -> "EventFile":
    """Reads a reference with `reader`, and a hypothesis without one."""
    from jaxsz.annotations.event_files import read_events, require_all_scored, stated_unscored_s
    from jaxsz.annotations.marks import MarkReader
    from jaxsz.annotations.text import read_text
    from jaxsz.inference.event_formats import UNSCORED_NOTE
    from jaxsz.scoring.files import EventFile
    from jaxsz.signals.edf_events import is_annotation_file
    from jaxsz.signals.eeg import read_annotations

    if is_annotation_file(path):
        # What follows a colon is a type, and a class such as "end" must not close a seizure.
        notes = [
            (at, length, text.partition(":")[0]) for at, length, text in read_annotations(path)
        ]
        alarms = MarkReader("seizure", {"Seizure alarm*": "seizure"})
        annotation = alarms.seizures(notes, str(path))
        unscored_s = sum(length or 0.0 for _, length, text in notes if text == UNSCORED_NOTE)
        if reader:
            require_all_scored(path, unscored_s, len(annotation.seizures))
    else:
        annotation = read_events(path, reader, is_hypothesis=not reader)
        unscored_s = stated_unscored_s(read_text(path))
    warnings += annotation.warnings
    return EventFile(path, _spans(annotation.seizures), annotation.duration_s, None, unscored_s)


def _with_duration(reference: "EventFile") -> "EventFile":
    from jaxsz.corpora.bids import duration_beside

    duration_s = reference.duration_s or duration_beside(reference.path)
    return dataclasses.replace(reference, duration_s=duration_s)


def _spans(seizures: Sequence["Seizure"]) -> list[tuple[float, float, str]]:
    return [(each.onset_s, each.offset_s, each.type) for each in seizures]


if __name__ == "__main__":
    sys.exit(main())
