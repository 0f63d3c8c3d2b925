"""Our side of a comparison: a network with random weights."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.profiling import untrained_card, untrained_weights
from jaxsz.inference.batching import Layout
from jaxsz.inference.card import FoldCard
from jaxsz.inference.model import Model, load_model, save_model
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import registered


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


def in_jaxsz(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """The call that `Model.stream` makes for each window."""
    scorer, restart = model.folds.scorer(Layout(1, 1), alone=True), np.zeros((1, 1), bool)
    return lambda window: scorer(window[None], restart)[0]
