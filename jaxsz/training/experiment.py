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
from jaxsz.data.splits import describe_protocol
from jaxsz.data.unlabelled import PRETRAIN
from jaxsz.errors import InputError, TrainingError
from jaxsz.models.classical import CLASSICAL
from jaxsz.storage import user_path
from jaxsz.training import agreement, cluster, provenance
from jaxsz.training import workdir as run_folder
from jaxsz.training.budget import check_budget
from jaxsz.training.classical import fit_folds
from jaxsz.training.fits import Fit
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.model_checks import check_model
from jaxsz.training.outcome import FoldOutcome
from jaxsz.training.pretrained import write_pretrained
from jaxsz.training.results import is_finished, mend_finished, read_results, write_results
from jaxsz.training.stages import build_stages, saved_digests
from jaxsz.training.trainer import train_folds
from jaxsz.training.transfer import announce


@dataclass(frozen=True)
class Run:
    """A config and the folder that it trains in."""

    config: ConfigDict
    workdir: Path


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

    `checkpoints` belongs to these runs, in this order. `corpus` takes the place of `data.root`.
    `refuse_idle` is as for `check_model`. Returns why each run failed, if it did.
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
    config = runs[0].config
    with cluster.together():
        network = check_model(config, refuse_idle)
        corpus = open_data(config, corpus)
    with contextlib.ExitStack() as locks:
        for run in runs:
            cluster.on_leader(partial(locks.enter_context, run_folder.locked(run.workdir)))
        with cluster.together():
            index = build_index(config, corpus, network)
            folds = [folds_of(run.config, index) for run in runs]
        run_folder.check_same_data(index, [fold for own in folds for fold in own])
        logs = [run.workdir / "tensorboard" if cluster.is_leader() else None for run in runs]
        fits = [
            [Fit.of(index, fold, run.config, log) for fold in own]
            for run, own, log in zip(runs, folds, logs, strict=True)
        ]
        spec = network_spec(config, len(index.classes), len(index.types))
        if spec.name in CLASSICAL:
            stages, parameters, outcomes = [], None, _fit_classical(fits, checkpoints)
        else:
            with cluster.together():
                stages = build_stages(config, spec, index, [x.fold for x in fits[0]], len(runs))
            parameters = stages[-1].program.architecture.parameter_count
            outcomes = train_folds(stages, fits, checkpoints)

        weights = [saved_digests(stages, own) for own in folds]
        for taken in filter(None, weights):
            agreement.check_same(taken, "saved weights", "Give every host a copy of the same run.")

        pretraining = next((stage.pretraining for stage in stages if stage.pretraining), None)
        unlabelled = run_folder.data_digest(pretraining.index) if pretraining else ""
        if pretraining:
            remedy = "Give every host the same files in data.unlabelled."
            agreement.check_same({"the digest of the recordings": unlabelled}, "data", remedy)

        # Before the claim, so that the folder stays free for settings that need less.
        workdirs = [run.workdir for run in runs]
        cluster.on_leader(partial(check_budget, workdirs, fits, stages, checkpoints))
        for run, record, taken in zip(runs, records, weights, strict=True):
            cluster.on_leader(
                partial(run_folder.claim, run.workdir, run.config, index, record, taken, unlabelled)
            )
        finished = cluster.is_leader() and all(is_finished(run.workdir) for run in runs)
        if cluster.any_process(finished)[0]:
            say(f"The run in {runs[0].workdir} has already finished.")
            for run in runs:
                cluster.on_leader(partial(mend_finished, run.workdir))
            return [None] * len(runs)
        protocol = describe_protocol(config.cv.split, config.cv.validation_share)
        labels = f"classes {', '.join(index.classes)}. {protocol}"
        say(
            f"{len(index):,} windows of {len(index.signals.recordings)} recordings; "
            + ("no labels are read." if index.task == PRETRAIN else labels)
        )
        for run, own in zip(runs, folds, strict=True):
            split = SavedSplit.of(index, config.cv.split, own)
            cluster.on_leader(partial(split.write, run.workdir / "split.json"))

        transfer = stages[-1].transfer if stages else None
        origins = [transfer.record(own) if transfer else None for own in folds]
        for record in filter(None, origins):
            announce(record)

        failures = []
        for run, its_fits, ends, origin in zip(runs, fits, outcomes, origins, strict=True):
            failures.append(next((each.failure for each in ends if each.failure), None))
            if failures[-1]:
                continue
            if index.task == PRETRAIN:
                parts = stages[-1].program.architecture, its_fits[0], ends[0], origin
                cluster.on_leader(partial(write_pretrained, run.workdir, corpus, *parts))
            else:
                write = partial(write_results, run.workdir, corpus, spec, parameters, its_fits)
                cluster.on_leader(
                    partial(write, ends, origin, pretraining.record() if pretraining else None)
                )
        return failures


def _fit_classical(fits: Sequence[Sequence[Fit]], folder: Path) -> Iterator[list[FoldOutcome]]:
    for number, own in enumerate(fits):
        spec = network_spec(own[0].config, len(own[0].index.classes))
        yield list(fit_folds(spec, own, folder / f"run-{number}"))
