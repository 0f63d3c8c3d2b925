"""Synthetic rhythms and artefacts that training adds to windows, according to their class.

Alpha, blinks and chewing repeat as seizures do, and a small corpus shows too few of them, and too
few kinds of seizure, for a detector to learn the difference. No window changes its class. Each
pattern is sized by the window's own amplitude, so none depends on the gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.kernels.exact import EXACT
from jaxsz.kernels.waves import superposed, uniform_draws, white_noise

_Windows = Float[Array, "batch leads samples"]
_Wave = Float[Array, "batch samples"]
_Draws = Float[Array, "8 batch 1"]
"""Uniform from 0 to 1."""


class _Stock(NamedTuple):
    """The time axis and three kinds of noise that all patterns are built from."""

    time_s: Float[np.ndarray, "samples"]
    wander: _Wave
    """Noise below about 0.7 Hz. Like the next two, it has a variance of 1."""
    slow: _Wave
    fast: _Wave


def _alpha(stock: _Stock, u: _Draws) -> _Wave:
    """Alpha, arch-shaped mu or spindles: 7.5 to 14 Hz, waxing and waning."""
    phase = 2 * jnp.pi * ((7.5 + 6.5 * u[0]) * stock.time_s + 0.25 * u[1] * stock.wander)
    swell = 1 + u[2] * jnp.sin(2 * jnp.pi * ((0.1 + 0.5 * u[3]) * stock.time_s + u[4]))
    return swell * (jnp.sin(phase) + 0.35 * u[5] ** 2 * jnp.cos(2 * phase))


def _beta(stock: _Stock, u: _Draws) -> _Wave:
    """The fast rhythm of alertness and of sedatives: 14 to 26 Hz."""
    phase = 2 * jnp.pi * ((14 + 12 * u[0]) * stock.time_s + u[1] * stock.wander)
    return (1 + u[2] * jnp.tanh(stock.wander)) * jnp.sin(phase)


def _blinks(stock: _Stock, u: _Draws) -> _Wave:
    """From a single blink to a flutter of 2.5 a second. The lid closes faster than it opens."""
    since = _since_beat(stock, 0.25 + 2.25 * u[0] ** 1.5, u[1], 0.3 * u[2]) / (0.025 + 0.035 * u[3])
    return since**2 * jnp.exp(-since) * 1.85 * (1 + 0.2 * stock.wander)


def _chewing(stock: _Stock, u: _Draws) -> _Wave:
    """Bursts of muscle 0.7 to 2 times a second, on the slow wave of the jaw and tongue."""
    cycles = (0.7 + 1.3 * u[0]) * stock.time_s + u[1] + 0.15 * u[2] * stock.wander
    burst = jnp.sin(jnp.pi * cycles) ** 2
    return stock.fast * burst ** (2 + 6 * u[3]) + u[4] * jnp.sin(2 * jnp.pi * (cycles + u[5]))


def _muscle(stock: _Stock, u: _Draws) -> _Wave:
    return stock.fast * jnp.exp(u[0] * (stock.wander - 1))


def _heart(stock: _Stock, u: _Draws) -> _Wave:
    """The QRS complexes of 50 to 140 beats a minute."""
    since = _since_beat(stock, 0.85 + 1.5 * u[0], u[1], 0.02) / (0.01 + 0.008 * u[2]) - 3
    return (1 - u[3] * since) * jnp.exp(-(since**2) / 2)


def _slow_waves(stock: _Stock, u: _Draws) -> _Wave:
    """The irregular delta of deep sleep and of children."""
    return stock.slow


def _pops(stock: _Stock, u: _Draws) -> _Wave:
    """Steps of an electrode's potential, which decay through the amplifier's high-pass filter."""
    return jnp.exp(-_since_beat(stock, 0.2 + u[0], u[1], 0.3) / (0.03 + 0.3 * u[2]))


def _spike_waves(stock: _Stock, u: _Draws) -> _Wave:
    """A spike and its slow wave, 2.25 to 4.5 times a second."""
    hz = 2.25 + 2.25 * u[0]
    cycle = _evolving(stock, hz, u) % 1
    spike = jnp.exp(-(((cycle - 0.2) / hz / (0.012 + 0.02 * u[4])) ** 2))
    return 2.5 * u[5] * spike - jnp.sin(2 * jnp.pi * cycle)


def _discharge(stock: _Stock, u: _Draws) -> _Wave:
    """The sharply contoured rhythm of a focal seizure: 2.5 to 7.5 Hz."""
    phase = 2 * jnp.pi * _evolving(stock, 2.5 + 5 * u[0], u)
    second, third = ((0.6 * u[4]) ** k * jnp.sin((k + 1) * phase + 6 * k * u[5]) for k in (1, 2))
    return jnp.sin(phase) + second + third


def _evolving(stock: _Stock, hz: Array, u: _Draws) -> _Wave:
    """The cycles so far of a rhythm whose frequency drifts by up to 3 % a second."""
    drift = 1 + 0.015 * (2 * u[1] - 1) * stock.time_s
    return hz * stock.time_s * drift + u[2] + 0.15 * u[3] * stock.wander


def _since_beat(stock: _Stock, hz: Array, phase: Array, jitter: Array | float) -> _Wave:
    return (hz * stock.time_s + phase + jitter * stock.wander) % 1 / hz


class _Source(NamedTuple):
    wave: Callable[[_Stock, _Draws], _Wave]
    largest: float
    """The pattern's largest size in one lead, in multiples of the window's amplitude."""
    focus: float
    """Each lead scales the pattern by a uniform draw to this power. Higher reaches fewer leads."""
    in_background: float
    in_seizure: float
    """How often a window of that class gets it, in multiples of the chance asked for."""


_SOURCES = (
    _Source(_alpha, 4, 1.5, 2, 0.25),
    _Source(_beta, 1.5, 1.5, 1, 0.25),
    _Source(_blinks, 16, 3, 1, 0.1),
    _Source(_chewing, 6, 2, 1, 0.1),
    _Source(_heart, 4, 1, 1, 0.1),
    _Source(_muscle, 3, 4, 1, 0.5),
    _Source(_slow_waves, 3, 1, 1, 0.25),
    _Source(_pops, 16, 16, 1, 0.5),
    _Source(_spike_waves, 5, 1, 0, 0.25),
    _Source(_discharge, 4, 3, 0, 0.25),
)


def with_patterns(
    windows: _Windows, ictal: Bool[Array, "batch"], key: Array, chance: float, rate_hz: float
) -> _Windows:
    """Adds each pattern to a window with a probability of `chance` times its factor in `_SOURCES`.

    The factor depends on whether the window is ictal. A flat lead is left as it is.
    """
    count, leads, samples = windows.shape
    shape = (len(_SOURCES), 10 + leads, count, 1)
    draws = uniform_draws(key, shape, axis=2)
    stock = _stock(jax.random.fold_in(key, 1), count, samples, rate_hz)
    waves = jnp.stack([each.wave(stock, u[:8]) for each, u in zip(_SOURCES, draws, strict=True)])
    table = np.array([each[1:] for each in _SOURCES], np.float32)
    largest, focus, in_background, in_seizure = table.T[..., None, None]
    chances = chance * jnp.where(ictal[:, None], in_seizure, in_background)
    size = (draws[:, 8] < chances) * (0.2 + 0.8 * draws[:, 9]) * largest
    field = size[:, None] * draws[:, 10:] ** focus[:, None]
    added = jnp.einsum("slb,sbt->blt", field[..., 0], waves, precision=EXACT)
    spread = windows.std(-1, keepdims=True)
    present = spread > 0
    total = jnp.log(jnp.where(present, spread, 1)).sum(1, keepdims=True)
    amplitude = jnp.exp(total / jnp.maximum(1, present.sum(1, keepdims=True)))
    return superposed(windows, [(present * amplitude, added)])


def _stock(key: Array, count: int, samples: int, rate_hz: float) -> _Stock:
    hz = np.fft.rfftfreq(samples, 1 / rate_hz)
    shapes = np.stack([np.exp(-((hz / 0.7) ** 2)), hz / (1 + hz**2.5), hz**3 / (20**3 + hz**3)])
    shapes /= np.sqrt(np.mean(shapes**2, axis=1, keepdims=True))
    white = white_noise(key, (count, 3, samples))
    noises = jnp.fft.irfft(jnp.fft.rfft(white) * shapes.astype(np.float32), samples)
    return _Stock(np.arange(samples, dtype=np.float32) / rate_hz, *jnp.unstack(noises, axis=1))
