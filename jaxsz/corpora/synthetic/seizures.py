"""The eight seizure types of TUSZ, each with its morphology, spread and evolution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.synthetic.artefacts import chewing
from jaxsz.corpora.synthetic.background import slowing
from jaxsz.corpora.synthetic.patient import Patient
from jaxsz.corpora.synthetic.scalp import (
    ELECTRODES,
    Point,
    Signal,
    distances,
    field,
    mirrored_field,
)
from jaxsz.corpora.synthetic.waves import Span, Wave, bump, sharp_rhythm, spike_and_wave

Discharge = tuple[Signal, Float[np.ndarray, "electrodes #samples"]]
"""A seizure's potentials, and how far each electrode takes part, from 0 to 1."""

_DELAY_S = 0.025
"""The time that a discharge takes to travel a unit of distance on the scalp."""


def _travelling(span: Span, wave: Wave, source: Point) -> Signal:
    """The wave at each electrode. Without delays, a wide field would cancel in bipolar leads."""
    delays = np.round(distances(source)[:, 0] * _DELAY_S * span.rate_hz).astype(int)
    wave = (wave * span.wander(0.2, 0.7)).astype(np.float32)
    return np.stack([np.roll(wave, delay) for delay in delays])


def _generalised(span: Span, wave: Wave, patient: Patient) -> Discharge:
    source = (0.15 * patient.side, 0.45 + 0.15 * patient.focus_front)
    reach = 0.1 + 0.9 * field(source, 0.55 * patient.ictal_spread)
    return reach * _travelling(span, wave, source), np.ones_like(reach)


def _focal(span: Span, wave: Wave, patient: Patient, source: Point, width: Wave) -> Discharge:
    reach = field(source, patient.ictal_spread * width)
    return reach * _travelling(span, wave, source), reach


def _stiffening(span: Span, size_uv: Wave) -> Signal:
    return size_uv * (0.3 + mirrored_field((0.9, 0.4), 0.55)) * span.muscle(len(ELECTRODES))


def _focal_non_specific(span: Span, patient: Patient) -> Discharge:
    """A sharp rhythm in any lobe that slows, grows and recruits its neighbours."""
    cycles = span.cycles(patient.ictal_tempo * span.course(9.5, 7, 5), 0.06)
    wave = span.course(35, 65, 75, 65) * sharp_rhythm(cycles, patient.sharpness)
    source = (0.65 * patient.side, 0.6 * patient.focus_front)
    return _focal(span, wave, patient, source, span.course(0.35, 0.5, 0.55))


def _simple_partial(span: Span, patient: Patient) -> Discharge:
    """Low, fast activity that stays over the motor strip."""
    cycles = span.cycles(patient.ictal_tempo * span.course(17, 14, 11), 0.05)
    wave = span.course(25, 45, 45) * sharp_rhythm(cycles, 0.4 * patient.sharpness)
    source = (0.5 * patient.side, 0.15 * patient.focus_front)
    return _focal(span, wave, patient, source, span.course(0.3, 0.38))


def _complex_partial(span: Span, patient: Patient) -> Discharge:
    """Temporal theta that slows and crosses over, with diffuse delta and oral automatisms."""
    cycles = span.cycles(patient.ictal_tempo * span.course(6, 4.5, 3), 0.06)
    wave = span.course(45, 85, 95, 85) * sharp_rhythm(cycles, 0.35 * patient.sharpness)
    source = (1.0 * patient.side, 0.25 + 0.2 * patient.focus_front)
    signal, reach = _focal(span, wave, patient, source, span.course(0.4, 0.6, 0.75))
    crossed, far_reach = _focal(span, wave, patient, (-source[0], source[1]), span.course(0.5))
    crossing = span.course(0, 0.1, 0.5, 0.6)
    signal += crossing * crossed + span.course(0.4, 1, 1) * slowing(span, 12)
    where, part = span.part(0.4 * span.duration_s, 0.3 * span.duration_s)
    signal[:, where] += 0.6 * chewing(part)
    return signal, np.maximum(reach, crossing * far_reach)


def _generalised_non_specific(span: Span, patient: Patient) -> Discharge:
    """Sharp waves over both hemispheres that slow from theta to delta."""
    cycles = span.cycles(patient.ictal_tempo * span.course(6, 4, 2.5), 0.1)
    wave = span.course(55, 85, 90, 75) * sharp_rhythm(cycles, patient.sharpness)
    return _generalised(span, wave, patient)


