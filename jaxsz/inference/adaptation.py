"""Refitting a detector's alarm rule to a site or a patient. The weights stay as they are."""

import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import asdict, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz.annotations.labels import label_map
from jaxsz.console import warn
from jaxsz.corpora.recording import Corpus, as_corpus
from jaxsz.corpora.registry import open_corpus
from jaxsz.corpora.unlabelled import open_seizure_free
from jaxsz.data.cache import Signals
from jaxsz.data.copies import copies_within, fingerprints, landmarks
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError, first_few
from jaxsz.inference.card import ModelCard
from jaxsz.inference.evaluation import file_key, signals_for
from jaxsz.inference.model import Model, find_model, fold_file, load_model
from jaxsz.inference.points import POINTS_FILE
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.rates import RuleOutcome, check_hours, hours_needed, outcome_of
from jaxsz.scoring.rule_fitting import RuleGoal, fit_rule, shift_rule
from jaxsz.scoring.thresholds import Thresholds, with_rule
from jaxsz.scoring.timeline import Timeline
from jaxsz.storage import atomic_open, make_folder, to_json, user_path
from jaxsz.tasks import DETECTION
from jaxsz.tasks.labelled import predictions_of, with_unscored

FORMAT = 1
_SEIZURE_FREE_PER_DAY = 1.0
_FEW_SEIZURES = 10
_TARGET = "--false-alarms-per-day"
_ELSEWHERE = "Choose a new or empty folder with --out."
_MODEL_FILE = re.compile(r"model\.json|points\.npy|fold-\d+\.npz")


