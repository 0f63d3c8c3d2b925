"""The order in which a patient's recordings were made, and the split that follows it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from jaxsz.console import warn
from jaxsz.corpora.recording import Recording
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.errors import InputError
from jaxsz.signals.eeg import read_header

_NUMBERS = re.compile(r"\d[\d.+_-]*")
_YEAR_LAST = re.compile(r"(?<!\d)\d\d?[._-]\d\d?[._-](19|20)\d\d(?!\d)")


class Course(NamedTuple):
    """One patient's recordings that have windows, from the earliest to the latest."""

    recordings: list[int]
    """Positions among the recordings of the index."""
    ordered_by: str
    doubt: str = ""
    """A warning, if the start times and the numbers in the names give different orders."""


def courses(index: WindowIndex) -> dict[str, Course]:
    """Each patient's recordings in order: by their start times, or else by their numbers.

    Raises:
        InputError: Neither tells the order of some patient's recordings.
    """
    recordings, by_patient = index.signals.recordings, defaultdict(list)
    for number in np.flatnonzero(np.bincount(index.recording)).tolist():
        by_patient[recordings[number].patient].append(number)
    return {name: _course(recordings, own) for name, own in sorted(by_patient.items())}


def chronological_parts(
    index: WindowIndex, test_share: float, validation_share: float
) -> tuple[Rows, Rows, Rows]:
    """Each patient's earliest windows for training, the next for validation, the last for testing.

    The shares are of a patient's recordings with seizures, so that each part gets seizures. The
    validation and test parts each begin with such a recording. For a patient without seizures, the
    shares are of all recordings.
    """
    part_of = np.zeros(len(index.signals.recordings), int)
    is_ictal = np.bincount(index.recording[index.seizure >= 0], minlength=len(part_of)) > 0
    untested = []
    for patient, course in courses(index).items():
        if course.doubt:
            warn(course.doubt)
        own = np.array(course.recordings)
        starts = np.flatnonzero(is_ictal[own]) if is_ictal[own].any() else np.arange(len(own))
        earlier = len(starts) - _later(len(starts), test_share)
        trained = earlier - _later(earlier, validation_share)
        for part, first in ((1, trained), (2, earlier)):
            if first < len(starts):
                part_of[own[starts[first] :]] = part
        if earlier == len(starts):
            untested.append(patient)
    train, validation, test = (np.flatnonzero(part_of[index.recording] == n) for n in range(3))
    if not len(test):
        raise InputError(
            "cv.split=chronological needs a patient with seizures in 2 recordings or more, one to "
            "learn from and a later one to test on. Add recordings, or choose another cv.split."
        )
    if validation_share and not len(validation):
        raise InputError(
            "No patient has 2 recordings with seizures before the test part, so none is left for "
            "validation. Lower cv.test_share, or set cv.validation_share=0."
        )
    if len(classes := np.unique(index.label[train])) < 2:
        raise InputError(
            f"The earliest recordings hold only windows of class {index.classes[classes[0]]!r}. "
            "Lower cv.test_share or cv.validation_share, or add recordings."
        )
    if untested:
        warn(
            f"{len(untested)} patient(s), such as {untested[0]}, have too few recordings with "
            "seizures to divide, and are only trained on."
        )
    return train, validation, test


def describe_courses(index: WindowIndex, validation: Rows, test: Rows) -> list[dict[str, Any]]:
    """Each patient's recordings by part and in order, for the results."""
    recordings = index.signals.recordings
    part_of = np.zeros(len(recordings), int)
    part_of[index.recording[validation]], part_of[index.recording[test]] = 1, 2
    return [
        {"patient": patient, "ordered_by": course.ordered_by}
        | {
            name: [recordings[n].name for n in course.recordings if part_of[n] == part]
            for part, name in enumerate(("train", "validation", "test"))
        }
        for patient, course in courses(index).items()
    ]


def _later(count: int, share: float) -> int:
    """How many of `count` recordings to hold out: at least 1 unless `share` is 0, but never all."""
    return min(count - 1, max(1, int(share * count + 1e-9))) if share else 0


def _course(recordings: Sequence[Recording], own: Sequence[int]) -> Course:
    patient, names = recordings[own[0]].patient, [recordings[number].name for number in own]
    starts = _real_starts([recordings[number] for number in own])
    numbers = _numbers([PurePosixPath(name).stem for name in names]) or _numbers(names)
    by_start, by_number = (
        [number for _, number in sorted(zip(keys, own, strict=True))] if keys else []
        for keys in (starts, numbers)
    )
    if not (by_start or by_number):
        raise InputError(
            f"The order of {patient}'s recordings is unknown: their headers have no real start "
            f"times, and their names, such as {names[0]} and {names[-1]}, are not numbered alike. "
            "Name them alike, as in run-1 and run-2, or leave the patient out with "
            "data.without_patients."
        )
    # Anonymising can give every file one date and keep its time of day.
    is_dated = len({start.date() for start in starts}) > 1
    if by_start and (is_dated or by_number in ([], by_start)):
        course = Course(by_start, "start times")
    else:
        course = Course(by_number, "the numbers in their names")
    if by_start and by_number and by_start != by_number:
        return course._replace(
            doubt=f"The start times of {patient}'s recordings and the numbers in their names give "
            f"two orders. They are ordered by {course.ordered_by}."
        )
    return course


def _real_starts(recordings: Sequence[Recording]) -> list[datetime]:
    """The recordings' start times, or an empty list if they cannot be trusted.

    They are not trusted if one is unknown, two are equal, or all are on a 1 January, which is a
    sign of anonymisation.
    """
    known = filter(None, (read_header(recording.source).start for recording in recordings))
    starts = [start.replace(tzinfo=None) for start in known]
    is_anonymised = all((start.month, start.day) == (1, 1) for start in starts)
    return [] if is_anonymised or len(set(starts)) < len(recordings) else starts


def _numbers(names: Sequence[str]) -> list[list[int]]:
    """The numbers in each name. Empty unless the names differ in those, and in nothing else."""
    numbers = [[int(each) for each in re.findall(r"\d+", name)] for name in names]
    are_alike = len({_NUMBERS.sub("0", name) for name in names}) == 1
    are_distinct = len(set(map(tuple, numbers))) == len(names)
    # In a date that ends with the year, either of the other two may be the month.
    is_ambiguous = len(names) > 1 and any(map(_YEAR_LAST.search, names))
    return numbers if are_alike and are_distinct and not is_ambiguous else []