def _absence(span: Span, patient: Patient) -> Discharge:
    """Large, regular 3 Hz spike-and-wave, at full size from the start."""
    frequency_hz = patient.ictal_tempo * span.course(3.4, 3, 2.7)
    wave = spike_and_wave(span.cycles(frequency_hz, 0.02), frequency_hz, spikes=1)
    return _generalised(span, 190 * wave, patient)


def _myoclonic(span: Span, patient: Patient) -> Discharge:
    """Irregular polyspike-and-wave complexes, each with a jerk."""
    frequency_hz = patient.ictal_tempo * span.course(1.6, 1.3)
    cycles = span.cycles(frequency_hz, 0.25)
    signal, reach = _generalised(span, 150 * spike_and_wave(cycles, frequency_hz, 4), patient)
    return signal + _stiffening(span, 25 * bump(cycles % 1, 0.2, 0.06)), reach


def _tonic(span: Span, patient: Patient) -> Discharge:
    """Generalised fast activity that builds up under sustained muscle activity."""
    cycles = span.cycles(patient.ictal_tempo * span.course(22, 17, 14), 0.06)
    signal, reach = _generalised(span, span.course(20, 45, 55) * sharp_rhythm(cycles, 0.2), patient)
    return signal + _stiffening(span, span.course(8, 18, 15)), reach


def _tonic_clonic(span: Span, patient: Patient) -> Discharge:
    """A 10 Hz rhythm under heavy muscle activity, which breaks up into ever slower jerks."""
    clonic = span.course(0, 0, 0.5, 1, 1, 1, 1)
    rhythm = sharp_rhythm(span.cycles(patient.ictal_tempo * span.course(11, 5), 0.06), 0.4)
    frequency_hz = patient.ictal_tempo * span.course(4, 3.5, 2.4, 1.2)
    cycles = span.cycles(frequency_hz, 0.08)
    jerks = spike_and_wave(cycles, frequency_hz, spikes=2)
    signal, reach = _generalised(span, 70 * (1 - clonic) * rhythm + 170 * clonic * jerks, patient)
    tension = (1 - clonic) + 1.5 * clonic * bump(cycles % 1, 0.25, 0.13)
    return signal + _stiffening(span, span.course(25, 60, 60, 60, 50) * tension), reach


@dataclass(frozen=True)
class SeizureType:
    """The waveform, duration, clustering and aftermath of one type of seizure."""

    discharge: Callable[[Span, Patient], Discharge]
    duration_s: tuple[float, float]
    per_cluster: int = 1
    background_share: float = 0.85
    """What is left of the background during the seizure."""
    post_ictal_s: float = 0


TYPES = {
    "absz": SeizureType(_absence, (5, 12), per_cluster=3, background_share=0.6),
    "cpsz": SeizureType(_complex_partial, (45, 75), post_ictal_s=25),
    "fnsz": SeizureType(_focal_non_specific, (45, 80), post_ictal_s=12),
    "gnsz": SeizureType(_generalised_non_specific, (45, 80), post_ictal_s=15),
    "mysz": SeizureType(_myoclonic, (8, 16), per_cluster=2),
    "spsz": SeizureType(_simple_partial, (25, 45), background_share=1),
    "tcsz": SeizureType(_tonic_clonic, (40, 65), background_share=0.5, post_ictal_s=35),
    "tnsz": SeizureType(_tonic, (10, 18), per_cluster=2, background_share=0.5, post_ictal_s=6),
}


def add_seizure(signal: Signal, span: Span, patient: Patient, seizure: Seizure) -> dict[str, float]:
    """Adds a seizure and its aftermath to `signal`. Returns its onset at each electrode, in s."""
    kind, onset_s, offset_s = TYPES[seizure.type], seizure.onset_s, seizure.offset_s
    where, ictal = span.part(onset_s, offset_s - onset_s)
    discharge, reach = kind.discharge(ictal, patient)
    signal[:, where] *= 1 - (1 - kind.background_share) * ictal.fade(0.15)
    signal[:, where] += patient.ictal_gain * ictal.wander(0.2, 4) * ictal.fade(0.15) * discharge
    if kind.post_ictal_s:
        where, after = span.part(offset_s, kind.post_ictal_s)
        depth = reach[:, -1:] * after.course(1, 0.6, 0) * after.fade(0.3)
        signal[:, where] *= 1 - 0.6 * depth
        signal[:, where] += depth * slowing(after, 1.6 * patient.background_uv)
    involved = reach >= 0.5 * reach[:, 0].max()
    return {
        electrode: onset_s + row.argmax() / span.rate_hz
        for electrode, row in zip(ELECTRODES, involved, strict=True)
        if row.any()
    }