def adapt_model(
    run: str | os.PathLike[str],
    corpus: Corpus | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    false_alarms_per_day: float | None = None,
    seizure_free: bool = False,
    strict: bool = False,
    fold: int | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Refits a detector's alarm rule, as `jaxsz adapt` does, and saves it as a new model.

    Args:
        run: The detector's folder, which is only read.
        corpus: From `corpus_from_arrays` or `open_corpus`, or a corpus's folder. With seizures the
            whole rule is fitted. Without any, only its two thresholds move.
        out: The new model's folder. It may be new, empty, or hold a model that was adapted
            on the same data.
        false_alarms_per_day: The most that the rate's 95 % upper bound may be. By default the rule
            has the best event F1 or, without seizures, a target of 1.
        seizure_free: Whether `corpus` is a folder of recordings without annotations, which you
            know to hold no seizure.
        strict: Whether a recording that would be skipped is an error.
        fold: The one fold to adapt and to keep. By default all, as their mean.
        **options: `montage`, `precision`, `batch_size` and `trust_code`, as for `load_model`.

    Returns:
        What `jaxsz adapt --json` prints.

    Raises:
        InputError: The model is no detector, `out` is taken, the scored hours cannot support the
            target, or the new rule would find no seizure.
    """
    target = false_alarms_per_day
    if target is not None and not (isinstance(target, Real) and 0 < target < math.inf):
        raise InputError(f"The false alarms a day must be a number above 0, not {target!r}.")
    source, folder = find_model(user_path(run)), user_path(out)
    _check_destination(folder, source)
    model = load_model(os.fspath(run), fold, **options)
    card, before = model.card, model.card.joint_thresholds
    if before is None:
        raise InputError(f"{run} is a type model, which raises no alarms. Name a detector.")
    corpus = _opened(corpus, seizure_free)
    index = _index(model, corpus, strict)
    rows = np.arange(len(index))
    _check_destination(folder, source, digest := index.digest())
    has_seizures = bool(index.label.any())
    if target := target or (None if has_seizures else _SEIZURE_FREE_PER_DAY):
        check_hours(predictions_of(index, rows, np.empty((len(rows), 0))), target, _TARGET)
    (table,) = with_unscored(index, [predictions_of(index, rows, model.score_rows(index, rows))])
    after = _refitted(table, before, card.rule, target or 0)
    adapted = card.with_thresholds(after)
    outcome = outcome_of(table, after.event, adapted.rule)
    if after.event > 1 or (has_seizures and not outcome.found):
        raise InputError(
            f"The rule that suits {corpus.root} would find no seizure, so no model was saved. "
            f"Allow more false alarms with {_TARGET}, or check the annotations and the signal."
        )
    patients = index.patients(rows)
    notes = _notes(model, corpus, patients, outcome, after.event)
    record = {
        "fitted": "rule" if has_seizures else "thresholds",
        "false_alarms_per_day": target,
        "supported": target and outcome.most_false_alarms_per_day <= target,
        "hours_needed": target and hours_needed(target),
        "before": _described(before.event, card.rule, outcome_of(table, before.event, card.rule)),
        "after": _described(after.event, adapted.rule, outcome),
        "notes": notes,
        "synthetic": corpus.synthetic,
        "declared_seizure_free": seizure_free,
        "patients": patients,
        "recordings": [file_key(recording) for recording in index.signals.recordings],
        "digest": digest,
    }
    stored = record | {"fingerprints": fingerprints(landmarks(index.signals))}
    adapted = replace(adapted, adaptations=(*card.adaptations, stored))
    _write(folder, source, adapted, range(len(card.folds)) if fold is None else [fold])
    for note in notes:
        warn(note)
    about = {"format": FORMAT, "model": card.spec.name, "out": folder}
    return json.loads(to_json(about | record | {"data": DETECTION.describe(corpus, index)}))


def _opened(corpus: Corpus | str | os.PathLike[str], seizure_free: bool) -> Corpus:
    if not isinstance(corpus, str | os.PathLike):
        if seizure_free and any(recording.seizures for recording in as_corpus(corpus)):
            raise InputError("This corpus has seizures. Leave out seizure_free.")
        return as_corpus(corpus)
    if seizure_free:
        return open_seizure_free(os.fspath(corpus))
    try:
        return open_corpus(os.fspath(corpus))
    except InputError as error:
        if not os.path.isdir(user_path(corpus)):  # noqa: PTH112 (never raises)
            raise
        raise InputError(
            f"{error} For recordings without annotations that you know to hold no seizure, pass "
            "--seizure-free, or seizure_free=True in Python."
        ) from None


def _index(model: Model, corpus: Corpus, strict: bool) -> WindowIndex:
    card = model.card
    signals = _without_copies(signals_for(card, corpus, strict))
    index = DETECTION.index(signals, card.windowing, label_map(card.labels), card.classes)
    for warning in index.warnings:
        warn(warning)
    if index.label.all():
        raise InputError(
            f"{corpus.root} has no usable window of background, so it shows no false alarms. Add "
            f"recordings with {card.windowing.window_s:g} s or more that are free of seizures."
        )
    return index


def _without_copies(signals: Signals) -> Signals:
    """Of recordings that share signal, keeps the one with most seizures, and then the longest."""
    recordings, pairs = signals.recordings, {c[:2] for c in copies_within(landmarks(signals))}
    ranked = sorted(
        {number for pair in pairs for number in pair},
        key=lambda n: (-len(recordings[n].seizures), -signals.lengths[n], n),
    )
    kept: list[int] = []
    spare: dict[str, str] = {}
    for number in ranked:
        if same := [n for n in kept if (n, number) in pairs or (number, n) in pairs]:
            spare[recordings[number].name] = recordings[same[0]].name
        else:
            kept.append(number)
    if spare:
        named = first_few([f"{copy} repeats {original}" for copy, original in spare.items()])
        warn(f"Left out {len(spare)} recording(s), so that no signal counts twice: {named}.")
    rest = tuple(each for each in signals.corpus if each.name not in spare)
    empty = replace(
        signals, recordings=(), lengths=(), gaps=(), dropouts=(), entries=(), corpus=rest
    )
    return empty.extended(signals, [n for n, x in enumerate(recordings) if x.name not in spare])


def _refitted(
    table: Predictions, before: Thresholds, rule: AlarmRule, per_day: float
) -> Thresholds:
    def is_free(fitted_s: float | None, seconds: float) -> bool:
        """Whether a time may be fitted. In a model without a fitted rule, 0 means unset."""
        return fitted_s is not None or (before.end is None and not seconds)

    goal = RuleGoal(
        per_day,
        merge=is_free(before.merge_s, rule.merge_s),
        min_duration=is_free(before.min_duration_s, rule.min_duration_s),
    )
    timeline = Timeline(table, rule)
    if table.label.any():
        return with_rule(before, *fit_rule(timeline, rule, goal), goal)
    return with_rule(before, *shift_rule(timeline, before.event, rule, per_day), goal)


def _described(threshold: float, rule: AlarmRule, outcome: RuleOutcome) -> dict[str, Any]:
    rule = replace(rule, end_threshold=rule.end_for(threshold))
    return {"threshold": threshold, **rule.as_dict(), **asdict(outcome)}


def _notes(
    model: Model, corpus: Corpus, patients: list[str], outcome: RuleOutcome, threshold: float
) -> list[str]:
    notes = []
    if not outcome.scored_seizures:
        notes.append(
            "The scored time holds no seizure, so the share of seizures that the rule finds here "
            f"is unknown. The threshold went from {model.threshold:.4g} to {threshold:.4g}, and a "
            "higher one finds fewer. Check it with `jaxsz evaluate` on seizures."
        )
    elif outcome.scored_seizures < _FEW_SEIZURES:
        notes.append(
            f"The rule was fitted on only {outcome.scored_seizures} seizure(s), which say little "
            "of the share that it will find. Check it with `jaxsz evaluate` on others."
        )
    if seen := sorted(set(model.as_one_fold.patients) & set(patients)):
        notes.append(
            f"{len(seen)} patient(s) here, such as {seen[0]}, have the names of patients that the "
            "model was trained on. If they are the same people, the rule will not suit new ones."
        )
    if model.card.synthetic:
        notes.append("This model was trained on synthetic data. On real EEG it means nothing.")
    elif corpus.synthetic:
        notes.append("The rule was fitted on synthetic data. On real EEG it means nothing.")
    return notes


def _check_destination(out: Path, source: Path, digest: str | None = None) -> None:
    """Raises unless `out` lies apart from `source`'s run, and holds at most an adapted model.

    `digest` is that of the signals and labels that such a model must have been adapted on.
    """
    source = source.resolve()
    is_in_run = source.name == "model" and (source.parent / "config.json").is_file()
    run = source.parent if is_in_run else source
    if out.resolve().is_relative_to(run) or source.is_relative_to((out / "model").resolve()):
        raise InputError(f"{out} belongs to the model that is being adapted. {_ELSEWHERE}")
    if os.path.lexists(out) and not out.is_dir():
        raise InputError(f"{out} is not a folder. {_ELSEWHERE}")
    for entry in sorted(out.iterdir()) if out.is_dir() else ():
        if entry.match(".*.partial"):
            continue
        if entry.name != "model" or not (earlier := _last_adaptation(entry)):
            raise InputError(f"{out} holds {entry.name}, which adapt did not write. {_ELSEWHERE}")
        if digest and digest != earlier.get("digest"):
            raise InputError(
                f"{out} holds a model adapted on other recordings or labels. {_ELSEWHERE}"
            )
    make_folder(next(p for p in (out, *out.absolute().parents) if p.exists()), _ELSEWHERE)


def _last_adaptation(folder: Path) -> dict[str, Any] | None:
    if folder.is_symlink() or not (folder / "model.json").is_file():
        return None
    if not all(_MODEL_FILE.fullmatch(entry.name) for entry in folder.iterdir()):
        return None
    try:
        return next(reversed(ModelCard.read(folder / "model.json").adaptations), None)
    except InputError:
        return None


def _write(out: Path, source: Path, card: ModelCard, folds: Iterable[int]) -> None:
    """Makes `out/model` from the `folds` of `source`. It appears complete, or not at all."""
    _check_destination(out, source)
    make_folder(out, _ELSEWHERE)
    names = {fold_file(new): fold_file(old) for new, old in enumerate(folds)}
    if (source / POINTS_FILE).exists():
        names[POINTS_FILE] = POINTS_FILE
    with tempfile.TemporaryDirectory(".partial", ".", out) as folder:
        model, staged, replaced = out / "model", Path(folder, "new"), Path(folder, "old")
        staged.mkdir()
        for new, old in names.items():
            with (source / old).open("rb") as file, atomic_open(staged / new, binary=True) as copy:
                shutil.copyfileobj(file, copy)
        card.write(staged / "model.json")
        try:
            if model.exists():
                model.rename(replaced)
            staged.rename(model)
        finally:
            if replaced.exists() and not model.exists():
                replaced.rename(model)
