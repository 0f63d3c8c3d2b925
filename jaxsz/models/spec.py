"""The description of a network, which can be read without importing Flax."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class NetworkSpec:
    """Everything needed to build a network. It is stored with the weights.

    Attributes:
        name: The config's `model.name`.
        leads: The names of the input's leads, in order, such as `FP1-F7`.
        rate_hz: The input's sampling rate.
        window_samples: The length of a window.
        classes: How many logits to give. A detector has two: background, then seizure.
    """

    name: str
    leads: tuple[str, ...]
    rate_hz: float
    window_samples: int
    classes: int
    features: Mapping[str, Any] = field(default_factory=dict)
    """The config's `features` section."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The config's `model` section, without `name`."""
    types: int = 0
    """How many seizure types a detector also tells apart."""

    @property
    def lead_count(self) -> int:
        """The length of the input's axis of leads."""
        return len(self.leads)

    @property
    def window_s(self) -> float:
        """The length of a window in seconds."""
        return self.window_samples / self.rate_hz
