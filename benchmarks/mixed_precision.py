"""Trains with a GPU's forms in one precision, and prints the test score. It needs no GPU.

    python benchmarks/mixed_precision.py bfloat16 siena_excerpts:hybrid data.root=SIENA

On a CPU the same arrays are rounded to bfloat16 as on a card, but the run is far slower.
"""

import argparse
import tempfile

import jaxsz
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.precision import PRECISIONS


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("precision", choices=PRECISIONS)
    parser.add_argument("config")
    parser.add_argument("settings", nargs="+", metavar="KEY=VALUE")
    options = parser.parse_args()
    # XLA:CPU's convolutions are slow in a loop of updates.
    settings = {"train.precision": options.precision, "train.updates_per_call": 1}
    settings |= dict(each.split("=", 1) for each in options.settings)
    config = jaxsz.load_config(options.config, settings)
    with tempfile.TemporaryDirectory() as workdir, targeting("cuda"):
        results = jaxsz.run_experiment(config, workdir)
    name = "auroc" if config.task == "detection" else "weighted_f1"
    score = results["metrics"][name]
    print(
        f"{options.config}, {options.precision}: {name} {score['value']:.3f} "
        f"({score['low']:.2f} to {score['high']:.2f})"
    )


if __name__ == "__main__":
    main()
