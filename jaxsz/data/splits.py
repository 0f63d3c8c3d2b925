"""Which windows each fold trains on, stops early on, and is tested on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int
from sklearn.model_selection import StratifiedKFold, train_test_split

from jaxsz.corpora.patients import number_patients
from jaxsz.data.chronology import chronological_parts
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.errors import InputError

PROTOCOLS = {
    "patient": "Folds hold out whole patients, so the scores describe patients never seen.",
    "seizure": (
        "Folds hold out whole seizures (whole recordings for detection). A patient can be on both "
        "sides, so the scores overstate performance on new patients."
    ),
    "window": (
        "Folds hold out single windows. Neighbouring seconds of one seizure are on both sides, so "
        "the scores greatly overstate performance on new seizures and new patients."
    ),
    "official": "The corpus's own parts. A patient who is in two of them is kept in the later one.",
    "chronological": (
        "Each patient's earlier recordings are trained on, and the later ones are tested. The "
        "scores describe these patients' later recordings, and say nothing about new patients."
    ),
    "none": (
        "One fit without a test set. The scores are those of the validation patients, which also "
        "chose the best epoch and the thresholds, so they are optimistic."
    ),
}
SINGLE_FITS = ("official", "chronological", "none")
"""The splits with one fold in each repeat, whatever `cv.folds` says."""
SHARING_PATIENTS = ("seizure", "window", "chronological")
"""The splits that test on patients whom they also train on."""
_WITHOUT_VALIDATION = (
    "Nothing is held out for validation: training runs its whole schedule on all the training "
    "data, and keeps its last weights."
)
# Roy et al. try this many random assignments of patients to folds, and keep the most even.
_DEALS = 9999

_Parts = tuple[Rows, Rows, Rows]


@dataclass(frozen=True)
class Fold:
    """Three disjoint, sorted sets of windows.

    `test` is empty only for the split `none`, and `validation` only if its share is 0.
    """

    repeat: int
    number: int
    train: Rows
    validation: Rows
    test: Rows

    @property
    def scored(self) -> Rows:
        """The windows that its results come from: the test part, or else the validation part."""
        return self.test if len(self.test) else self.validation


def describe_protocol(split: str, validation_share: float) -> str:
    """What a run's scores do and do not show."""
    if validation_share:
        return PROTOCOLS[split]
    tested = "One fit without a test set, so it has no scores." if split == "none" else None
    return f"{tested or PROTOCOLS[split]} {_WITHOUT_VALIDATION}"


def make_folds(
    index: WindowIndex,
    split: str,
    folds: int,
    repeats: int,
    validation_share: float,
    seed: int,
    stratify: bool = False,
    test_share: float = 0.5,
) -> list[Fold]:
    """The folds of all repeats. Validation is split off by the same unit as the test part.

    With `stratify`, each corpus's patients with seizures are spread over the parts, and so are its
    patients without. Single windows are stratified by class alone. Only the split `chronological`
    reads `test_share`.
    """
    _check_classes(index)
    result = []
    for repeat in range(repeats):
        rng = np.random.default_rng([seed, repeat])
        if split == "window":
            parts = _by_window(index, folds, validation_share, seed + repeat)
        elif split == "official":
            parts = _official(_Groups(index, "patient", stratify), validation_share, rng)
        elif split == "chronological":
            parts = iter([chronological_parts(index, test_share, validation_share)])
        elif split == "none":
            parts = _without_test(_Groups(index, "patient", stratify), validation_share, rng)
        else:
            parts = _by_group(_Groups(index, split, stratify), folds, validation_share, rng)
        result += [Fold(repeat, number, *map(np.sort, part)) for number, part in enumerate(parts)]
    return result


