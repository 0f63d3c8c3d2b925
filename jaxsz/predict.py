"""Runs a saved model over recordings of any length.

  jaxsz predict --model runs/detector night.edf more/ --out scores --types runs/hybrid

Each recording gets <stem>_windows.csv. A detector also writes <stem>_events.tsv (SzCORE) and
<stem>.html, which shows any reference seizures too. A file that cannot be scored is reported, the
rest are finished, and the status is 2. Only unchanged outputs of the same recording are replaced.
"""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxsz.command import (
    add_batch_size_argument,
    add_mark_arguments,
    add_model_arguments,
    entry_point,
    make_parser,
    model_of,
    start_scoring,
    warn_if_synthetic,
)
from jaxsz.console import say, warn
from jaxsz.errors import InputError, unknown
from jaxsz.storage import make_folder, user_path

if TYPE_CHECKING:
    from jaxsz.inference.files import Detection
    from jaxsz.inference.model import Model

_RULE = {
    "smooth_s": "average the scores over the last S seconds",
    "merge_s": "join events up to S seconds apart",
    "min_duration_s": "drop events shorter than S seconds",
}
_FOR_EVENTS = ("threshold", "end_threshold", "types", "events")
_FOR_PAGE = ("table", "columns", "seizure_text", "marks")


@entry_point
def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_intermixed_args(arguments)
    start_scoring()
    _predict(options)


def _predict(options: argparse.Namespace) -> None:
    from jaxsz.corpora.registry import find_signal_files
    from jaxsz.inference.files import predict_file
    from jaxsz.inference.layout import default_layout, describe_dataset, output_stems

    recordings = find_signal_files(options.paths)
    options.layout = options.layout or default_layout(recordings)
    stems = output_stems(recordings, options.out, options.layout)
    model = dataclasses.replace(model_of(options), batch_size=options.batch_size)
    detection = _detection(options, model)
    make_folder(options.out, "Choose another folder with --out.")
    warn_if_synthetic(model)
    failed = 0
    for number, (path, stem) in enumerate(zip(recordings, stems, strict=True), 1):
        try:
            found = predict_file(model, path, stem, detection)
            say(f"[{number}/{len(stems)}] {path}: {found}")
            if options.layout == "bids":
                describe_dataset(options.out)
        except (InputError, OSError) as error:
            if len(recordings) == 1:
                raise
            say(f"[{number}/{len(stems)}] error: {error}")
            failed += 1
    if failed:
        raise InputError(f"{failed} of {len(stems)} recordings failed; the reasons are above.")


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("predict", __doc__)
    add_model_arguments(parser)
    parser.add_argument("paths", nargs="+", metavar="PATH", help="recordings, or folders of them")
    parser.add_argument(
        "--out", required=True, type=user_path, metavar="DIR", help="the output folder"
    )
    add_batch_size_argument(parser)
    events = parser.add_argument_group("events, for a detector (defaults are the model's own)")
    events.add_argument(
        "--threshold", type=float, metavar="P", help="the score of an alarm, to start and to last"
    )
    events.add_argument(
        "--end-threshold", type=float, metavar="P", help="a lower score, at which it still lasts"
    )
    for name, meaning in _RULE.items():
        events.add_argument(_flag(name), type=float, metavar="S", help=meaning)
    events.add_argument(
        "--types", metavar="RUN", help="a type model that labels each event, in float32"
    )
    events.add_argument("--no-page", action="store_true", help="write no HTML page")
    _add_output_arguments(parser)
    return parser


def _add_output_arguments(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group("files")
    files.add_argument(
        "--layout",
        choices=("flat", "bids"),
        help="bids, the default for a BIDS tree: each events file at its reference's path",
    )
    files.add_argument(
        "--events",
        action="append",
        metavar="FORMAT",
        help="tsv (SzCORE, the default), csv_bi (NEDC) or edf (EDF+ annotations, for viewers); "
        "several with commas",
    )
    files.add_argument("--table", help="reference seizures for the page: a table of them")
    files.add_argument("--columns", metavar="HEADING=ROLE,...", help="what its columns hold")
    add_mark_arguments(files)


def _detection(options: argparse.Namespace, model: "Model") -> "Detection | None":
    from jaxsz.corpora.references import References
    from jaxsz.inference.event_formats import FORMATS
    from jaxsz.inference.files import Detection
    from jaxsz.inference.model import load_model

    given = {name: value for name, value in vars(options).items() if value is not None}
    if model.threshold is None:
        if misplaced := given.keys() & {*_RULE, *_FOR_PAGE, *_FOR_EVENTS}:
            raise InputError(
                f"{_flag(min(misplaced))} needs a detector, and {options.model} is a type model."
            )
        return None
    if options.no_page and (misplaced := given.keys() & _FOR_PAGE):
        raise InputError(
            f"{_flag(min(misplaced))} gives the page its seizures. Leave it out, or leave out "
            "--no-page."
        )
    formats = [name.strip() for name in ",".join(options.events or ["tsv"]).split(",")]
    if strangers := [name for name in formats if name not in FORMATS]:
        raise unknown("--events format", strangers[0], FORMATS)
    if not 0 <= given.get("threshold", 0) <= 1:
        raise InputError(f"--threshold must be from 0 to 1, not {options.threshold}.")
    threshold = given.get("threshold", model.threshold)
    if not 0 <= given.get("end_threshold", 0) <= threshold:
        raise InputError(
            f"--end-threshold must be from 0 to the threshold, {threshold:.4g}, "
            f"not {options.end_threshold}."
        )
    types = load_model(options.types, trust_code=options.trust_code) if options.types else None
    if types and types.card.detects:
        raise InputError(f"--types needs a type model, and {options.types} is a detector.")
    if types and types.is_network:
        types = dataclasses.replace(types, batch_size=options.batch_size)
    if types and types.card.synthetic:
        warn(f"{options.types} was trained on synthetic data. Its types mean nothing on real EEG.")
    rule = dataclasses.replace(
        model.card.rule, **{key: given[key] for key in _RULE if key in given}
    )
    if given.keys() & {"threshold", "end_threshold"}:
        rule = dataclasses.replace(rule, end_threshold=options.end_threshold)
    page, stated = not options.no_page, {name: getattr(options, name) for name in _FOR_PAGE}
    references = References(options.paths, **stated) if page or options.layout == "bids" else None
    return Detection(threshold, rule, types, formats, references, page, str(options.model))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


if __name__ == "__main__":
    sys.exit(main())
