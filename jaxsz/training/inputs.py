"""From a config to its corpus, windows and folds."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jaxsz.annotations.labels import label_map
from jaxsz.configuration.corpus_paths import roots_of
from jaxsz.configuration.schema import only_pretrains
from jaxsz.configuration.specs import windowing_of
from jaxsz.console import say, warn
from jaxsz.corpora.joined import join_corpora
from jaxsz.corpora.patients import choose_patients, require_known_patients
from jaxsz.corpora.recording import Corpus
from jaxsz.corpora.registry import open_corpus
from jaxsz.corpora.synthetic import builtin_corpus
from jaxsz.corpora.unlabelled import open_unlabelled
from jaxsz.data.cache import Signals, prepare
from jaxsz.data.copies import Copy
from jaxsz.data.grids import Grid
from jaxsz.data.split_files import SavedSplit
from jaxsz.data.splits import Fold, hold_out_unlabelled, make_folds, without_leaks
from jaxsz.data.windows import WindowIndex, with_copies, with_types
from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import registered
from jaxsz.tasks import TASKS, task_of


def build_index(config: ConfigDict, corpus: Corpus, network: Architecture | None) -> WindowIndex:
    """Prepares the signals and labels their windows."""
    signals = prepare_signals(config, corpus, any_leads=bool(network and network.any_leads))
    index = label_windows(config, signals, network)
    if TASKS[index.task].is_labelled:
        index = with_copies(index)
    for warning in index.warnings:
        warn(warning)
    return index


def prepare_signals(config: ConfigDict, corpus: Corpus, any_leads: bool) -> Signals:
    """The corpus in the config's montage and at its rate, from the signal cache."""
    data, cache = config.data, cache_folder(config)
    return prepare(
        corpus,
        data.montage,
        data.rate_hz,
        folder=cache,
        strict=data.strict,
        any_leads=any_leads,
        setting="--config.data.montage=",
    )


def cache_folder(config: ConfigDict) -> Path | None:
    """`data.cache`, or None for the default folder of the signal cache."""
    return Path(config.data.cache) if config.data.cache else None


def label_windows(
    config: ConfigDict, signals: Signals, network: Architecture | None
) -> WindowIndex:
    """The config's windows over these signals."""
    class_of = label_map(config.data.labels)
    index = task_of(config.task, network).index(signals, windowing_of(config, network), class_of)
    if network and registered(network.spec.name).tells_types:
        index = with_types(index, class_of)
    return index


def folds_of(config: ConfigDict, index: WindowIndex) -> list[Fold]:
    """The folds that the config loads or asks for. No copy of a signal is on both sides of one."""
    return [without_leaks(index, fold) for fold in _dealt_folds(config, index)]


def _dealt_folds(config: ConfigDict, index: WindowIndex) -> list[Fold]:
    cv = config.cv
    if not TASKS[index.task].is_labelled:
        train, held = hold_out_unlabelled(
            index, np.arange(len(index)), cv.validation_share, [config.seed]
        )
        return [Fold(0, 0, train, held, held[:0])]
    if cv.split in ("patient", "chronological") or (cv.split == "none" and cv.validation_share):
        require_known_patients(index.signals.recordings, f"the split cv.split={cv.split}")
    if cv.load_split:
        saved = SavedSplit.read(Path(cv.load_split)).for_validation(cv.validation_share > 0)
        return saved.apply(index, cv.split, cv.folds, cv.repeats)
    dealt = _annotated_seconds(config, index) if cv.from_annotations else index
    share, seed = cv.validation_share, config.seed
    folds = make_folds(
        dealt, cv.split, cv.folds, cv.repeats, share, seed, cv.stratify, cv.test_share
    )
    if dealt is index:
        return folds
    try:
        return SavedSplit.of(dealt, cv.split, folds).apply(index, cv.split, cv.folds, cv.repeats)
    except InputError:
        raise InputError(
            "With cv.from_annotations, a part of a fold has no window of this model. Shorten "
            "data.window_s, lower cv.folds, or choose leads that more recordings have."
        ) from None


def _annotated_seconds(config: ConfigDict, index: WindowIndex) -> WindowIndex:
    """An index with a window for each second of the corpus, including unusable signal."""
    if config.cv.split == "window":
        raise InputError("cv.split=window deals a model's windows. Leave out cv.from_annotations.")
    recordings = index.signals.corpus
    seconds = tuple(math.ceil(each.duration_s) for each in recordings)
    none = ((),) * len(recordings)
    signals = replace(
        index.signals, recordings=recordings, lengths=seconds, gaps=none, dropouts=none
    )
    class_of = label_map(config.data.labels)
    number = {recording.name: place for place, recording in enumerate(recordings)}
    place = [number[recording.name] for recording in index.signals.recordings]
    copies = tuple(Copy(place[one], place[other], lag_s) for one, other, lag_s in index.copies)
    return replace(TASKS[index.task].index(signals, Grid(1, 1, 1), class_of), copies=copies)


def open_data(config: ConfigDict, corpus: Corpus | None = None) -> Corpus:
    """The patients that the config chooses from `corpus`, `data.root` or the synthetic corpus."""
    whole = _open_roots(config) if corpus is None else corpus
    if config.data.patients or config.data.without_patients:
        # Nothing says whose an unreadable recording is, so its seizures cannot be counted.
        whole = replace(whole, skipped=tuple(replace(each, seizures=0) for each in whole.skipped))
    return choose_patients(whole, config.data.patients, config.data.without_patients)


def _open_roots(config: ConfigDict) -> Corpus:
    data = config.data
    if not data.root:
        schedule = (
            f", with a short schedule and small settings ({', '.join(config.demo)})"
            if config.demo
            else ""
        )
        say(
            f"data.root is not set: using the built-in synthetic corpus{schedule}. "
            "Its scores say nothing about real EEG."
        )
    roots = roots_of(config) or [str(builtin_corpus())]
    if len(roots) > 1 and (data.table or data.seizure_text or data.columns):
        raise InputError(
            "data.columns, data.table and data.seizure_text need a single data.root. To join your "
            "own data with other corpora, put its table of seizures in its folder."
        )
    if len(roots) > 1 and (absent := [root for root in roots if not os.path.lexists(root)]):
        raise InputError(
            f"data.root was read as a list of {len(roots)} folders, and {absent[0]} does not "
            "exist. Check the path."
        )
    if only_pretrains(config):
        return join_corpora([open_unlabelled(root) for root in roots])
    own = {"table": data.table, "seizure_text": data.seizure_text, "reader": data.reader}
    own |= {"columns": data.columns, "marks": data.marks}
    own |= {"missing_events": data.missing_events or None}
    return join_corpora([open_corpus(root, **own) for root in roots])
