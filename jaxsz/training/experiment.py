"""A whole run, from a config to a folder of results. Runs that differ little can train together."""

import contextlib
import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz.compilation import compilation_cache
from jaxsz.configuration.checks import check_config
from jaxsz.configuration.defaults import without_demo
from jaxsz.configuration.extensions import add_keywords
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.overrides import corpus_roots
from jaxsz.configuration.schema import add_missing_keys
from jaxsz.configuration.sharing import program_key
from jaxsz.configuration.specs import network_spec
from jaxsz.console import say
from jaxsz.corpora.recording import Corpus, as_corpus
from jaxsz.data.split_files import SavedSplit
from jaxsz.data.splits import Fold, describe_protocol
from jaxsz.data.unlabelled import PRETRAIN
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError, TrainingError
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.models.network import NetworkSpec
from jaxsz.runs import agreement, cluster, provenance
from jaxsz.runs import folder as run_folder
from jaxsz.runs.results import is_finished, mend_finished, read_results
from jaxsz.runs.transfer import announce
from jaxsz.storage import user_path
from jaxsz.training.budget import check_budget
from jaxsz.training.classical import fit_folds
from jaxsz.training.fits import Fit
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.model_checks import check_model
from jaxsz.training.outcome import FoldOutcome
from jaxsz.training.pretrained import write_pretrained
from jaxsz.training.results import write_results
from jaxsz.training.stages import Stage, build_stages, pretraining_data, saved_digests
from jaxsz.training.trainer import train_folds


@dataclass(frozen=True)
class Run:
    """A config and the folder that it trains in."""

    config: ConfigDict
    workdir: Path


@dataclass(frozen=True)
class _FoldedRun(Run):
    """A run whose windows have been split into folds."""

    index: WindowIndex
    folds: list[Fold]
    fits: list[Fit]
    """One for each fold. With `train.data_share` below 1, a fit has fewer training windows."""

    @property
    def spec(self) -> NetworkSpec:
        return network_spec(self.config, len(self.index.classes), len(self.index.types))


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
    (failure,) = train_together([Run(config, workdir)], checkpoints, corpus, refuse_idle=True)
    if failure:
        raise TrainingError(failure)
    agreement.wait_for_file(workdir / "results.json")
    return read_results(workdir)


def train_together(
    runs: Sequence[Run], checkpoints: Path, corpus: Corpus | None = None, refuse_idle: bool = False
) -> list[str | None]:
    """Trains runs that have one `program_key` under one `vmap`. Each ends as it would alone.

    Args:
        runs: Their configs may differ in seeds and numeric hyperparameters only.
        checkpoints: A folder for the checkpoints of just these runs, in this order.
        corpus: Takes the place of `data.root`.
        refuse_idle: Raise for a key that is set and would change nothing, instead of warning.

    Returns:
        For each run, the reason that it failed, or None.
    """
    runs, records = _checked(runs)
    with cluster.together():
        network = check_model(runs[0].config, refuse_idle)
        corpus = open_data(runs[0].config, corpus)
    with contextlib.ExitStack() as locks:
        for run in runs:
            cluster.on_leader(partial(locks.enter_context, run_folder.locked(run.workdir)))
        folded = _with_folds(runs, corpus, network)
        stages = _stages_of(folded)
        _claim_folders(folded, records, stages, checkpoints)
        if _have_finished(runs):
            return [None] * len(runs)
        _record_splits(folded)
        return _train_and_write(folded, stages, corpus, checkpoints)


def _checked(runs: Sequence[Run]) -> tuple[list[Run], list[dict[str, Any]]]:
    """Checks the configs, against their folders too, and returns the runs and their provenance.

    A run that resumes gets the packaged defaults that it began with.
    """
    for run in runs:
        agreement.check_shared(run.workdir)
    with cluster.together():
        for run in runs:
            add_missing_keys(run.config)
            add_keywords(run.config, {})
            check_config(run.config)
        runs = [Run(run_folder.resumed_config(r.workdir, r.config), r.workdir) for r in runs]
        records = [provenance.provenance_of(run.config) for run in runs]
        for run, record in zip(runs, records, strict=True):
            provenance.check_own_code(run.workdir, record["own_code"]["digests"])
    for run, record in zip(runs, records, strict=True):
        run_folder.check_same_settings(run.config)
        if digests := record["own_code"]["digests"]:
            agreement.check_same(digests, "code", "Give every host the same copy of your code.")
    if len({program_key(run.config) for run in runs}) > 1:
        raise InputError("These runs differ in more than seeds and numbers. Train them apart.")
    return runs, records


