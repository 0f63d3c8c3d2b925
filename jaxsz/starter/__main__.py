"""Trains the detector that `--model starter` names, and puts it in the package.

  python -m jaxsz.starter CHBMIT SIENA HEALTHY --workdir runs/starter

The folders are the three sets of excerpts that docs/starter.md describes. The model's notice
credits those, so for other data use `jaxsz train --config causal` instead.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace

from jaxsz.allocator import keep_freed_memory
from jaxsz.command import entry_point, make_parser
from jaxsz.compilation import use_compilation_cache
from jaxsz.console import say
from jaxsz.storage import make_folder, read_arrays, user_path

NOTICE = (
    "The starter model has seen very little EEG: {hours:.1f} hours from {people} people, with "
    "{seizures} seizures, no sleep and no healthy children. Expect missed seizures and false "
    "alarms. It is research software, not a medical device. Its data are excerpts of four "
    "PhysioNet databases: CHB-MIT (Shoeb 2009; Guttag 2010; ODC-By 1.0) and Siena (Detti 2020; "
    "CC BY 4.0), whose clinicians marked the seizures, EEG During Mental Arithmetic Tasks "
    "(Zyma et al. 2019; ODC-By 1.0) and EEG Motor Movement/Imagery (Schalk 2009; ODC-By 1.0)."
)


@entry_point
def main(arguments: Sequence[str]) -> None:
    parser = make_parser("starter", __doc__)
    parser.prog = "python -m jaxsz.starter"
    parser.add_argument("corpora", nargs=3, type=user_path, metavar="DIR")
    parser.add_argument("--workdir", required=True, type=user_path, metavar="DIR", help="the run")
    parser.add_argument("--out", type=user_path, metavar="DIR", help="instead of the package")
    options = parser.parse_args(arguments)
    keep_freed_memory()
    use_compilation_cache()

    from jaxsz.configuration.loading import load_config
    from jaxsz.inference.card import ModelCard
    from jaxsz.inference.model import STARTER, fold_file, save_model
    from jaxsz.training.experiment import train
    from jaxsz.training.inputs import open_data

    config = load_config("causal:starter", {"data.root": options.corpora})
    data, trained = train(config, options.workdir)["data"], options.workdir / "model"
    hours = sum(recording.duration_s for recording in open_data(config)) / 3600
    notice = NOTICE.format(hours=hours, people=data["patients"], seizures=data["seizures"])
    card = replace(ModelCard.read(trained / "model.json"), notice=notice)
    folds = [read_arrays(trained / fold_file(number)) for number in range(len(card.folds))]
    make_folder(out := options.out or STARTER, "Choose another folder with --out.")
    save_model(out, card, folds)
    say(f"Wrote {out}.")


if __name__ == "__main__":
    sys.exit(main())
