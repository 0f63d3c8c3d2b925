"""Scores a saved model on a labelled corpus, with the thresholds that training chose.

jaxsz evaluate --model runs/hybrid --data tusz/edf/eval --json
"""

import argparse
import dataclasses
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxsz.command import (
    add_corpus_arguments,
    add_model_arguments,
    entry_point,
    label_options,
    make_parser,
    model_of,
    start_scoring,
)
from jaxsz.storage import to_json

_CAUTIONS = {
    "recordings_seen_in_training": "The model was trained on {:,} of these recordings.",
    "patients_seen_in_training": "By name or signal, it was trained on {:,} of these patients.",
    "patients_seen_in_adaptation": "Its alarm rule was adapted on {:,} of these patients.",
    "recordings_without_patient": (
        "Nothing names the patient of {:,} recording(s), so the model may have seen them."
    ),
}


@entry_point
def main(arguments: Sequence[str]) -> None:
    parser = make_parser("evaluate", __doc__)
    add_model_arguments(parser)
    add_corpus_arguments(parser)
    parser.add_argument("--labels", metavar="MAP", help="maps its types to the model's classes")
    parser.add_argument(
        "--authors-variants", action="store_true", help="also score events as Lee et al.'s code"
    )
    parser.add_argument(
        "--one-clip",
        action=argparse.BooleanOptionalAction,
        help="score one clip of each seizure, or all its windows (default: as in training)",
    )
    parser.add_argument("--json", action="store_true", help="print everything as JSON")
    options = parser.parse_args(arguments)
    start_scoring()
    _evaluate(options)


def _evaluate(options: argparse.Namespace) -> None:
    from jaxsz.corpora.registry import open_corpus
    from jaxsz.inference.evaluation import evaluate
    from jaxsz.scoring.text import format_scores

    results = evaluate(
        dataclasses.replace(model_of(options), batch_size=options.batch_size),
        open_corpus(options.data, **label_options(options)),
        labels=options.labels,
        strict=options.strict,
        authors_variants=options.authors_variants,
        one_clip=options.one_clip,
    )
    if options.json:
        print(to_json(results))
        return
    trained, scored = (
        "synthetic" if results[key] else "real" for key in ("trained_on_synthetic", "synthetic")
    )
    unit = "clips" if results["protocol"].get("one_clip") else "windows"
    print(
        f"{results['model']}, task {results['task']}, trained on {trained} data: scores on "
        f"{results['data']['windows']:,} {unit} of {scored} data"
    )
    print(format_scores(results), *_cautions(results), sep="\n")
    print(f"\n--json gives all {len(results['metrics'])} scores.")


def _cautions(results: Mapping[str, Any]) -> Iterator[str]:
    """What the scores leave out, and why they may not hold for new patients."""
    annotated, scored = results["data"]["annotated_seizures"], results["data"]["seizures"]
    if "events" not in results and scored < annotated:
        yield f"{annotated - scored:,} of the {annotated:,} seizures could not be scored."
    for key, text in _CAUTIONS.items():
        if results[key]:
            yield text.format(len(results[key]))


if __name__ == "__main__":
    sys.exit(main())
