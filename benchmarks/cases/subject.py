"""A network on both sides of a comparison: as a saved jaxsz model, and as its PyTorch twin."""

from typing import Any

import numpy as np
from runtimes import Step, in_torch
from twins.building import twin_of

from cases.untrained import Untrained, in_jaxsz
from jaxsz.deployment.monitor import noise_uv

TOLERANCES = {"float32": 1e-4, "bfloat16": 0.05}
"""How far a log-probability may be from ours in float32."""

_ONE_MEMBER = {"model.size": "densenet121", "model.sampling": False, "train.batch_size": 8}
_NETWORKS: dict[str, tuple[str, dict[str, Any]]] = {
    "cnn2d_lstm": ("detector:cnn2d_lstm", {}),
    "cnn2d_lstm_bands": ("detector:cnn2d_lstm", {"features.name": "bands"}),
    "resnet_lstm": ("detector:resnet_lstm", {}),
    "hybrid": ("hybrid", {}),
    "densenet121": ("seizurenet", _ONE_MEMBER),
    "seizurenet": ("seizurenet", {}),
}


class Subject(Untrained):
    """One of our networks, and its PyTorch twin with the same weights."""

    def __init__(self, name: str) -> None:
        super().__init__(*_NETWORKS[name])
        self.model = self.load()
        self.twin = twin_of(self.config, self.architecture.spec, self.weights)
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
