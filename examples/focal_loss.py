"""Trains with the focal loss (Lin et al. 2017) and AdamW, and reports a metric of one's own.

    python examples/focal_loss.py runs/focal [CORPUS]

From the command line, in this folder, the same is:

    jaxsz train --config cnn --config.loss.name=focal_loss:focal --config.loss.gamma=1.5 \\
        --config.optimizer.name=adamw --config.report.metrics=focal_loss:balanced_accuracy
"""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.metrics import balanced_accuracy_score

import jaxsz


def focal(logits: jax.Array, labels: jax.Array, *, gamma: float = 2.0) -> jax.Array:
    """Each window's cross-entropy, weighted down where the network is already right."""
    cross_entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    wrong = -jnp.expm1(-cross_entropy)
    # Without the floor, a gamma below 1 has an infinite gradient where nothing is wrong.
    return jnp.maximum(wrong, 1e-12) ** gamma * cross_entropy


def balanced_accuracy(labels: np.ndarray, probabilities: np.ndarray) -> float:
    """The mean over classes of the share of their windows that are classified correctly."""
    return balanced_accuracy_score(labels, probabilities.argmax(axis=1))


def main(workdir: str, corpus: str = "", more: Mapping[str, Any] | None = None) -> dict[str, Any]:
    settings = {
        "data.root": corpus,
        "loss.name": focal,
        "loss.gamma": 1.5,
        "optimizer.name": "adamw",
        "report.metrics": [balanced_accuracy],
    }
    results = jaxsz.run_experiment(jaxsz.load_config("cnn", {**settings, **(more or {})}), workdir)
    print("Balanced accuracy: {value:.3f}".format_map(results["metrics"]["balanced_accuracy"]))
    return results


if __name__ == "__main__":
    main(*sys.argv[1:3])
