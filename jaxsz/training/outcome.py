"""What training hands to the results, for neural and classical models alike."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.inference.card import ModelCard


@dataclass(frozen=True)
class FoldOutcome:
    """What one fold ends with. Probabilities are of the classes, and then of any types."""

    weights: dict[str, np.ndarray]
    validation: Float[np.ndarray, "rows classes"]
    test: Float[np.ndarray, "rows classes"]
    stages: list[dict[str, Any]]
    comparisons: dict[str, "FoldOutcome"] = field(default_factory=dict)
    """The probabilities of earlier stages, by the name that they are compared under."""
    embedding: dict[str, Any] | None = None
    failure: str | None = None
    """Why the fold's run could not go on. The other fields then mean nothing."""
    inherited: frozenset[str] = frozenset()
    """The training patients of the saved folds that this fold started from or was taught by."""
    pretraining: dict[str, Any] | None = None
    """The patients and the number of windows that the fold pre-trained on, for the results."""
    saved: ModelCard | None = None
    """The card of the saved model, if one gave the probabilities. Its thresholds are then kept."""