def _with_folds(
    runs: Sequence[Run], corpus: Corpus, network: Architecture | None
) -> list[_FoldedRun]:
    """Indexes the corpus's windows once, and splits them into each run's folds."""
    with cluster.together():
        index = build_index(runs[0].config, corpus, network)
        folds = [folds_of(run.config, index) for run in runs]
    run_folder.check_same_data(index, [fold for own in folds for fold in own])
    folded = []
    for run, own in zip(runs, folds, strict=True):
        logs = run.workdir / "tensorboard" if cluster.is_leader() else None
        fits = [Fit.of(index, fold, run.config, logs) for fold in own]
        folded.append(_FoldedRun(run.config, run.workdir, index, own, fits))
    return folded


def _stages_of(runs: Sequence[_FoldedRun]) -> list[Stage]:
    """The stages that the runs share. A classical model has none."""
    first = runs[0]
    if first.spec.name in CLASSICAL:
        return []
    folds = [fit.fold for fit in first.fits]
    with cluster.together():
        return build_stages(first.config, first.spec, first.index, folds, len(runs))


def _claim_folders(
    runs: Sequence[_FoldedRun],
    records: Sequence[dict[str, Any]],
    stages: Sequence[Stage],
    checkpoints: Path,
) -> None:
    """Stores each run's settings and the digests of its inputs, or checks those that are stored."""
    weights = [saved_digests(stages, run.folds) for run in runs]
    for taken in filter(None, weights):
        agreement.check_same(taken, "saved weights", "Give every host a copy of the same run.")
    unlabelled = ""
    if pretraining := pretraining_data(stages):
        unlabelled = run_folder.data_digest(pretraining.index)
        remedy = "Give every host the same files in data.unlabelled."
        agreement.check_same({"the digest of the recordings": unlabelled}, "data", remedy)

    # Before the claim, so that the folder stays free for settings that need less.
    workdirs, fits = [run.workdir for run in runs], [run.fits for run in runs]
    cluster.on_leader(partial(check_budget, workdirs, fits, stages, checkpoints))
    for run, record, taken in zip(runs, records, weights, strict=True):
        cluster.on_leader(
            partial(run_folder.claim, run.workdir, run.config, run.index, record, taken, unlabelled)
        )


def _have_finished(runs: Sequence[Run]) -> bool:
    """Whether all runs have their results already. If so, rewrites any report that is missing."""
    finished = cluster.is_leader() and all(is_finished(run.workdir) for run in runs)
    if not cluster.any_process(finished)[0]:
        return False
    say(f"The run in {runs[0].workdir} has already finished.")
    for run in runs:
        cluster.on_leader(partial(mend_finished, run.workdir))
    return True


def _record_splits(runs: Sequence[_FoldedRun]) -> None:
    """Describes the data and the protocol on the console, and writes each run's `split.json`."""
    cv, index = runs[0].config.cv, runs[0].index
    protocol = describe_protocol(cv.split, cv.validation_share)
    labels = f"classes {', '.join(index.classes)}. {protocol}"
    say(
        f"{len(index):,} windows of {len(index.signals.recordings)} recordings; "
        + ("no labels are read." if index.task == PRETRAIN else labels)
    )
    for run in runs:
        split = SavedSplit.of(index, cv.split, run.folds)
        cluster.on_leader(partial(split.write, run.workdir / "split.json"))


def _train_and_write(
    runs: Sequence[_FoldedRun], stages: Sequence[Stage], corpus: Corpus, checkpoints: Path
) -> list[str | None]:
    """Trains all folds and writes the results. Returns the reason that each run failed, or None."""
    transfer = stages[-1].transfer if stages else None
    origins = [transfer.record(run.folds) if transfer else None for run in runs]
    for record in filter(None, origins):
        announce(record)
    if stages:
        by_run = train_folds(stages, [run.fits for run in runs], checkpoints)
    else:
        by_run = _fit_classical(runs, checkpoints)
    failures = []
    for run, outcomes, origin in zip(runs, by_run, origins, strict=True):
        failures.append(next((each.failure for each in outcomes if each.failure), None))
        if not failures[-1]:
            cluster.on_leader(partial(_write, run, stages, corpus, outcomes, origin))
    return failures


def _fit_classical(runs: Sequence[_FoldedRun], folder: Path) -> Iterator[list[FoldOutcome]]:
    for number, run in enumerate(runs):
        yield list(fit_folds(run.spec, run.fits, folder / f"run-{number}"))


def _write(
    run: _FoldedRun,
    stages: Sequence[Stage],
    corpus: Corpus,
    outcomes: Sequence[FoldOutcome],
    init_from: dict[str, Any] | None,
) -> None:
    """Writes the model and the results of a run whose folds have all been trained."""
    network = stages[-1].program.architecture if stages else None
    if network and network.is_pretext:
        write_pretrained(run.workdir, corpus, network, run.fits[0], outcomes[0], init_from)
        return
    parameters = network.parameter_count if network else None
    pretraining = data.record() if (data := pretraining_data(stages)) else None
    write_results(
        run.workdir, corpus, run.spec, parameters, run.fits, outcomes, init_from, pretraining
    )
