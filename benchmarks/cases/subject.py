"""A network on both sides of a comparison: as a saved jaxsz model, and as its PyTorch twin."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from runtimes import Step, in_torch
from twins import densenet, detectors, hybrid

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.monitor import noise_uv
from jaxsz.deployment.profiling import untrained_card, untrained_weights
from jaxsz.inference.card import FoldCard
from jaxsz.inference.model import Model, load_model, save_model
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import registered

TOLERANCES = {"float32": 1e-4, "bfloat16": 0.05}
"""How far a log-probability may be from ours in float32."""

_BANDS = {"features.name": "bands"}
_ONE_MEMBER = {"model.size": "densenet121", "model.sampling": False, "train.batch_size": 8}
_TWINS: dict[str, tuple[str, dict[str, Any], Callable[[], Any]]] = {
    "cnn2d_lstm": ("detector:cnn2d_lstm", {}, detectors.cnn2d_lstm),
    "cnn2d_lstm_bands": ("detector:cnn2d_lstm", _BANDS, detectors.cnn2d_lstm_bands),
    "resnet_lstm": ("detector:resnet_lstm", {}, detectors.resnet_lstm),
    "hybrid": ("hybrid", {}, partial(hybrid.hybrid, leads=19, classes=8)),
    "densenet121": ("seizurenet", _ONE_MEMBER, densenet.densenet121),
    "seizurenet": ("seizurenet", {}, densenet.seizurenet),
}


class Untrained:
    """The network of a config, with random weights."""

    def __init__(self, source: str, settings: dict[str, Any] | None = None) -> None:
        self.config = load_config(source, settings or {}, demo=False)
        classes = registered(self.config.model.name).classes
        self.architecture = Architecture(network_spec(self.config, classes))
        self.weights = untrained_weights(self.architecture)

    def load(self, precision: str = "float32") -> Model:
        """The network as a `Model`, saved and loaded again as a user's would be."""
        fold = FoldCard([0] * self.architecture.spec.classes, [], None)
        card = replace(untrained_card(self.config, self.architecture), folds=(fold,))
        with tempfile.TemporaryDirectory() as folder:
            save_model(Path(folder), card, [self.weights])
            return load_model(folder, precision=precision)


class Subject(Untrained):
    """One of our networks, and its PyTorch twin with the same weights."""

    def __init__(self, name: str) -> None:
        source, settings, build = _TWINS[name]
        super().__init__(source, settings)
        self.model, self.twin = self.load(), build().eval()
        self.twin.load(self.weights)
        windows, ours = noise_uv(4, 1, *self.architecture.input_shape), in_jaxsz(self.model)
        windows[1] = windows[1].cumsum(-1) / 30
        windows[2] *= np.geomspace(0.01, 3, windows.shape[2])[:, None]
        self._windows, self._expected = windows, np.log([ours(window) for window in windows])
        if np.ptp(self._expected, axis=0).max() < 1e-2:
            raise AssertionError("The output hardly depends on the input, so it shows nothing.")
        self.check(in_torch(self.twin))

    def check(self, step: Step, precision: str = "float32") -> float:
        """Checks a new stream against our float32 output, and returns its worst error."""
        found = np.log([step(window) for window in self._windows])
        np.testing.assert_allclose(found, self._expected, atol=TOLERANCES[precision])
        return float(np.abs(found - self._expected).max())


def in_jaxsz(model: Model) -> Step:
    """The call that `Model.stream` makes for each window."""
    predictor = model.predictor
    state, restart = predictor.initial_state(), np.zeros(1, bool)

    def step(window: np.ndarray) -> np.ndarray:
        nonlocal state
        output, state = predictor(window, restart, state)
        return output

    return step
