"""Pre-training: learning from the signal alone, by the errors of a `Pretext` network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from jaxsz.data.cache import Signals
from jaxsz.data.grids import Grid
from jaxsz.data.windows import ClassOf, WindowIndex, detection_windows
from jaxsz.models.network import Carry, Network, NetworkSpec
from jaxsz.models.pretext import Pretext
from jaxsz.tasks.base import Task
from jaxsz.tasks.losses import Targets


class Pretraining(Task):
    """Its network's output is each window's loss, in training and in validation."""

    name, score_name, is_labelled = "pretrain", None, False

    def index(
        self,
        signals: Signals,
        grid: Grid,
        class_of: ClassOf = str,
        classes: Sequence[str] | None = None,
    ) -> WindowIndex:
        """Every usable window, all in one class. Annotated seizures are ignored."""
        blank = tuple(replace(recording, seizures=()) for recording in signals.recordings)
        index = detection_windows(replace(signals, recordings=blank), grid)
        return replace(index, task=self.name, classes=("unlabelled",))

    def outputs(
        self,
        network: Network,
        features: Float[Array, "batch ..."],
        carry: Carry,
        encoder_rngs: nnx.Rngs | None,
        rngs: nnx.Rngs | None,
    ) -> tuple[Float[Array, "batch 1"], Carry]:
        return cast(Pretext, network).errors(features, rngs)[:, None], carry

    def losses(
        self, outputs: Float[Array, "batch 1"], targets: Targets, spec: NetworkSpec
    ) -> Float[Array, "batch"]:
        return outputs[:, 0]

    def validation_loss(
        self,
        labels: Int[np.ndarray, "rows"],
        output: Float[np.ndarray, "rows 1"],
        shares: Float[np.ndarray, "classes"] | None,
    ) -> float:
        return float(output.mean())
