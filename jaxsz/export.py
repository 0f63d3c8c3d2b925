"""Writes a saved model as one file that runs with JAX alone, or in ONNX Runtime.

  jaxsz export --model runs/detector --out detector.zip
  jaxsz export --model runs/detector --out detector.onnx

The archive holds model.jax, a `jax.export` function from raw windows and a state to probabilities
and the next state, and metadata.json, which says how to call it. Keep the run folder too: JAX
promises to load such a function for six months only.
"""

import argparse
import sys
from collections.abc import Sequence

from humanize import naturalsize

from jaxsz.command import add_model_arguments, entry_point, make_parser, model_of, warn_if_synthetic
from jaxsz.console import say
from jaxsz.errors import InputError
from jaxsz.storage import user_path


@entry_point
def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)
    if options.batch_size < 1:
        raise InputError(f"--batch-size must be 1 or more, not {options.batch_size}.")
    as_onnx = options.out.suffix.lower() == ".onnx"
    if as_onnx and options.platform:
        raise InputError("An ONNX model is for any platform. Leave out --platform.")

    from jaxsz.deployment.artefact import write_artefact
    from jaxsz.deployment.onnx import write_onnx

    model = model_of(options)
    warn_if_synthetic(model)
    if as_onnx:
        write_onnx(model, options.out, options.batch_size)
    else:
        write_artefact(model, options.out, options.batch_size, options.platform or "cpu")
    say(f"Wrote {options.out} ({naturalsize(options.out.stat().st_size)}).")


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("export", __doc__)
    add_model_arguments(parser)
    parser.add_argument(
        "--out", required=True, type=user_path, metavar="PATH", help="a zip file, or NAME.onnx"
    )
    parser.add_argument(
        "--batch-size", type=int, default=1, metavar="N", help="windows in a call (default: 1)"
    )
    parser.add_argument(
        "--platform",
        choices=("cpu", "cuda", "rocm", "tpu"),
        help="where it will run (default: cpu)",
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
