"""AdaBoost (SAMME) on decision stumps."""

from typing import Any

import numpy as np
import scipy

from jaxsz.console import Advance
from jaxsz.errors import TrainingError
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
)


def _fit(data: TrainingSet, options: Options, advance: Advance) -> Arrays:
    from sklearn.ensemble import AdaBoostClassifier
    from sklearn.tree import DecisionTreeClassifier

    class ReportingTree(DecisionTreeClassifier):
        def fit(self, features: Features, labels: np.ndarray, sample_weight: Any = None) -> Any:
            advance(1 / options["rounds"])
            return super().fit(features, labels, sample_weight)

    model = AdaBoostClassifier(
        ReportingTree(max_depth=1),
        n_estimators=options["rounds"],
        learning_rate=options["shrinkage"],
        random_state=data.seed,
    )
    try:
        model.fit(data.whole(), data.labels, data.class_weights[data.labels])
    except ValueError as error:
        raise TrainingError(f"AdaBoost failed: {error} Check that the EEG is not flat.") from None
    trees = [stump.tree_ for stump in model.estimators_]
    # A stump that found no split is one leaf, which then stands for both sides.
    leaves = [[1, 2] if tree.node_count > 1 else [0, 0] for tree in trees]
    choices = [tree.value[sides, 0].argmax(1) for tree, sides in zip(trees, leaves, strict=True)]
    shares = model.estimator_weights_[: len(trees)] / model.estimator_weights_.sum()
    return {
        "feature": np.array([max(0, tree.feature[0]) for tree in trees]),
        "threshold": np.array([tree.threshold[0] for tree in trees]),
        "votes": np.eye(model.n_classes_)[np.array(choices)] * shares[:, None, None],
    }


def _restore(arrays: Arrays, options: Options, width: int, classes: int) -> Classifier:
    feature = indices(arrays, "feature", None, below=width)
    threshold = numbers(arrays, "threshold", len(feature))
    votes = numbers(arrays, "votes", len(feature), 2, classes)

    def classify(features: Features) -> Probabilities:
        side = (features[:, feature] > threshold).astype(int)
        tally = votes[np.arange(len(feature)), side].sum(1)
        # SAMME counts a vote as 1 for its class and -1 / (K - 1) for the rest, over K - 1.
        return scipy.special.softmax(tally * classes / (classes - 1) ** 2, axis=1)

    return classify


ADABOOST = Estimator(
    _fit, _restore, {"rounds": 1, "shrinkage": 1e-6}, steps="rounds", fitting_bytes=4
)
