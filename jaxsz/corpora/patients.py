"""Telling a corpus's patients apart, numbering them, and choosing some of them."""

import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from jaxtyping import Int, Shaped

from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.errors import InputError
from jaxsz.signals.edf_header import is_edf_plus, patient_code
from jaxsz.signals.vendor_files import bare, is_edf

_MOST_LISTED = 8
_SAME_PERSON = {"chb21": "chb01"}  # CHB-MIT recorded her twice.
_SUBJECT = re.compile(r"(?:^|[/_])sub-([a-z0-9]+)", re.IGNORECASE)
# These say that nobody is named, wherever they stand. A table may well number a patient 0.
_NOBODY = r"unk(?:nown)?|anon[a-z]*+|de.?id[a-z]*+|redacted|removed|no.?name|n[/.]?a|none|null"
_NO_NAME = re.compile(rf"(?:{_NOBODY}|[\W_])*+")
_NO_CODE = re.compile(
    rf"(?:{_NOBODY}|nan|patient|pat|subject|test|demo|default|dummy|blank|empty|masked|id|code"
    r"|(?:first|last|sur)?name|john|jane|doe|[x0\W_])*+|-1|9{3,}|(\d)\1{3,}|0?12345\d*"
)


def person(name: str) -> str:
    """Equal for two names that are known to mean one patient, such as `Bob` and `bob`."""
    return _SAME_PERSON.get(name.casefold(), name.casefold())


def header_code(path: Path) -> str:
    """The patient code in an EDF or BDF header. Empty for what an anonymiser writes, such as 0."""
    code = patient_code(path) if is_edf(path) else ""
    return "" if _NO_CODE.fullmatch(code.lower()) else code


def trusted_codes(root: Path, paths: Sequence[Path]) -> dict[Path, str]:
    """The EDF+ patient codes of the recordings below `root`, less those that may be pseudonyms.

    Some anonymisers give each file a new code. So one of several subfolders loses its codes if it
    has more than one, and none of them occurs twice in the corpus. If it has exactly one, that
    code holds for its files without a code too.
    """
    codes, subfolders = {}, defaultdict(list)
    for path in paths:
        with contextlib.suppress(InputError):
            if is_edf_plus(path) and (code := header_code(path)):
                codes[path] = code
        if path.parent != root:
            subfolders[path.relative_to(root).parts[0]].append(path)
    counts = Counter(codes.values())
    for files in subfolders.values() if len(subfolders) > 1 else ():
        own = {codes[path] for path in files if path in codes}
        if len(own) == 1:
            codes |= dict.fromkeys(files, own.pop())
        elif all(counts[code] == 1 for code in own):
            codes |= dict.fromkeys(files, "")
    return codes


def infer_patient(root: Path, path: Path, code: str, by_folder: bool) -> tuple[str, bool]:
    """The patient of a file that no table or corpus names, and whether that is known.

    A `sub-` label in its path comes first, then its patient `code`, then its subfolder of `root`
    if that counts, `by_folder`. Otherwise the subfolder or the file's name only stands in.
    """
    relative = path.relative_to(root)
    if subject := _SUBJECT.search(relative.as_posix()):
        return subject[1], True
    if code:
        return code, True
    return (relative.parts[0], by_folder) if relative.parts[1:] else (bare(path).name, False)


def settle_names(recordings: Sequence[Recording], merge: bool = False) -> tuple[Recording, ...]:
    """Gives all the recordings of one `person` one name.

    A name such as `unknown` or `?` leaves the patient unknown. Names that differ only in zeros or
    punctuation, as `01` and `1` do, are ambiguous. They are refused, or with `merge` taken for
    one person, which cannot leak across a split.
    """
    names: dict[tuple[str, ...], str] = {}
    settled = []
    for recording in recordings:
        if _NO_NAME.fullmatch(recording.patient.lower()):
            recording = replace(recording, patient_known=False)
        if recording.patient_known:
            own = _SAME_PERSON.get(recording.patient.casefold(), recording.patient)
            plain = re.sub(r"^sub-|(?<=\d)\.0$", "", person(own))
            words = [word.lstrip("0") for word in re.findall(r"\d+|[^\W\d_]+", plain)]
            name = names.setdefault(tuple(words or [plain]), own)
            if person(name) != person(own) and not merge:
                raise InputError(
                    f"The patients {name!r} and {own!r} ({recording.name}) may be one person. "
                    "Give one person one name, and two people names that differ by more."
                )
            recording = replace(recording, patient=name)
        settled.append(recording)
    return tuple(settled)


def require_known_patients(recordings: Sequence[Recording], purpose: str) -> None:
    """Raises `InputError` if a recording's patient is unknown. `purpose` names what needs them."""
    if unknown := [recording.name for recording in recordings if not recording.patient_known]:
        raise InputError(
            f"{purpose[:1].upper()}{purpose[1:]} needs known patients, and nothing names the "
            f"patient of {len(unknown)} recording(s), such as {unknown[0]}. Give the table a "
            "column 'patient', or add one with the columns file and patient (--table, data.table)."
        )


def number_patients(
    recordings: Sequence[Recording],
) -> tuple[Shaped[np.ndarray, "patients"], Int[np.ndarray, "recordings"]]:
    """The patients' names in sorted order, and each recording's patient as a position in them."""
    return np.unique([recording.patient for recording in recordings], return_inverse=True)


def choose_patients(corpus: Corpus, only: Sequence[str], without: Sequence[str]) -> Corpus:
    """The recordings of the patients in `only`, or of all if it is empty, less those in `without`.

    An entry is a name, or a pattern with `*` and `?`. One that matches nobody is an error.
    """
    if not (only or without):
        return corpus
    everyone = {recording.patient for recording in corpus}
    chosen = _matching(everyone, only, "data.patients") if only else everyone
    if not (chosen := chosen - _matching(everyone, without, "data.without_patients")):
        raise InputError("data.without_patients leaves no patient. Take some out of it.")
    return replace(corpus, recordings=tuple(r for r in corpus if r.patient in chosen))


def _matching(patients: Collection[str], entries: Sequence[str], key: str) -> set[str]:
    found = set()
    for entry in map(str, entries):
        own = [entry] if entry in patients else [p for p in patients if fnmatchcase(p, entry)]
        if not own:
            more = " and others" if len(patients) > _MOST_LISTED else ""
            raise InputError(
                f"{key} has {entry!r}, and the corpus has no such patient. It has "
                f"{', '.join(sorted(patients)[:_MOST_LISTED])}{more}; see `jaxsz describe`."
            )
        found.update(own)
    return found
