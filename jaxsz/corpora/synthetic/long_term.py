"""A corpus like long-term monitoring: hours of waking and sleep, in which seizures are rare."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.synthetic import sleep
from jaxsz.corpora.synthetic.artefacts import WAKING, add_transients, artefacts, heartbeat
from jaxsz.corpora.synthetic.background import background
from jaxsz.corpora.synthetic.corpus import begin_corpus, patient_name
from jaxsz.corpora.synthetic.patient import Patient, draw_patient
from jaxsz.corpora.synthetic.seizures import TYPES, add_seizure
from jaxsz.corpora.synthetic.waves import Span
from jaxsz.corpora.synthetic.writer import AVERAGE, write_annotations, write_edf
from jaxsz.errors import InputError
from jaxsz.storage import user_path

# Patients take these in turn, so one in four has no seizures.
_DIAGNOSES = (
    "fnsz", "gnsz", "cpsz", None, "fnsz", "absz", "tcsz", None, "spsz", "tnsz", "cpsz", None,
)  # fmt: skip
_PARTS = ("train", "train", "train", "dev", "eval")
_HOUR_S = 3600
_MOST_ICTAL_S = 35
_QUIET_S = 300
"""The least background before a seizure."""
_ASLEEP_RESTLESSNESS = 0.1
_LOWEST_RATE_HZ = 128


def write_long_corpus(
    root: str | Path, *, patients: int = 12, hours: int = 1, seed: int = 0, rate_hz: int = 128
) -> None:
    """Writes a corpus with under 1 % of ictal time into the new or empty folder `root`.

    Args:
        root: Gets `edf/{train,dev,eval}/` and the marker file.
        patients: Every fourth has no seizures. Adding patients changes none of the others.
        hours: The number of one-hour recordings per patient. For a patient with seizures, each has
            up to 35 s of them, after five minutes or more of background.
        seed: The same arguments always give the same files.
        rate_hz: The sampling rate, from 128 Hz up.
    """
    if hours < 1:
        raise InputError(f"A long synthetic corpus needs 1 or more hours a patient, not {hours}.")
    if rate_hz < _LOWEST_RATE_HZ:
        raise InputError(f"rate_hz must be {_LOWEST_RATE_HZ} or more, not {rate_hz}.")
    root = user_path(root)
    begin_corpus(root, patients, seed, hours=hours, rate_hz=rate_hz)
    for index in range(patients):
        # Other people than those of the default corpus, so that the two can be joined.
        rng = np.random.default_rng([seed, index, 1])
        patient, name = draw_patient(rng), patient_name(index, "syl")
        for hour in range(1, hours + 1):
            part = _PARTS[index % len(_PARTS)]
            folder = root / "edf" / part / name / f"s{hour:03}_2000" / AVERAGE
            folder.mkdir(parents=True)
            span = Span(_HOUR_S * rate_hz, rate_hz, rng)
            kind = _DIAGNOSES[index % len(_DIAGNOSES)]
            _record(folder / f"{name}_s{hour:03}_t000.edf", span, patient, kind)


def _record(path: Path, span: Span, patient: Patient, kind: str | None) -> None:
    stages = [
        (stage, *span.part(start_s, length_s))
        for stage, start_s, length_s in sleep.hypnogram(span.duration_s, span.rng)
    ]
    signal = background(span, replace(patient, alpha_uv=0))
    for stage, where, part in stages:
        signal[:, where] += sleep.rhythms(part, patient, stage)
        add_transients(signal[:, where], part, sleep.TRANSIENTS[stage])
    seizures = {
        seizure: add_seizure(signal, span, patient, seizure)
        for seizure in (_schedule(span, kind) if kind else ())
    }
    heart = heartbeat(span, patient)
    calm = replace(patient, restlessness=_ASLEEP_RESTLESSNESS * patient.restlessness)
    signal += artefacts(span, calm, heart)
    for stage, where, part in stages:
        if stage == "wake":
            add_transients(signal[:, where], part, WAKING, patient.restlessness)
    write_edf(path, signal, 600 * heart, span.rate_hz, AVERAGE)
    write_annotations(path, span.duration_s, seizures)


def _schedule(span: Span, name: str) -> Iterator[Seizure]:
    """One seizure, or a few of a brief type, each at a random time in a slot of its own."""
    kind = TYPES[name]
    slot_s, longest_s = span.duration_s / kind.per_cluster, _MOST_ICTAL_S / kind.per_cluster
    for slot in range(kind.per_cluster):
        length_s = min(span.rng.uniform(*kind.duration_s), span.rng.uniform(0.7, 1) * longest_s)
        onset_s = slot * slot_s + span.rng.uniform(_QUIET_S, slot_s - length_s - kind.post_ictal_s)
        yield Seizure(round(onset_s, 2), round(onset_s + length_s, 2), name)
