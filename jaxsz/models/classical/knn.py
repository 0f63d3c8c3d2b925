"""k nearest neighbours by Euclidean distance. The model is its training data."""

import numpy as np

from jaxsz.console import Advance
from jaxsz.models.classical.estimator import (
    Arrays,
    Classifier,
    Estimator,
    Features,
    Options,
    Probabilities,
    TrainingSet,
    indices,
    numbers,
    shaped,
)


def _fit(data: TrainingSet, options: Options, advance: Advance) -> Arrays:
    advance(1)
    # All folds share the matrix, which stays on disk.
    points = {"points": data.matrix, "rows": data.rows}
    return {**points, "labels": data.labels, "votes": data.class_weights}


def _restore(arrays: Arrays, options: Options, width: int, classes: int) -> Classifier:
    from sklearn.neighbors import NearestNeighbors

    if "rows" in arrays:  # In format 1, `points` were the fold's own.
        shared = shaped(arrays, "points", None, width)
        arrays = {**arrays, "points": shared[indices(arrays, "rows", None, below=len(shared))]}
    points = numbers(arrays, "points", None, width)
    labels = indices(arrays, "labels", len(points), below=classes)
    votes = numbers(arrays, "votes", classes)
    if len(points) < options["neighbours"] or votes.min() <= 0:
        raise ValueError("it has too few points, or votes that do not count")
    search = NearestNeighbors(n_neighbors=options["neighbours"], algorithm="brute").fit(points)

    def classify(features: Features) -> Probabilities:
        nearest = search.kneighbors(features, return_distance=False)
        tally = np.eye(classes)[labels[nearest]].sum(1) * votes
        return tally / tally.sum(1, keepdims=True)

    return classify


KNN = Estimator(
    _fit,
    _restore,
    {"neighbours": 1},
    steps=None,
    fitting_bytes=4,
    stored_bytes=4,
    counts_windows="neighbours",
)