def hold_out_unlabelled(
    index: WindowIndex, rows: Rows, share: float, seed: Sequence[int]
) -> tuple[Rows, Rows]:
    """Splits `rows` into training and validation by patient, or by time if there is only one."""
    if len(rows) and not share:
        return rows, rows[:0]
    patients = index.patients(rows)
    if len(patients) > 1:
        count = min(max(1, round(share * len(patients))), len(patients) - 1)
        held = np.random.default_rng(seed).permutation(patients)[:count]
        is_held = np.isin([each.patient for each in index.signals.recordings], held)
        return rows[~is_held[index.recording[rows]]], rows[is_held[index.recording[rows]]]
    count = max(1, round(share * len(rows)))
    overlapping = (index.grid.length - 1) // index.grid.shift
    if len(rows) <= count + overlapping:
        raise InputError(
            f"There are {len(rows)} window(s) of {index.grid.window_s:g} s to pre-train on, "
            "too few to hold some out. Add recordings, or shorten data.window_s and the forecast."
        )
    return rows[: -count - overlapping], rows[-count:]


def without_leaks(index: WindowIndex, fold: Fold) -> Fold:
    """The fold, less any window whose signal a later part holds too, in a copy of its recording."""
    if not index.copies:
        return fold
    validation = _unlike(index, fold.validation, fold.test)
    train = _unlike(index, fold.train, np.union1d(validation, fold.test))
    if not len(train) or (len(fold.validation) and not len(validation)):
        raise InputError(
            f"Every window that fold {fold.number} would learn from is a copy of one that it is "
            "scored on. Remove the copies from the corpus, or set cv.split=patient."
        )
    return replace(fold, train=train, validation=validation)


def _unlike(index: WindowIndex, rows: Rows, held: Rows) -> Rows:
    """Those of `rows` that overlap none of `held` in a copy."""
    of_rows, of_held, kept = index.recording[rows], index.recording[held], np.ones(len(rows), bool)
    for first, second, lag_s in index.copies:
        for one, other, later_s in (first, second, lag_s), (second, first, -lag_s):
            own = slice(*np.searchsorted(of_rows, [one, one + 1]))
            theirs = held[slice(*np.searchsorted(of_held, [other, other + 1]))]
            starts_s, taken_s = index.start_s(rows[own]), index.start_s(theirs) + later_s
            reach_s = (index.grid.extent - 1) / index.grid.rate_hz
            before, after = (np.searchsorted(taken_s, starts_s + s) for s in (-reach_s, reach_s))
            kept[own] &= before == after
    return rows[kept]


def people(index: WindowIndex) -> Int[np.ndarray, "recordings"]:
    """A number for each recording's patient. Patients who share a recording are one person."""
    person = number_patients(index.signals.recordings)[1]
    for first, second, _ in index.copies:
        low, high = sorted(person[[first, second]])
        person[person == high] = low
    return person


def renumber(
    keys: Int[np.ndarray, "items"],
) -> tuple[Int[np.ndarray, "distinct"], Int[np.ndarray, "items"]]:
    """`np.unique(keys, return_inverse=True)` without a sort, for small keys from 0."""
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


