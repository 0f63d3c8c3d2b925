"""The networks and inputs that both sides of a GPU case work on."""

from typing import Any

import numpy as np
from cases.untrained import Untrained

from gpu.sides import rehearsing
from jaxsz.deployment.monitor import noise_uv

_SMALL_MEMBERS = {"model.size": "small", "model.image_size": 32}
_SMALL_TRANSFORMER = {"data.window_s": 2, "data.shift_s": 2, "model.width": 2}
_SMALL_TRANSFORMER |= {"model.blocks": 5, "model.layers": 1}
_NETWORKS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "cnn2d_lstm": ("detector:cnn2d_lstm", {}, {"data.montage": "FP1-F7,F7-T3"}),
    "hybrid": ("hybrid", {}, {}),
    "densenet121": (
        "seizurenet",
        {"model.size": "densenet121", "model.sampling": False},
        _SMALL_MEMBERS,
    ),
    "seizurenet": ("seizurenet", {}, _SMALL_MEMBERS),
    "seizurenet_stacked": ("seizurenet", {"model.members_run": "stacked"}, _SMALL_MEMBERS),
    "mobilenet_lstm": ("detector:mobilenet_lstm", {}, {"data.montage": "FP1-F7,F7-T3"}),
    "resnet50": (
        "baseline:resnet50",
        {},
        {"model.image_size": 32, "model.width": 4, "model.blocks": (1, 1, 1, 1)},
    ),
    "dcrnn": ("dcrnn", {}, {"data.window_s": 2, "model.units": 8}),
    "seizure_transformer": ("seizure_transformer", {}, _SMALL_TRANSFORMER),
    "transformer_without_dropout": (
        "seizure_transformer",
        {"model.dropout": 0},
        _SMALL_TRANSFORMER,
    ),
}
"""Each one's config, its settings, and further settings that make it tiny for a rehearsal."""


def network(name: str, more: dict[str, Any] | None = None) -> Untrained:
    """It has the same random weights in every process."""
    source, settings, tiny = _NETWORKS[name]
    if rehearsing():
        settings = settings | tiny | {"train.batch_size": 2, "train.updates_per_call": 2}
    return Untrained(source, settings | (more or {}))


def windows(subject: Untrained, count: int) -> np.ndarray:
    """Noise whose level differs between windows and between leads. The second is brown."""
    leads, samples = subject.architecture.input_shape
    levels = np.random.default_rng(0).uniform(0.1, 2, (count, leads, 1))
    levels *= np.geomspace(1, 0.05, count)[:, None, None]
    x = (noise_uv(count, leads, samples) * levels).astype(np.float32)
    x[1:2] = x[1:2].cumsum(-1) / 30
    return x / x.std() if subject.architecture.reads_standardised else x


def hour(subject: Untrained) -> np.ndarray:
    """An hour of noise, (leads, samples), whose level swells and falls."""
    spec = subject.architecture.spec
    samples = round((40 if rehearsing() else 3600) * spec.rate_hz)
    level = 1 + 0.8 * np.sin(np.arange(samples, dtype=np.float32) / 999)
    return noise_uv(len(spec.leads), samples) * level
