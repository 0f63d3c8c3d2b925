"""Refits a detector's alarm rule to a site or a patient, and saves it as a new model.

  jaxsz adapt --model runs/causal --data ward --out runs/ward --false-alarms-per-day 2

With annotated seizures the whole rule is fitted. With seizure-free recordings alone, its thresholds
move until the false alarms meet the target. A target that the scored hours cannot support is
refused. The weights, and the original, stay as they are.
"""

import argparse
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsz.command import (
    add_corpus_arguments,
    add_model_arguments,
    entry_point,
    label_options,
    make_parser,
    start_scoring,
)
from jaxsz.errors import InputError
from jaxsz.storage import to_json, user_path

_ROWS = {
    "threshold": "an alarm starts at",
    "end_threshold": "an alarm ends below",
    "merge_s": "merging (s)",
    "min_duration_s": "minimum length (s)",
    "false_alarms": "false alarms",
    "false_alarms_per_day": "false alarms a day",
    "most_false_alarms_per_day": "false alarms a day, 95 % upper bound",
}
_SEIZURE_ROWS = {
    "seizures": "seizures",
    "scored_seizures": "seizures that could be scored",
    "found": "seizures found",
    "coverage": "share of a found seizure's time under an alarm",
}


@entry_point
def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)
    how = label_options(options)
    if options.seizure_free and any(how.values()):
        raise InputError(
            "--seizure-free is for recordings without annotations. Leave it out, or leave out "
            "--table, --columns, --seizure-text, --marks, --missing-events and --reader."
        )
    start_scoring()
    _adapt(options, how)


def _adapt(options: argparse.Namespace, how: Mapping[str, Any]) -> None:
    from jaxsz.corpora.registry import open_corpus
    from jaxsz.inference.adaptation import adapt_model

    passed_on = ["false_alarms_per_day", "seizure_free", "strict", "fold", "montage"]
    passed_on += ["precision", "batch_size", "trust_code"]
    results = adapt_model(
        options.model,
        open_corpus(options.data, **how) if any(how.values()) else options.data,
        options.out,
        **{name: getattr(options, name) for name in passed_on},
    )
    print(to_json(results) if options.json else _summary(results))


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("adapt", __doc__)
    add_model_arguments(parser)
    add_corpus_arguments(parser)
    parser.add_argument(
        "--seizure-free",
        action="store_true",
        help="the recordings have no annotations, and you know that they hold no seizure",
    )
    parser.add_argument(
        "--out", required=True, type=user_path, metavar="RUN", help="the new model's folder"
    )
    parser.add_argument(
        "--false-alarms-per-day",
        type=float,
        metavar="N",
        help="the target (default: the best event F1, or 1 if there is no seizure)",
    )
    parser.add_argument("--json", action="store_true", help="print everything as JSON")
    return parser


def _summary(results: Mapping[str, Any]) -> str:
    from jaxsz.scoring.text import format_table

    before, after, target = results["before"], results["after"], results["false_alarms_per_day"]
    rows = _ROWS | (_SEIZURE_ROWS if after["seizures"] else {})
    table = format_table(
        ["on these recordings", "before", "after"],
        ([title, before[name], after[name]] for name, title in rows.items()),
    )
    goal = f"at most {target:g} false alarm(s) a day" if target else "event F1"
    return (
        f"{results['out']}: fitted for {goal}, on {after['hours']:.3g} scored hours of "
        f"{len(results['recordings'])} recording(s).\n{table}\n"
        "The rule was fitted to these recordings, so its figures on them are optimistic."
    )


if __name__ == "__main__":
    sys.exit(main())