class _Groups:
    """Windows that must stay together: those of a patient, a seizure or a recording."""

    def __init__(self, index: WindowIndex, split: str, stratify: bool) -> None:
        self.index = index
        event = index.recording.astype(int) * (index.seizure.max() + 2) + index.seizure + 1
        if split == "patient":
            self.unit = "patient"
            keys = people(index)[index.recording]
        elif not index.only_seizures:
            self.unit, keys = "recording", index.recording
        else:
            self.unit, keys = "seizure", event
        self.of_window = renumber(keys)[1]
        count = self.of_window.max() + 1
        self.has_class = np.zeros((count, len(index.classes)), bool)
        self.has_class[self.of_window, index.label] = True
        ictal_rows = np.flatnonzero(index.seizure >= 0)
        ictal_rows = ictal_rows[np.unique(event[ictal_rows], return_index=True)[1]]
        self.seizures = np.bincount(self.of_window[ictal_rows], minlength=count)
        self.stratum: Int[np.ndarray, "groups"] | None = None
        """With `stratify`, a number for each group's corpus and whether it has seizures."""
        if stratify:
            corpora = [recording.corpus for recording in index.signals.recordings]
            corpus = np.zeros(count, int)
            # A patient who is in several corpora counts for one of them.
            of_window = np.unique(corpora, return_inverse=True)[1][index.recording]
            np.maximum.at(corpus, self.of_window, of_window)
            self.stratum = corpus + (corpus.max() + 1) * (self.seizures == 0)

    def strata(self, members: Rows) -> list[Rows]:
        """These groups by stratum, those with seizures first."""
        if self.stratum is None:
            return [members]
        own = self.stratum[members]
        return [members[own == stratum] for stratum in np.unique(own)]

    def by_rarest_class(self, among: Bool[np.ndarray, "groups"]) -> Iterator[tuple[int, Rows]]:
        """Each class from the rarest up, with the groups `among` these whose rarest class it is."""
        unclaimed = among.copy()
        for label in np.argsort(self.has_class[among].sum(0), kind="stable"):
            members = np.flatnonzero(unclaimed & self.has_class[:, label])
            unclaimed[members] = False
            yield label, members

    def deal(self, folds: int, rng: np.random.Generator) -> Int[np.ndarray, "groups"]:
        """A fold for each group, with every class spread evenly and seizure counts close."""
        deals = np.arange(_DEALS if self.unit == "patient" else 1)
        fold_of = np.zeros((len(deals), len(self.has_class)), np.int32)
        held = np.zeros((len(deals), folds, self.has_class.shape[1]), int)
        sizes, seizures = np.zeros((2, len(deals), folds), int)
        many = len(self.has_class)
        for label, members in self.by_rarest_class(np.ones(len(self.has_class), bool)):
            for stratum in self.strata(members):
                alike = np.zeros((len(deals), folds), int)
                for group in rng.permuted(np.tile(stratum, (len(deals), 1)), axis=1).T:
                    # Pick the fold with the fewest groups of this stratum. Break ties by the fewest
                    # of this class, and then by the fewest in all.
                    fold = np.argmin((alike * many + held[:, :, label]) * many + sizes, axis=1)
                    fold_of[deals, group] = fold
                    alike[deals, fold] += self.stratum is not None
                    held[deals, fold] += self.has_class[group]
                    sizes[deals, fold] += 1
                    seizures[deals, fold] += self.seizures[group]
        return fold_of[np.argmin(np.ptp(seizures, axis=1))]

    def hold_out(self, rows: Rows, share: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
        """Splits `rows` into training and validation. Training keeps every class."""
        if not share:
            return rows, rows[:0]
        training = np.zeros(len(self.has_class), bool)
        training[self.of_window[rows]] = True
        available = self.has_class[training].sum(0)
        # A class with two groups needs both for training more than it needs one for validation.
        wanted = np.where(available > 2, np.maximum(1, np.round(share * available)), 0)

        left = available.copy()

        def move_if_spare(group: int) -> bool:
            if spare := bool((left[self.has_class[group]] > 1).all()):
                left[self.has_class[group]] -= training[group]
                training[group] = False
            return spare

        order = list(self.by_rarest_class(training))
        if self.stratum is not None:
            # Even a stratum or a class of two groups gives one, so that thresholds can be fitted.
            wanted = np.maximum(wanted, available > 1)
            for stratum in (each for _, members in order for each in self.strata(members)):
                lacking = min(len(stratum) - 1, max(1, round(share * len(stratum))))
                for group in rng.permutation(stratum):
                    lacking -= lacking > 0 and move_if_spare(group)
        for label, members in order:
            for group in rng.permutation(members):
                if available[label] - left[label] >= wanted[label]:
                    break
                move_if_spare(group)
        commonest_first = (group for _, members in order[::-1] for group in members)
        if training[self.of_window[rows]].all() and not any(map(move_if_spare, commonest_first)):
            raise InputError(
                f"{training.sum()} training {self.unit}(s) leave none to spare for validation. "
                "Add data, raise cv.folds, or set cv.split=seizure or cv.split=window."
            )
        kept = training[self.of_window[rows]]
        return rows[kept], rows[~kept]


def _by_group(
    groups: _Groups, folds: int, share: float, rng: np.random.Generator
) -> Iterator[_Parts]:
    is_divisible = len(groups.has_class) >= (3 if share else 2)  # Test, training and validation.
    _check_enough(groups.index, groups.has_class.sum(0), groups.unit, folds, is_divisible)
    fold_of = groups.deal(folds, rng)[groups.of_window]
    for fold in range(folds):
        train, validation = groups.hold_out(np.flatnonzero(fold_of != fold), share, rng)
        yield train, validation, np.flatnonzero(fold_of == fold)


def _by_window(index: WindowIndex, folds: int, share: float, seed: int) -> Iterator[_Parts]:
    _check_enough(index, np.bincount(index.label), "window", folds)
    splitter = StratifiedKFold(folds, shuffle=True, random_state=seed)
    for rest, test in splitter.split(index.label, index.label):
        if not share:
            yield rest, rest[:0], test
            continue
        try:
            train, validation = train_test_split(
                rest, test_size=share, stratify=index.label[rest], random_state=seed
            )
        except ValueError as error:
            raise InputError(
                "There are too few windows to hold out validation windows of every class. "
                "Add data, shorten data.shift_s, or drop the rarest class with data.labels."
            ) from error
        yield train, validation, test


def _without_test(patients: _Groups, share: float, rng: np.random.Generator) -> Iterator[_Parts]:
    rows = np.arange(len(patients.index))
    yield *patients.hold_out(rows, share, rng), rows[:0]


def _official(patients: _Groups, share: float, rng: np.random.Generator) -> Iterator[_Parts]:
    """The corpus's own parts. Without both dev and eval, validation is held out of train."""
    index = patients.index
    recordings, names = index.signals.recordings, ("train", "dev", "eval")
    if outside := [recording.name for recording in recordings if recording.split not in names]:
        raise InputError(
            f"cv.split=official needs every recording in a train, dev or eval part, and "
            f"{len(outside)} are in none, such as {outside[0]}. Set cv.split=patient."
        )
    part = np.array([names.index(str(recording.split)) for recording in recordings])
    patient = people(index)
    last_part = np.zeros(patient.max() + 1, int)
    np.maximum.at(last_part, patient, part)
    part_of = np.where(part == last_part[patient], part, -1)[index.recording]
    train, *later = (np.flatnonzero(part_of == number) for number in range(3))
    later = [rows for rows in later if len(rows)]
    if not len(train) or not later:
        raise InputError(
            "cv.split=official needs windows in the train part and in dev or eval. Point "
            "data.root at the folder that holds all the parts, or set cv.split=patient."
        )
    if len(later) == 1:
        train, validation = patients.hold_out(train, share, rng)
    elif share:
        validation = later[0]
    else:
        train, validation = np.concatenate([train, later[0]]), train[:0]
    yield train, validation, later[-1]


def _check_classes(index: WindowIndex) -> None:
    found = [index.classes[label] for label in np.flatnonzero(np.bincount(index.label))]
    if len(found) >= 2:
        return
    what = f"only windows of class {found[0]!r}" if found else "no labelled window"
    remedy = (
        "Detection needs both seizures and background; `jaxsz describe` shows what was read."
        if not index.only_seizures
        else "Telling types apart needs two or more: set task=detection, or change data.labels."
    )
    raise InputError(" ".join([f"The corpus has {what}.", *index.warnings, remedy]))


def _check_enough(
    index: WindowIndex,
    counts: Int[np.ndarray, "classes"],
    unit: str,
    folds: int,
    is_divisible: bool = True,
) -> None:
    if counts.min() >= folds:
        return
    by_class = dict(zip(index.classes, counts.tolist(), strict=True))
    scarce = ", ".join(f"{name} has {count}" for name, count in by_class.items() if count < folds)
    ways = [f"set cv.folds={counts.min()}"] if counts.min() >= 2 and is_divisible else []
    if unit == "patient":
        ways.append("set cv.split=seizure, which puts a patient on both sides")
    elif unit != "window":
        ways.append("set cv.split=window, which puts a seizure on both sides")
    if index.only_seizures:
        kept = [name for name, count in by_class.items() if count >= folds]
        example = f", such as data.labels={','.join(kept)}" if len(kept) > 1 else ""
        ways.append(f"merge or drop classes with data.labels{example}")
    raise InputError(
        f"{folds} folds need {folds} {unit}s in every class, but {scarce}. "
        f"Ways out: {'; '.join([*ways, 'or add data'])}."
    )
