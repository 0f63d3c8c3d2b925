"""A corpus of signals that are objects in the user's program."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from jaxsz.annotations.events import Annotation, annotate, clip, span
from jaxsz.annotations.labels import PARTS, is_background, type_name
from jaxsz.annotations.marks import MarkReader
from jaxsz.annotations.seizure import UNTYPED, Seizure
from jaxsz.console import warn
from jaxsz.corpora.patients import settle_names
from jaxsz.corpora.recording import Corpus, Recording, patients_in_two_parts
from jaxsz.errors import InputError, unknown
from jaxsz.signals.arrays import Samples
from jaxsz.signals.mne_raw import RawSamples, samples_of
from jaxsz.signals.notes import understood

_KEYS = (
    "signal",
    "channels",
    "rate_hz",
    "patient",
    "seizures",
    "seizure_text",
    "marks",
    "name",
    "split",
)
_REQUIRED = {
    "signal": "Give an array of shape (channels, samples) in µV, or an MNE Raw.",
    "patient": "Name who was recorded, as splits keep each patient on one side.",
}
# Annotations are often rounded to whole seconds.
_OVERHANG_S = 1.0


def corpus_from_arrays(
    recordings: Iterable[Mapping[str, Any]], *, synthetic: bool = False
) -> Corpus:
    """Makes a corpus of arrays or MNE `Raw` objects, for `run_experiment` and `Model.evaluate`.

    The signals are not copied. They are read a block at a time when they are used, through the
    same montage, resampling, warnings and cache as files.

    Args:
        recordings: A dict for each recording, with these keys. `signal` is an array of shape
            (channels, samples) in µV, with NaN in gaps, or a `Raw`. `channels` lists the label of
            each row and `rate_hz` is the sampling rate; a `Raw` takes neither. `patient` is a name
            or a number. `seizures` lists `(onset_s, offset_s)` or `(onset_s, offset_s, type)`, in
            seconds from the first sample, and is `[]` if there are none. For a `Raw`,
            `seizure_text` can name the annotations that mark them instead, with `marks` as in
            `open_corpus`. `name` is optional, and by default like `p1/0` for the first recording
            of patient `p1`. `split` is optional: `train`, `dev` or `eval`, for
            `cv.split=official`.
        synthetic: Whether the signals are simulated, which results and models then say.

    Returns:
        The `Corpus`, with its recordings in the order given.

    Raises:
        InputError: A key, shape, unit, label, rate, seizure time or type is wrong. The message
            names the recording.
    """
    if isinstance(recordings, Mapping | str) or not isinstance(recordings, Iterable):
        raise InputError("corpus_from_arrays takes a list, with a dict for each recording.")
    found: list[Recording] = []
    warnings: list[str] = []
    counts: Counter[str] = Counter()
    readers: list[MarkReader] = []
    for number, given in enumerate(recordings):
        place = f"recordings[{number}]"
        _check_keys(given, place)
        patient = _text(given["patient"], f"{place}: patient")
        name = _text(given.get("name", f"{patient}/{counts[patient]}"), f"{place}: name")
        counts[patient] += 1
        try:
            recording, doubts = _recording(given, name, patient, readers)
        except InputError as error:
            raise InputError(f"{place}, {error}") from None
        found.append(recording)
        warnings += doubts
    if not found:
        raise InputError("The list of recordings is empty. Give a dict for each recording.")
    if twice := [name for name, count in Counter(r.name for r in found).items() if count > 1]:
        raise InputError(f"Two recordings have the name {twice[0]!r}. Give each its own.")
    for reader in () if any(recording.seizures for recording in found) else readers:
        reader.require_match()
    settled = settle_names(found)
    warnings += patients_in_two_parts(settled)
    if warnings:
        more = f" `.warnings` lists {len(warnings) - 1} more." if warnings[1:] else ""
        warn(warnings[0] + more)
    return Corpus(Path("<arrays>"), "arrays", settled, (), tuple(warnings), synthetic)


def _check_keys(given: Any, place: str) -> None:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{place} is of the type {type(given).__name__}. Give a dict, as in dict(signal=x, "
            "channels=names, rate_hz=256, patient='p1', seizures=[(onset_s, offset_s)])."
        )
    for key in given:
        if key not in _KEYS:
            raise InputError(f"{place}: {unknown('key', key, _KEYS)}")
    for key, remedy in _REQUIRED.items():
        if given.get(key) is None:
            raise InputError(f"{place} has no {key}. {remedy}")
    if isinstance(given["signal"], str | os.PathLike):
        raise InputError(f"{place}: The signal is a path. For files, use jaxsz.open_corpus.")


def _text(value: Any, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).strip():
        raise InputError(f"{what} is {value!r:.60}. Give a text, or a whole number.")
    return str(value)


def _recording(
    given: Mapping[str, Any], name: str, patient: str, readers: list[MarkReader]
) -> tuple[Recording, list[str]]:
    samples = samples_of(given["signal"], given.get("channels"), given.get("rate_hz"), name)
    duration_s, split = samples.header.duration_s, given.get("split")
    if split is not None and str(split).lower() not in PARTS:
        raise InputError(f"{name}: {unknown('split', split, PARTS)}")
    part = None if split is None else PARTS[split.lower()]
    annotation = clip(_annotation(given, samples, readers), duration_s, name)
    recording = Recording(Path(name), name, patient, duration_s, annotation.seizures, part, samples)
    return recording, [*(f"{name}: {x}" for x in samples.header.warnings), *annotation.warnings]


def _annotation(
    given: Mapping[str, Any], samples: Samples, readers: list[MarkReader]
) -> Annotation:
    """The given seizures, or those in a Raw's notes, whose reader is then added to `readers`."""
    name, listed, text = samples.name, given.get("seizures"), given.get("seizure_text")
    if text is not None:
        if listed is not None or not isinstance(samples, RawSamples) or not isinstance(text, str):
            raise InputError(
                f"{name}: seizure_text is a word in a Raw's annotations, and takes the place of "
                "seizures. Give only one of the two."
            )
        readers.append(MarkReader(text, given.get("marks")))
        return readers[-1].seizures(understood(Path(name), samples.annotations()), name)
    if isinstance(listed, str | Mapping) or not isinstance(listed, Iterable):
        raise InputError(
            f"{name}: seizures is {listed!r:.60}. List (onset_s, offset_s) for each, or give [] "
            "for a recording that is known to have none."
        )
    return annotate((name, _seizure(row, samples)) for row in listed)


