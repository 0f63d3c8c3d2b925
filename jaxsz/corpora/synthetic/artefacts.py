"""Everything in a recording that does not come from the brain."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsz.corpora.synthetic.patient import Patient
from jaxsz.corpora.synthetic.scalp import ELECTRODES, POSITIONS, Signal, field, mirrored_field
from jaxsz.corpora.synthetic.waves import Span, Wave, bump

_AMPLIFIER_NOISE_UV = 0.8


def blink(span: Span) -> Signal:
    """A positive deflection that is largest above the eyes."""
    shape = np.sin(np.pi * span.course(0, 0.65, 1)) ** 2
    return span.rng.uniform(60, 180) * mirrored_field((0.3, 1.15), 0.38) * shape


def muscle(span: Span) -> Signal:
    """A burst of fast noise from a frontal or temporal muscle."""
    source = POSITIONS[span.rng.choice(["FP1", "FP2", "F7", "F8", "T3", "T4"])]
    size_uv = span.rng.uniform(8, 35) * span.fade(0.2) * span.wander(0.3, 0.5)
    return size_uv * field(source, 0.45) * span.muscle(len(ELECTRODES))


def chewing(span: Span) -> Signal:
    """Rhythmic bursts from both temporal muscles, on the slow wave of the moving tongue."""
    cycles = span.cycles(span.course(span.rng.uniform(1.1, 1.7)), 0.1)
    bursts = bump(cycles % 1, 0.5, 0.12) * span.muscle(len(ELECTRODES))
    wave = span.rng.uniform(20, 45) * (bursts + 0.6 * np.sin(2 * np.pi * cycles))
    return mirrored_field((1.0, 0.15), 0.4) * span.fade(0.3) * wave


def electrode_pop(span: Span) -> Signal:
    """A step at one electrode, which the amplifier lets decay."""
    signal = np.zeros((len(ELECTRODES), span.samples), np.float32)
    step_uv = span.rng.choice([-1, 1]) * span.rng.uniform(80, 300)
    signal[span.rng.integers(len(ELECTRODES))] = step_uv * np.exp(span.course(0, -6))
    return signal


def movement(span: Span) -> Signal:
    """Large, slow swings of the leads on one part of the head."""
    reach = field((span.rng.uniform(-1, 1), span.rng.uniform(-1, 1)), 0.7)
    return span.rng.uniform(20, 60) * reach * span.fade(0.5) * span.band(len(ELECTRODES), 1, 1.2)


def rubbing(span: Span) -> Signal:
    """A steady 2 to 6 Hz swing of a few leads, as from scratching. It does not evolve."""
    reach = field(POSITIONS[span.rng.choice(ELECTRODES)], 0.3)
    wave = np.sin(2 * np.pi * span.cycles(span.course(span.rng.uniform(2, 6)), 0.1))
    return span.rng.uniform(40, 120) * reach * span.fade(0.3) * span.wander(0.3, 1) * wave


# Each with its rate per minute and the range of its duration in seconds.
_TRANSIENTS = (
    (blink, 9.0, (0.25, 0.45)),
    (muscle, 2.0, (0.7, 5.0)),
    (chewing, 0.3, (4.0, 10.0)),
    (electrode_pop, 0.8, (0.5, 1.5)),
    (movement, 0.6, (1.5, 4.0)),
)
WAKING = (*_TRANSIENTS, (rubbing, 0.15, (3.0, 12.0)))
"""The artefacts of a patient who is awake in a long recording."""


def heartbeat(span: Span, patient: Patient) -> Wave:
    """An electrocardiogram whose R wave has height 1."""
    beat = span.cycles(span.course(patient.heart_hz), 0.04) % 1
    wave = bump(beat, 0.2, 0.012) - 0.25 * bump(beat, 0.23, 0.012) + 0.2 * bump(beat, 0.5, 0.05)
    return wave.astype(np.float32)


def artefacts(span: Span, patient: Patient, heart: Wave) -> Signal:
    """Amplifier noise, drift, mains hum and pulse throughout, and transients at random times."""
    rng, electrodes = span.rng, len(ELECTRODES)
    signal = _AMPLIFIER_NOISE_UV * rng.standard_normal((electrodes, span.samples), np.float32)
    hum = np.sin(2 * np.pi * patient.mains_hz * span.time_s)
    steady = np.vstack([hum, heart, span.band(4, 0.1, 0.1)], dtype=np.float32)
    gains_uv = [
        patient.mains_uv * rng.lognormal(0, 0.6, (electrodes, 1)),
        8 * (field(POSITIONS["A1"], 0.6) - field(POSITIONS["A2"], 0.6)),
        rng.normal(0, 4, (electrodes, 4)),
    ]
    signal += np.hstack(gains_uv, dtype=np.float32) @ steady
    add_transients(signal, span, _TRANSIENTS, patient.restlessness)
    return signal


def add_transients(
    signal: Signal,
    span: Span,
    transients: Sequence[tuple[Callable[[Span], Signal], float, tuple[float, float]]],
    factor: float = 1,
) -> None:
    """Adds each transient to `signal` at random times, at `factor` times its rate per minute."""
    rng = span.rng
    for transient, per_minute, durations_s in transients:
        for _ in range(rng.poisson(factor * per_minute * span.duration_s / 60)):
            where, part = span.part(rng.uniform(0, span.duration_s), rng.uniform(*durations_s))
            signal[:, where] += transient(part)
