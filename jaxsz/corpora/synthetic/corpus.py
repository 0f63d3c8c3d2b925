"""Writes the default synthetic corpus: its patients, recordings and seizures."""

import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from jaxsz import storage
from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.recording import SYNTHETIC_MARKER
from jaxsz.corpora.synthetic.artefacts import artefacts, heartbeat
from jaxsz.corpora.synthetic.background import background
from jaxsz.corpora.synthetic.patient import Patient, draw_patient
from jaxsz.corpora.synthetic.seizures import TYPES, add_seizure
from jaxsz.corpora.synthetic.waves import Span
from jaxsz.corpora.synthetic.writer import AVERAGE, LINKED_EARS, write_annotations, write_edf
from jaxsz.errors import InputError, unknown

_VERSION = 1
"""Raise it whenever the same arguments give other files, so that cached copies are replaced."""

# Patients take these in turn. The first six hold every type, and are shared out between the
# official parts; the others are always in `train`.
_DIAGNOSES = (
    ("fnsz", "tcsz"), ("gnsz", "tnsz"), ("cpsz", "spsz"), ("absz", "mysz"), ("fnsz",), (),
    ("gnsz", "absz"), ("fnsz", "spsz"), ("cpsz", "tcsz"), ("gnsz", "mysz"), ("fnsz", "cpsz"),
    ("fnsz", "tnsz"),
)  # fmt: skip
_PARTS = ("train", "dev", "eval")
_SET_UPS = ((AVERAGE, 256), (AVERAGE, 256), (AVERAGE, 250), (AVERAGE, 400), (LINKED_EARS, 250))
"""Montage folder and sampling rate in Hz."""
_SHORTEST_S = 4
_CLUSTER_EVERY_S = 300
_MOST_ICTAL_SHARE = 0.65


def write_corpus(
    root: Path,
    *,
    patients: int = 36,
    seed: int = 0,
    duration_s: tuple[int, int] = (60, 150),
    types: Collection[str] = tuple(TYPES),
) -> None:
    """Writes a corpus into the new or empty folder `root`.

    Args:
        root: Gets `edf/{train,dev,eval}/` and the marker file.
        patients: Each has one to three recordings. Adding patients changes none of the others.
        seed: The same arguments always give the same files.
        duration_s: The shortest and longest recording. Seizures shrink to fit short ones, and
            recur every five minutes in long ones.
        types: The seizure types that occur. With fewer, each has more of the patients.
    """
    _check(duration_s, types)
    begin_corpus(root, patients, seed, duration_s=duration_s, types=sorted(types))
    for index, (part, diagnosis) in enumerate(_cast(patients, types)):
        rng = np.random.default_rng([seed, index])
        patient, name = draw_patient(rng), patient_name(index)
        seizure_free = [None] * (index % 2 if diagnosis else 2)
        for session, kind in enumerate([*diagnosis, *seizure_free], start=1):
            montage, rate_hz = _SET_UPS[rng.integers(len(_SET_UPS))]
            folder = root / "edf" / part / name / f"s{session:03}_2000" / montage
            folder.mkdir(parents=True)
            span = Span(int(rng.integers(*duration_s, endpoint=True)) * rate_hz, rate_hz, rng)
            _record(folder / f"{name}_s{session:03}_t000.edf", span, patient, kind, montage)


def builtin_corpus() -> Path:
    """The root of the default corpus, which is written to the cache on first use."""
    root = storage.cache_home() / "synthetic" / f"v{_VERSION}"
    if (root / SYNTHETIC_MARKER).exists():
        return root
    storage.make_folder(root.parent, "Set JAXSZ_CACHE to a folder that can be written.")
    with storage.lock(root.with_suffix(".lock")):
        if not (root / SYNTHETIC_MARKER).exists():
            partial = root.with_suffix(".partial")
            for leftover in (partial, root):
                shutil.rmtree(leftover, ignore_errors=True)
            write_corpus(partial)
            partial.rename(root)
    return root


def begin_corpus(root: Path, patients: int, seed: int, **settings: object) -> None:
    """Makes the folder and writes its marker first, so that an unfinished corpus is marked too."""
    if patients < 1:
        raise InputError(f"A synthetic corpus needs 1 or more patients, not {patients}.")
    if seed < 0:
        raise InputError(f"The seed of a synthetic corpus must be 0 or more, not {seed}.")
    storage.make_folder(root, "Choose another folder for the synthetic corpus.")
    if any(root.iterdir()):
        raise InputError(f"{root} is not empty. Choose a new folder for the synthetic corpus.")
    marker = {"patients": patients, "seed": seed, **settings}
    storage.write_document(root / SYNTHETIC_MARKER, _VERSION, marker)


def _check(duration_s: tuple[int, int], types: Collection[str]) -> None:
    if not _SHORTEST_S <= duration_s[0] <= duration_s[1]:
        raise InputError(
            f"duration_s must be (shortest, longest), from {_SHORTEST_S} s up, not {duration_s}."
        )
    for name in types:
        if name not in TYPES:
            raise unknown("seizure type", name, TYPES)


def _cast(patients: int, types: Collection[str]) -> Iterator[tuple[str, list[str]]]:
    """Each patient's official part and seizure types."""
    diagnoses = [
        [name for name in diagnosis if name in types]
        for diagnosis in _DIAGNOSES
        if not diagnosis or set(diagnosis) & set(types)
    ]
    for index in range(patients):
        lap, place = divmod(index, len(diagnoses))
        yield _PARTS[(lap + place) % 3] if place < 6 else "train", diagnoses[place]


def patient_name(index: int, prefix: str = "syn") -> str:
    """Eight letters, as in TUSZ, whose own names all start with `a`."""
    return prefix + "".join(chr(ord("a") + index // 26**power % 26) for power in range(4, -1, -1))


def _record(path: Path, span: Span, patient: Patient, kind: str | None, montage: str) -> None:
    signal = background(span, patient)
    seizures = {
        seizure: add_seizure(signal, span, patient, seizure)
        for seizure in (_schedule(span, kind) if kind else ())
    }
    heart = heartbeat(span, patient)
    signal += artefacts(span, patient, heart)
    write_edf(path, signal, 600 * heart, span.rate_hz, montage)
    write_annotations(path, span.duration_s, seizures)


def _schedule(span: Span, name: str) -> Iterator[Seizure]:
    """Cuts the recording into equal slots, and puts one seizure somewhere inside each."""
    kind = TYPES[name]
    wanted = kind.per_cluster * max(1, span.duration_s // _CLUSTER_EVERY_S)
    count = int(max(1, min(wanted, span.duration_s // (2 * kind.duration_s[0]))))
    slot_s = span.duration_s / count
    for slot in range(count):
        length_s = min(span.rng.uniform(*kind.duration_s), _MOST_ICTAL_SHARE * slot_s)
        onset_s = slot * slot_s + span.rng.uniform(0.1, 0.9) * (slot_s - length_s)
        yield Seizure(round(onset_s, 2), round(onset_s + length_s, 2), name)
