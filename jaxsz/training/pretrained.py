"""What a run that only pre-trains leaves behind: weights for `train.init_from`, and its losses."""

from importlib.metadata import version
from pathlib import Path

from jaxsz.corpora.recording import Corpus
from jaxsz.data.unlabelled import PRETRAIN
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.inference.evaluation import describe_data
from jaxsz.inference.model import save_model
from jaxsz.models.architecture import Architecture
from jaxsz.runs.provenance import read_provenance
from jaxsz.runs.results import finish
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.training.fits import Fit
from jaxsz.training.outcome import FoldOutcome
from jaxsz.training.results import describe_fold, timing

_PROTOCOL = (
    "Pre-training alone, without labels or a test set. Any validation windows also chose the "
    "weights that were kept."
)


def write_pretrained(
    workdir: Path,
    corpus: Corpus,
    pretext: Architecture,
    fit: Fit,
    outcome: FoldOutcome,
    init_from: dict[str, object] | None,
) -> None:
    """Writes `model/` and the report, and last `results.json`."""
    index, fold, last = fit.index, fit.fold, outcome.stages[-1]
    described = describe_fold(index, fold)
    patients = outcome.inherited.union(
        described["train_patients"], described["validation_patients"]
    )
    card = ModelCard(
        spec=pretext.spec,
        task=PRETRAIN,
        classes=index.classes,
        labels=fit.config.data.labels,
        windowing=index.grid,
        reset_windows=0,
        rule=AlarmRule(),
        synthetic=corpus.synthetic,
        corpus_kind=corpus.kind,
        split="none",
        folds=(FoldCard([len(fold.train)], sorted(patients), None),),
    )
    save_model(workdir / "model", card, [outcome.weights])
    metric = "validation_loss" if len(fold.validation) else "train_loss"
    loss = next(x[metric] for x in last["history"] if x["step"] == last["best_step"])
    results = {
        "model": pretext.spec.name,
        "task": PRETRAIN,
        "synthetic": corpus.synthetic,
        "version": version("jaxsz"),
        "parameters": pretext.parameter_count,
        "protocol": {
            "split": "none",
            "folds": 1,
            "repeats": 1,
            "seed": fit.config.seed,
            "scored_on": "validation" if len(fold.validation) else "nothing",
            "description": _PROTOCOL,
        },
        "metrics": {metric: {"value": loss, "low": None, "high": None}},
        **({"init_from": init_from} if init_from else {}),
        "data": describe_data(corpus, index),
        "validation_score": None,
        "timing": timing([outcome]),
        "folds": [{**described, "metrics": {metric: loss}, "stages": outcome.stages}],
        "config": fit.config.to_dict(),
        "provenance": read_provenance(workdir),
    }
    finish(workdir, results)
