"""Waking and sleeping, and what each stage adds to the background."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsz.corpora.synthetic.background import slowing
from jaxsz.corpora.synthetic.patient import Patient
from jaxsz.corpora.synthetic.scalp import ELECTRODES, Signal, field, mirrored_field
from jaxsz.corpora.synthetic.waves import Span, bump

# One cycle, with the range of each stage's duration in seconds. It is about three times as fast as
# a real one, so that an hour holds every stage.
_CYCLE = (
    ("wake", (480, 900)),
    ("n1", (90, 180)),
    ("n2", (300, 540)),
    ("n3", (240, 480)),
    ("n2", (90, 180)),
    ("rem", (120, 300)),
)
_TRANSITION_S = 20


def hypnogram(duration_s: float, rng: np.random.Generator) -> Iterator[tuple[str, float, float]]:
    """Each stage in turn with its start and duration in seconds, from any point of the cycle."""
    start_s, first = 0.0, int(rng.integers(len(_CYCLE)))
    for stage, range_s in itertools.cycle(_CYCLE[first:] + _CYCLE[:first]):
        if start_s >= duration_s:
            return
        length_s = min(float(rng.integers(*range_s)), duration_s - start_s)
        yield stage, start_s, length_s
        start_s += length_s


def spindle(span: Span) -> Signal:
    """A waxing and waning rhythm of 11.5 to 14.5 Hz over the central regions."""
    wave = np.sin(2 * np.pi * span.rng.uniform(11.5, 14.5) * span.time_s)
    envelope = span.rng.uniform(25, 60) * np.sin(np.pi * span.course(0, 1)) ** 2
    return mirrored_field((0.25, span.rng.uniform(-0.2, 0.3)), 0.45) * envelope * wave


def k_complex(span: Span) -> Signal:
    """A large negative wave and then a slower positive one, largest in the frontal midline."""
    share = span.course(0, 1)
    wave = 0.6 * bump(share, 0.6, 0.14) - bump(share, 0.28, 0.08)
    return span.rng.uniform(110, 260) * field((0, 0.35), 0.6) * wave


def vertex_wave(span: Span) -> Signal:
    """A sharp negative wave at CZ."""
    return -span.rng.uniform(60, 150) * field((0, 0), 0.35) * bump(span.course(0, 1), 0.5, 0.14)


def hypersynchrony(span: Span) -> Signal:
    """A drowsy child's burst of large, diffuse 3 to 5 Hz waves. It does not evolve."""
    wave = np.sin(2 * np.pi * span.cycles(span.course(span.rng.uniform(3, 5)), 0.05))
    return span.rng.uniform(50, 120) * field((0, 0.25), 0.65) * span.fade(0.8) * wave


def eye_movement(span: Span) -> Signal:
    """A sideways glance, of opposite sign at the two temples."""
    dipole = field((0.85, 0.75), 0.35) - field((-0.85, 0.75), 0.35)
    return span.rng.choice([-1, 1]) * span.rng.uniform(40, 110) * dipole * span.course(0, 1, 0.4, 0)


# Each with its rate per minute and the range of its duration in seconds.
TRANSIENTS = {
    "wake": ((eye_movement, 3.0, (0.4, 1.2)),),
    "n1": ((vertex_wave, 3.0, (0.2, 0.4)), (hypersynchrony, 0.7, (2.0, 7.0))),
    "n2": ((spindle, 4.0, (0.6, 2.0)), (k_complex, 1.5, (0.9, 1.5))),
    "n3": ((spindle, 1.0, (0.6, 1.5)),),
    "rem": ((eye_movement, 12.0, (0.4, 1.0)),),
}


def rhythms(span: Span, patient: Patient, stage: str) -> Signal:
    """A stage's lasting activity: alpha in waking, slow waves in N3, and otherwise theta."""
    if stage == "wake":
        fields = np.hstack([field((side * 0.3, -0.9), 0.45) for side in (-1, 1)])
        eyes_closed = span.wander(0.5, 40).clip(max=2.5) * span.wander(0.3, 4)
        signal = fields @ (patient.alpha_uv * eyes_closed * span.band(2, patient.alpha_hz, 0.6))
    elif stage == "n3":
        signal = slowing(span, 2.2 * patient.background_uv) * span.wander(0.3, 6)
        signal += 3 * patient.background_uv * field((0, 0.5), 0.7) * span.band(1, 0.8, 0.25)
    else:
        signal = 0.35 * patient.background_uv * span.band(len(ELECTRODES), 5, 1.5)
    return signal * span.fade(_TRANSITION_S)
