"""The sinusoidal code that tells a transformer where each step lies."""

import numpy as np
from jaxtyping import Float


def position_codes(steps: int, width: int) -> Float[np.ndarray, "steps width"]:
    """Sines in the even features and cosines in the odd ones."""
    angle = np.arange(steps)[:, None] / 10000 ** (np.arange(0, width, 2) / width)
    return np.stack([np.sin(angle), np.cos(angle)], -1, dtype=np.float32).reshape(steps, width)
