"""A linear one-vs-rest classifier with hinge loss, fitted by stochastic gradient descent."""

import numpy as np
import scipy

from jaxsz.console import Advance
from jaxsz.models.classical.estimator import (
    Arrays,
    Classifier,
    Estimator,
    Features,
    Options,
    Probabilities,
    TrainingSet,
    numbers,
)


def _fit(data: TrainingSet, options: Options, advance: Advance) -> Arrays:
    from sklearn.linear_model import SGDClassifier
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler()
    for features, _ in data.blocks():
        scaler.partial_fit(features.astype(float))
    rng, classes = np.random.default_rng(data.seed), np.arange(len(data.class_weights))
    # Given a plain seed, every call would shuffle its block in the same way.
    shuffler = np.random.RandomState(data.seed)
    model = SGDClassifier(loss="hinge", alpha=options["l2"], random_state=shuffler)
    for _ in range(options["epochs"]):
        for features, labels in data.blocks(rng):
            standard = scaler.transform(features.astype(float), copy=False)
            model.partial_fit(standard, labels, classes, data.class_weights[labels])
            advance(len(labels) / len(data.rows) / options["epochs"])
    slopes = model.coef_ / scaler.scale_
    offsets = model.intercept_ - slopes @ scaler.mean_
    if len(classes) == 2:
        slopes, offsets = np.concatenate([-slopes, slopes]), np.concatenate([-offsets, offsets])
    return {"slopes": slopes, "offsets": offsets}


def _restore(arrays: Arrays, options: Options, width: int, classes: int) -> Classifier:
    slopes = numbers(arrays, "slopes", classes, width)
    offsets = numbers(arrays, "offsets", classes)

    def classify(features: Features) -> Probabilities:
        # Margins reach the hundreds. Their own softmax would round to 0 and 1, and lose the order.
        return scipy.special.softmax(np.arcsinh(features @ slopes.T + offsets) / 2, axis=1)

    return classify


SGD = Estimator(_fit, _restore, {"epochs": 1, "l2": 1e-12}, steps="epochs")
