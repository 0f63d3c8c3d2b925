"""`jaxsz VERB ...`, the same as `python -m jaxsz.VERB ...`."""

import argparse
import importlib
import sys
from collections.abc import Sequence

VERBS = {
    "train": "train and cross-validate a model, or resume a run",
    "evaluate": "score a saved model on a corpus",
    "predict": "run a saved model over recordings",
    "adapt": "refit a detector's alarm rule to a site or a patient",
    "score": "score any system's annotation files against references",
    "latency": "measure the time that one window takes",
    "sweep": "train a grid of configs, here or on Slurm, and tabulate it",
    "export": "write a saved model as an artefact that needs only JAX",
    "check": "test this machine's devices against the CPU, and time them",
    "describe": "show what a corpus or file holds, and what would be skipped",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Hands the arguments after the verb to that verb's module."""
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(
        prog="jaxsz",
        description="Seizure detection and seizure-type classification in scalp EEG.",
        epilog="`jaxsz VERB --help` explains a verb. Research software, not a medical device.",
    )
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    for verb, summary in VERBS.items():
        verbs.add_parser(verb, help=summary)
    verb = parser.parse_args(arguments[:1]).verb
    return importlib.import_module(f"jaxsz.{verb}").main(arguments[1:])


if __name__ == "__main__":
    sys.exit(main())
