"""A whole run, from a config to a folder of results: prepare, train and finish."""

import contextlib
import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz.compilation import compilation_cache
from jaxsz.configuration.choices import without_demo
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.overrides import corpus_roots
from jaxsz.configuration.specs import network_spec
from jaxsz.console import say
from jaxsz.corpora.recording import Corpus, as_corpus
from jaxsz.data.split_files import SavedSplit
from jaxsz.data.splits import Fold, describe_protocol
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError, TrainingError
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.network import NetworkSpec
from jaxsz.runs import agreement, cluster
from jaxsz.runs.folder import Run
from jaxsz.runs.results import mend_finished, read_results
from jaxsz.runs.settings import FOLDS_AT_ONCE, with_defaults
from jaxsz.runs.transfer import Transfer, announce
from jaxsz.storage import user_path
from jaxsz.training.alarm_rules import check_target
from jaxsz.training.budget import check_budget
from jaxsz.training.classical import fit_folds
from jaxsz.training.fits import Fit, FoldOutcome
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.model_checks import check_model
from jaxsz.training.results import write_results
from jaxsz.training.stages import Stage, build_stages, pretraining_data, saved_digests
from jaxsz.training.trainer import folds_at_once, train_folds


def run_experiment(
    config: ConfigDict | str | os.PathLike[str],
    workdir: str | os.PathLike[str],
    *,
    corpus: Corpus | str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Trains and cross-validates, as `jaxsz train` does. Called again, it resumes.

    While it runs, compiled programs are kept in the same cache as the command's. The config and
    JAX's settings are left as they were.

    Args:
        config: From `load_config`, or the `FILE[:VARIANT]` to load.
        workdir: The run folder, which gets the model, the predictions, the results and the report.
        corpus: From `corpus_from_arrays` or `open_corpus`, or a corpus's folder. It takes the
            place of `data.root`, so the config's `demo` settings do not apply. By default
            `data.root`, or else the built-in synthetic corpus.

    Returns:
        What the run's `results.json` holds.

    Raises:
        InputError: A setting or the data cannot be used, or `workdir` holds a run of other
            settings, data or code.
        TrainingError: Training diverged.
    """
    if isinstance(config, str | os.PathLike):
        config = load_config(os.fspath(config))
    if not isinstance(config, ConfigDict) or "data" not in config:
        raise InputError(
            f"The config is {config!r:.60}. Give what jaxsz.load_config returns, as in "
            "load_config('hybrid', {'cv.folds': 5})."
        )
    if not isinstance(workdir, str | os.PathLike):
        raise InputError(f"workdir is of the type {type(workdir).__name__}. Give a folder's path.")
    config = copy.deepcopy(config) if corpus is None else without_demo(config)
    if corpus is not None and config.data.root:
        say(f"The corpus that was given takes the place of data.root, {config.data.root}.")
    if isinstance(corpus, str | os.PathLike):
        config.data.root, corpus = corpus_roots([Path(corpus)]), None
    elif corpus is not None:
        config.data.root, corpus = "", as_corpus(corpus)
    with compilation_cache():
        return train(config, os.fspath(workdir), corpus)


def train(config: ConfigDict, workdir: str | Path, corpus: Corpus | None = None) -> dict[str, Any]:
    """Trains and cross-validates, or resumes the run in `workdir`. Returns `results.json`."""
    workdir = user_path(workdir)
    checkpoints = workdir / "checkpoints"
    with holding(workdir, config) as run:
        experiment = prepare(run, corpus, refuse_idle=not run.has_begun)
        check_room([experiment], checkpoints)
        if experiment.begin():
            (outcomes,) = fit([experiment], checkpoints)
            if failure := experiment.finish(outcomes):
                raise TrainingError(failure)
    agreement.wait_for_file(workdir / "results.json")
    return read_results(workdir)


@dataclass(frozen=True)
class Experiment:
    """A run with its windows, folds and stages, ready to train. `prepare` makes one."""

    run: Run
    corpus: Corpus
    index: WindowIndex
    folds: list[Fold]
    fits: list[Fit]
    """One for each fold. With `train.data_share` below 1, a fit has fewer training windows."""
    stages: list[Stage]
    """A classical model has none."""

    @property
    def spec(self) -> NetworkSpec:
        return network_spec(self.run.config, len(self.index.classes), len(self.index.types))

    def for_run(self, run: Run) -> "Experiment":
        """The experiment of a run that differs only in seeds and numbers, with the same stages."""
        run = _stacking(run, self.run.config[FOLDS_AT_ONCE])
        folds, fits = _fits_of(run, self.index)
        return replace(self, run=run, folds=folds, fits=fits)

    def begin(self) -> bool:
        """Claims the run's folder and writes its split. Returns False if the run has finished."""
        run, cv, index = self.run, self.run.config.cv, self.index
        finished = cluster.any_process(cluster.is_leader() and run.is_finished)[0]
        if not finished and self._transfer:
            self._transfer.check_unseen(self.folds)
        if weights := saved_digests(self.stages, self.folds):
            agreement.check_same(weights, "saved weights", "Give every host a copy of that run.")
        unlabelled = ""
        if pretraining := pretraining_data(self.stages):
            unlabelled = pretraining.index.digest()
            remedy = "Give every host the same files in data.unlabelled."
            agreement.check_same({"the digest of the recordings": unlabelled}, "data", remedy)
        cluster.on_leader(lambda: run.claim(index.digest() + unlabelled, weights))
        if finished:
            say(f"The run in {run.folder} has already finished.")
            cluster.on_leader(partial(mend_finished, run.folder))
            return False
        protocol = describe_protocol(cv.split, cv.validation_share)
        labels = f"classes {', '.join(index.classes)}. {protocol}"
        say(
            f"{len(index):,} windows of {len(index.signals.recordings)} recordings; "
            + (labels if self.fits[0].task.is_labelled else "no labels are read.")
        )
        if self._transfer:
            announce(self._transfer.record(self.folds))
        split = SavedSplit.of(index, cv.split, self.folds)
        cluster.on_leader(partial(split.write, run.folder / "split.json"))
        return True

    def finish(self, outcomes: Sequence[FoldOutcome]) -> str | None:
        """Writes the model and the results, or else returns the reason that a fold failed."""
        failure = next((each.failure for each in outcomes if each.failure), None)
        if not failure:
            cluster.on_leader(partial(self._write, outcomes))
        return failure

    @property
    def _transfer(self) -> Transfer | None:
        return self.stages[-1].transfer if self.stages else None

    def _write(self, outcomes: Sequence[FoldOutcome]) -> None:
        folder, fits = self.run.folder, self.fits
        origin = self._transfer.record(self.folds) if self._transfer else None
        network = self.stages[-1].program.architecture if self.stages else None
        spec, parameters = (network.spec, network.parameter_count) if network else (self.spec, None)
        pretraining = data.record() if (data := pretraining_data(self.stages)) else None
        write_results(folder, self.corpus, spec, parameters, fits, outcomes, origin, pretraining)


@contextlib.contextmanager
def holding(folder: Path, config: ConfigDict) -> Iterator[Run]:
    """Opens a run in every process, checks that they agree, and holds its lock."""
    agreement.check_shared(folder)
    with cluster.together():
        run = Run.open(folder, config)
    agreement.check_same_run(run)
    with contextlib.ExitStack() as held:
        cluster.on_leader(partial(held.enter_context, run.locked()))
        yield run


def prepare(
    run: Run, corpus: Corpus | None = None, *, refuse_idle: bool = False, runs: int = 1
) -> Experiment:
    """Checks the model, indexes the corpus, deals the folds and builds the stages.

    Args:
        corpus: Takes the place of `data.root`.
        refuse_idle: Raise for a key that is set and would change nothing, instead of warning.
        runs: How many runs' fits the stages will train at once.
    """
    config = run.config
    with cluster.together():
        network = check_model(config, refuse_idle)
        corpus = open_data(config, corpus)
    # Process 0 decides for all, whose free memory may differ. The runs divide what fits.
    most = cluster.gather(folds_at_once(config, network.spec) if network else 1)[0]
    run = _stacking(run, max(1, most // runs))
    config = run.config
    with cluster.together():
        index = build_index(config, corpus, network)
    experiment = Experiment(run, corpus, index, *_fits_of(run, index), stages=[])
    if config.model.name in CLASSICAL:
        return experiment
    folds = [each.fold for each in experiment.fits]
    with cluster.together():
        return replace(experiment, stages=build_stages(config, experiment.spec, index, folds, runs))


def check_room(experiments: Sequence[Experiment], checkpoints: Path) -> None:
    """Raises if the disk is too small. Before `begin`, so that the folder stays free."""
    folders, fits = [x.run.folder for x in experiments], [x.fits for x in experiments]
    cluster.on_leader(partial(check_budget, folders, fits, experiments[0].stages, checkpoints))


def fit(experiments: Sequence[Experiment], checkpoints: Path) -> Iterator[list[FoldOutcome]]:
    """Trains all folds, resuming from `checkpoints`. Yields each experiment's outcomes."""
    if stages := experiments[0].stages:
        yield from train_folds(stages, [each.fits for each in experiments], checkpoints)
        return
    for number, each in enumerate(experiments):
        yield list(fit_folds(each.spec, each.fits, checkpoints / f"run-{number}"))


def _stacking(run: Run, folds: int) -> Run:
    """The run with so many folds at once, if its config leaves that open."""
    if run.config[FOLDS_AT_ONCE]:
        return run
    return replace(run, config=with_defaults(run.config, {FOLDS_AT_ONCE: folds}))


def _fits_of(run: Run, index: WindowIndex) -> tuple[list[Fold], list[Fit]]:
    with cluster.together():
        folds = folds_of(run.config, index)
        if not run.has_begun:
            check_target(run.config, index, folds)
    agreement.check_same_data(index, folds)
    logs = run.folder / "tensorboard" if cluster.is_leader() else None
    return folds, [Fit.of(index, fold, run.config, logs) for fold in folds]
