"""Running the folds of a saved classical model on raw windows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError
from jaxsz.inference.batching import Layout
from jaxsz.inference.scorer import Scorer
from jaxsz.models.calibration import CALIBRATION, calibrated
from jaxsz.models.classical import CLASSICAL, check_classical
from jaxsz.models.classical.estimator import Arrays, Classifier, Features, Probabilities, indices
from jaxsz.models.classical.features import feature_count, feature_rows
from jaxsz.models.spec import NetworkSpec

FORMAT = 2
"""The format of a fold's arrays, which are `format`, its training `classes` and the estimator's
own. From format 2, the folds of `knn` share one `points` array, and each lists its own `rows`."""

BATCH_SIZE = 32
"""The windows whose features are computed at once. Another size would round them differently."""


class ClassicalFolds:
    """The mean probabilities of a classical model's folds. It keeps no state between windows."""

    is_recurrent = False

    def __init__(self, spec: NetworkSpec, folds: Sequence[Arrays]) -> None:
        check_classical(spec)
        self.spec = spec
        self.weights = list(folds)
        self._classifiers = [_restore(spec, arrays) for arrays in folds]

    def devices_and_share(self, batch_size: int | None) -> tuple[int, int]:
        """One device computes the features, in the batches that the model was fitted with."""
        return 1, BATCH_SIZE

    def scorer(self, layout: Layout, alone: bool = False) -> Scorer:
        """A scorer whose one turn is all the folds."""

        def program(_: None, windows: np.ndarray, *__: object) -> tuple[np.ndarray, None]:
            return self.classify(self.features(windows[0]))[None], None

        return Scorer(program, [None], layout)

    def features(self, windows: Float[np.ndarray, "batch leads samples"]) -> Features:
        """The windows' features, which are the same for all the folds."""
        return feature_rows(self.spec, windows)

    def classify(self, features: Features) -> Probabilities:
        """The mean over the folds. A fold gives probability 0 to classes that it never saw."""
        total = np.zeros((len(features), self.spec.classes))
        for arrays, (classes, classifier) in zip(self.weights, self._classifiers, strict=True):
            own = np.zeros_like(total)
            own[:, classes] = classifier(features)
            total += calibrated(own, arrays[CALIBRATION]) if CALIBRATION in arrays else own
        return (total / len(self.weights)).astype(np.float32)


def _restore(spec: NetworkSpec, arrays: Arrays) -> tuple[np.ndarray, Classifier]:
    try:
        if (version := indices(arrays, "format", below=2**31)) > FORMAT:
            raise InputError(
                f"The saved {spec.name!r} model has format {version}, and this jaxsz reads up to "
                f"{FORMAT}. Upgrade jaxsz to open it."
            )
        classes = indices(arrays, "classes", None, below=spec.classes)
        if len(set(classes)) < len(classes):
            raise ValueError("'classes' has one twice")
        if len(classes) == 1:
            return classes, lambda features: np.ones((len(features), 1))
        restore = CLASSICAL[spec.name].restore
        return classes, restore(arrays, spec.options, feature_count(spec), len(classes))
    except InputError:
        raise
    except ValueError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"The saved weights do not fit model {spec.name!r} ({cause}). "
            "Restore the model folder from a copy."
        ) from None
