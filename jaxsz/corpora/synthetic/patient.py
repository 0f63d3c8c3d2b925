"""The traits that all recordings of one patient share."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Patient:
    """The traits in which patients differ, so that a model must generalise between them."""

    background_uv: float
    spectral_slope: float
    """The background's power falls as frequency to the power of minus this."""
    alpha_hz: float
    alpha_uv: float
    beta_uv: float
    mains_hz: float
    mains_uv: float
    heart_hz: float
    restlessness: float
    """A factor on the rate of artefacts."""
    side: int
    """The hemisphere of focal seizures: -1 is left, 1 is right."""
    focus_front: float
    """Where the focus lies within its lobe, from -1 (back) to 1 (front)."""
    ictal_gain: float
    ictal_tempo: float
    """A factor on the frequencies of seizures."""
    ictal_spread: float
    """A factor on the width of the field of seizures."""
    sharpness: float


def draw_patient(rng: np.random.Generator) -> Patient:
    """A patient with traits in the ranges seen in clinical recordings."""
    background_uv = rng.uniform(11, 20)
    return Patient(
        background_uv=background_uv,
        spectral_slope=rng.uniform(1.5, 2.1),
        alpha_hz=rng.uniform(8, 11.5),
        alpha_uv=rng.uniform(6, 20),
        beta_uv=rng.uniform(1, 4),
        mains_hz=float(rng.choice([50, 60], p=[0.25, 0.75])),
        mains_uv=rng.lognormal(0, 0.8),
        heart_hz=rng.uniform(0.9, 1.5),
        restlessness=rng.uniform(0.5, 1.6),
        side=int(rng.choice([-1, 1])),
        focus_front=rng.uniform(-1, 1),
        ictal_gain=rng.uniform(0.7, 1.35) * (background_uv / 15) ** 0.5,
        ictal_tempo=rng.uniform(0.8, 1.2),
        ictal_spread=rng.uniform(0.8, 1.4),
        sharpness=rng.uniform(0.4, 1),
    )
