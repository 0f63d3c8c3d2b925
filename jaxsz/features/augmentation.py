"""Random changes to training windows that alter how a patient looks, not whether they seize."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.features.patterns import with_patterns
from jaxsz.features.seconds import MAINS_HZ
from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.waves import superposed, uniform_draws, white_noise

_PIVOT_HZ = 10.0
_LOWEST_HZ = 1.0
_ALPHA_HZ, _ALPHA_SPREAD_HZ, _ALPHA_SHARE = 10.25, 2.25, 1 / 3

_Windows = Float[Array, "batch *members leads samples"]
_Draw = Float[Array, "batch *ones 1 1"]
"""A uniform random number from -1 to 1 for each window."""


class Augmentation(NamedTuple):
    """The config's `augment` section. A step that is 0 is left out of the program."""

    gain_db: float = 0
    tilt_db: float = 0
    mirror: float = 0
    lead_shuffle: float = 0
    lead_dropout: float = 0
    time_shift_s: float = 0
    noise_uv: float = 0
    hum_uv: float = 0
    alpha_uv: float = 0
    patterns: float = 0
    gain: float = 0


def augment(
    windows: _Windows,
    key: Array,
    settings: Augmentation,
    rate_hz: float,
    mirrored: Float[np.ndarray, "leads leads"] | None,
    ictal: Bool[Array, "batch"] | None = None,
) -> _Windows:
    """Augments each window independently. `mirrored` maps leads to their mirror images.

    A lead that is all zeros is absent, and stays so. `ictal` marks the windows of seizures, whose
    `patterns` differ. Without it, all count as background.
    """
    if settings.patterns:
        ictal = jnp.zeros(len(windows), bool) if ictal is None else ictal
        # The members of an ensemble count as windows of their own.
        rows = windows.reshape(-1, *windows.shape[-2:])
        ictal, own_key = ictal.repeat(len(rows) // len(ictal)), jax.random.fold_in(key, 16)
        rows = with_patterns(rows, ictal, own_key, settings.patterns, rate_hz)
        windows = rows.reshape(windows.shape)
    *_, leads, samples = windows.shape
    shape = (len(windows),) + (1,) * (windows.ndim - 3)

    # Each step has its own part of one draw, so turning a step on does not change the others.
    draws = uniform_draws(key, (16, *shape, max(4, leads), 1), axis=1, low=-1)

    def draw(purpose: int, rows: int = 1) -> Array:
        return draws[purpose, ..., :rows, :]

    if settings.mirror and mirrored is not None:
        image = jnp.matmul(mirrored, windows, precision=EXACT)
        windows = jnp.where(jnp.abs(draw(0)) < settings.mirror, image, windows)
    if settings.lead_shuffle:
        order = jnp.where(jnp.abs(draw(1)) <= settings.lead_shuffle, draw(2, leads), 0)
        windows = jnp.take_along_axis(windows, jnp.argsort(order, axis=-2, stable=True), axis=-2)
    if settings.time_shift_s:
        windows = _shifted(windows, draw(3) * settings.time_shift_s * rate_hz)
    if settings.tilt_db:
        windows = _tilted(windows, draw(4) * settings.tilt_db, rate_hz)
    if settings.gain_db:
        windows = windows * _amplitude(draw(5) * settings.gain_db)
    if settings.gain:
        windows = windows * (1 + draw(6) * settings.gain)

    present, added = jnp.any(windows != 0, axis=-1, keepdims=True), []
    if settings.noise_uv:
        noise = white_noise(jax.random.fold_in(key, 6), windows.shape)
        added.append((present * draw(7) * settings.noise_uv, noise))
    if settings.hum_uv:
        hum = _hum(samples, rate_hz, draw(8), draw(9))
        added.append((present * draw(10, leads) * settings.hum_uv, hum))
    if settings.alpha_uv:
        size = (jnp.abs(draw(12)) < _ALPHA_SHARE) * jnp.sqrt(jnp.abs(draw(13)))
        wave = _alpha(samples, rate_hz, *jnp.split(draw(15, 4), 4, axis=-2))
        added.append((present * (size * draw(14, leads) ** 2) * settings.alpha_uv, wave))
    dropped = jnp.abs(draw(11, leads)) < settings.lead_dropout if settings.lead_dropout else None
    return superposed(windows, added, dropped)


def _shifted(windows: _Windows, by: Float[Array, "batch *ones 1 1"]) -> _Windows:
    """Shifts each window by whole samples, and fills the vacated end by reflection."""
    samples = windows.shape[-1]
    place = (jnp.arange(samples) + jnp.round(by).astype(int)) % (2 * samples)
    return jnp.take_along_axis(windows, jnp.minimum(place, 2 * samples - 1 - place), axis=-1)


def _tilted(windows: _Windows, db: Float[Array, "batch *ones 1 1"], rate_hz: float) -> _Windows:
    """Tilts the spectrum by `db` per decade of frequency, and keeps the gain at 10 Hz."""
    samples = windows.shape[-1]
    hz = np.maximum(np.fft.rfftfreq(samples, 1 / rate_hz), _LOWEST_HZ)
    response = _amplitude(db * np.log10(hz / _PIVOT_HZ, dtype=np.float32))
    return jnp.fft.irfft(jnp.fft.rfft(windows) * response, samples)


def _hum(samples: int, rate_hz: float, which: _Draw, phase: _Draw) -> Float[Array, "batch ..."]:
    """A sine at either mains frequency, or silence where resampling would have removed it."""
    hz = jnp.where(which < 0, *MAINS_HZ)
    return (hz < rate_hz / 2) * jnp.sin(jnp.pi * (2 * hz * jnp.arange(samples) / rate_hz + phase))


def _alpha(
    samples: int, rate_hz: float, pitch: _Draw, phase: _Draw, pace: _Draw, swell: _Draw
) -> Float[Array, "batch ..."]:
    """The rhythm of a healthy person with closed eyes, which waxes and wanes by half."""
    turns = 2 * jnp.pi * jnp.arange(samples) / rate_hz
    envelope = 1 + jnp.sin((0.35 + 0.25 * pace) * turns + jnp.pi * swell) / 2
    return envelope * jnp.sin((_ALPHA_HZ + _ALPHA_SPREAD_HZ * pitch) * turns + jnp.pi * phase)


def _amplitude(decibels: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 10 ** (decibels / 20)
