"""What each fold pre-trains on: all the signal at hand, except that of its held-out patients."""

from dataclasses import asdict, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from jaxtyping import Bool
from ml_collections import ConfigDict

from jaxsz.configuration.specs import windowing_of
from jaxsz.console import say, warn
from jaxsz.corpora.unlabelled import namesakes, open_unlabelled
from jaxsz.data.cache import Signals
from jaxsz.data.copies import copies, fingerprints, landmarks
from jaxsz.data.splits import Fold, hold_out_unlabelled, people
from jaxsz.data.windows import Rows
from jaxsz.errors import InputError
from jaxsz.inference.card import FoldCard
from jaxsz.models.architecture import Architecture
from jaxsz.tasks import PRETRAINING
from jaxsz.training.fits import Fit
from jaxsz.training.inputs import prepare_signals


class PretrainingData:
    """The windows of a run's corpus and of `data.unlabelled`, with the patients they belong to.

    A patient of `data.unlabelled` may be one of the corpus under another name. Where their names,
    codes or signals suggest so, the two count as one.

    Attributes:
        index: All those windows, with the corpus's first.

    Args:
        signals: The labelled corpus.
        pretext: The network that is pre-trained, which decides the length of a window.
    """

    def __init__(self, config: ConfigDict, signals: Signals, pretext: Architecture) -> None:
        self._own, self._folder = len(signals.recordings), config.data.unlabelled
        self._recognised: dict[str, set[str]] = {}
        signals = replace(signals, skipped=(), warnings=())
        if self._folder:
            signals = self._with_folder(config, signals)
        self.index = PRETRAINING.index(signals, windowing_of(config, pretext))
        self._own_windows = int((self.index.recording < self._own).sum())
        for warning in self.index.warnings:
            warn(f"In pre-training, with windows of {self.index.grid.window_s:g} s: {warning}")

    def fit_of(self, fit: Fit) -> Fit:
        """The fit that pre-trains for `fit`. It has no window of `fit`'s test patients."""
        train, validation, test = _patients(fit)
        allowed, validates = ~self._of(test), self._of(validation - train)
        rows, held = np.flatnonzero(allowed & ~validates), np.flatnonzero(allowed & validates)
        if len(allowed) and not allowed.any():
            raise InputError(
                f"Pre-training may see no test patient, and with cv.split={fit.config.cv.split} "
                f"that leaves {fit.name} no signal. Set cv.split=patient, or name a folder of "
                "other patients' recordings in data.unlabelled."
            )
        share, seed = fit.config.cv.validation_share, fit.seed("pretraining")
        if not (share and len(rows) and len(held)):
            rows, held = hold_out_unlabelled(self.index, np.flatnonzero(allowed), share, seed)
        fold = Fold(fit.fold.repeat, fit.fold.number, rows, held, rows[:0])
        return replace(fit, index=self.index, fold=fold)

    def epoch_windows(self, share: float) -> float:
        """The windows in an epoch: all those of `data.unlabelled`, and `share` of the corpus's."""
        return len(self.index) - (1 - share) * self._own_windows

    def seen_by(self, fit: Fit) -> dict[str, Any]:
        """`pretraining` in a fold's results: the patients and windows that it pre-trained on."""
        fold, tested = self.fit_of(fit).fold, np.flatnonzero(self._of(_patients(fit)[2]))
        parts = {"train": fold.train, "validation": fold.validation}
        return {
            **{f"{name}_patients": self._names(rows) for name, rows in parts.items()},
            "windows": {name: len(rows) for name, rows in parts.items()},
            "unlabelled_windows": int((fold.train >= self._own_windows).sum()),
            "withheld_patients": self.index.patients(tested[tested >= self._own_windows]),
        }

    def card_of(self, fit: Fit) -> FoldCard:
        """The patients and the recordings that `fit` pre-trains or validates on."""
        fold, prints = self.fit_of(fit).fold, fingerprints(landmarks(self.index.signals))
        rows = np.concatenate([fold.train, fold.validation])
        own = [prints[number] for number in np.unique(self.index.recording[rows])]
        return FoldCard([len(fold.train)], self._names(rows), None, fingerprints=own)

    def record(self) -> dict[str, Any]:
        """`pretraining` in the results of a run."""
        signals = self.index.signals
        return {
            "window_s": self.index.grid.window_s,
            "unlabelled": self._folder or None,
            "unlabelled_recordings": len(signals.recordings) - self._own,
            "unlabelled_hours": sum(r.duration_s for r in signals.recordings[self._own :]) / 3600,
            "unknown_patients": sum(not r.patient_known for r in signals.recordings[self._own :]),
            "recognised": {name: sorted(own) for name, own in self._recognised.items() if own},
            "skipped": [asdict(each) for each in signals.skipped],
            "warnings": [*self.index.warnings, *signals.warnings],
        }

    def _with_folder(self, config: ConfigDict, signals: Signals) -> Signals:
        data, corpus = config.data, open_unlabelled(self._folder)
        kept = (
            r for r in corpus if not any(fnmatchcase(r.patient, x) for x in data.without_patients)
        )
        corpus = replace(corpus, recordings=tuple(kept))
        more = prepare_signals(config, corpus, signals.any_leads)
        self._recognised = namesakes(signals.corpus, corpus)
        owners = {r.path.resolve(): r.patient for r in signals.recordings if not r.samples}
        owner_of = [owners.get(recording.path.resolve()) for recording in more.recordings]
        for recording, owner in zip(more.recordings, owner_of, strict=True):
            self._recognised[recording.patient].update([owner] if owner else [])
        for one, other, _ in copies(landmarks(signals), landmarks(more)):
            self._recognised[more.recordings[other].patient].add(signals.recordings[one].patient)
        say(
            f"data.unlabelled has {len(more.recordings):,} recordings of {len(self._recognised):,} "
            f"patient(s). By name, code or signal, {sum(map(bool, self._recognised.values())):,} "
            "of them are in the corpus too, and are left out wherever they are test patients."
        )
        return signals.extended(more, [n for n, owner in enumerate(owner_of) if owner is None])

    def _people(self, number: int) -> set[str]:
        """The names that a recording's patient may go by."""
        name = self.index.signals.recordings[number].patient
        return {name, *(self._recognised[name] if number >= self._own else ())}

    def _of(self, patients: set[str]) -> Bool[np.ndarray, "windows"]:
        """The windows that may be of any of these patients."""
        numbers = range(len(self.index.signals.recordings))
        return np.array([bool(self._people(n) & patients) for n in numbers])[self.index.recording]

    def _names(self, rows: Rows) -> list[str]:
        return sorted(set().union(*map(self._people, np.unique(self.index.recording[rows]))))


def _patients(fit: Fit) -> tuple[set[str], set[str], set[str]]:
    """The training, validation and test patients of a fit.

    Under the official split, a patient counts for their part even if they have no window.
    Whoever shares a recording with a test patient is one too.
    """
    index, fold = fit.index, fit.fold
    train, validation, test = (
        set(index.patients(x)) for x in (fold.train, fold.validation, fold.test)
    )
    if fit.config.cv.split == "official":
        recordings = index.signals.recordings
        tested = {"eval", recordings[index.recording[fold.test[0]]].split}
        test |= {each.patient for each in recordings if each.split in tested}
        validation |= {each.patient for each in recordings if each.split == "dev"}
    person, names = people(index), np.array([each.patient for each in index.signals.recordings])
    test |= set(names[np.isin(person, person[np.isin(names, list(test))])].tolist())
    return train, validation, test