def _seizure(row: Any, samples: Samples) -> Seizure:
    name, header = samples.name, samples.header
    if isinstance(row, Seizure):
        row = row.onset_s, row.offset_s, row.type
    if isinstance(row, Mapping) and "description" in row:
        raise InputError(
            f"{name}: seizures holds MNE's annotations. Leave it out, and give seizure_text, the "
            "word that marks a seizure in the Raw's annotations."
        )
    parts = list(row) if isinstance(row, Iterable) and not isinstance(row, str | Mapping) else []
    if len(parts) not in (2, 3) or not all(map(_is_time, parts[:2])):
        raise InputError(
            f"{name}: seizures holds {row!r:.60}. Each seizure is (onset_s, offset_s) or "
            "(onset_s, offset_s, type), in a list: [(10.0, 25.5)]."
        )
    seizure = Seizure(float(parts[0]), float(parts[1]), _type(parts[2:], name))
    if seizure.offset_s <= seizure.onset_s:
        raise InputError(
            f"{name}: The seizure at {span(seizure)} does not end after it starts. Give its onset "
            "and its offset, not its duration."
        )
    early = seizure.onset_s < -_OVERHANG_S or seizure.offset_s <= 0
    late = seizure.offset_s > header.duration_s + _OVERHANG_S
    if early or late or seizure.onset_s >= header.duration_s:
        raise InputError(
            f"{name}: The seizure at {span(seizure)} is not within the recording, which lasts "
            f"{header.duration_s:.10g} s at {header.rates_hz[0]:g} Hz. Give seconds from the "
            "first sample, not sample numbers or times of day."
        )
    return seizure


def _is_time(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _type(given: list[Any], name: str) -> str:
    """The type as a table of seizures would spell it."""
    if not given or given[0] is None:
        return UNTYPED
    if not isinstance(label := given[0], str):
        raise InputError(f"{name}: A seizure has the type {label!r:.60}. Give a name, like 'fnsz'.")
    label = " ".join(label.split()).rstrip(".")
    if is_background(label):
        raise InputError(f"{name}: The type {label!r} means no seizure. List only the seizures.")
    return type_name(label)
