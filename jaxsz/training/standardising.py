"""The mean and standard deviation of a network's features, from each fold's training data."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxsz import console
from jaxsz.inference.forward import features_of
from jaxsz.models.architecture import Weights
from jaxsz.models.standardiser import Standardiser, power_sums
from jaxsz.training.fits import Fit, evenly_spaced
from jaxsz.training.step import Program
from jaxsz.training.validation import Validation

_MEAN, _SCALE = "standardiser/mean", "standardiser/scale"
_MOST_WINDOWS = 10_000
_LEAST_SCALE = 1e-3


def standardised(
    program: Program, fits: Sequence[Fit], weights: Weights, copied: Collection[str]
) -> Weights:
    """A stack's initial weights, with the mean and scale of the network's `Standardiser` set.

    They are measured without augmentation, on at most 10,000 evenly spaced training windows of
    each fold. If they are among the `copied` weights, they stay as they are.
    """
    architecture, placement = program.architecture, program.placement
    if _MEAN in copied or _MEAN not in weights:
        return weights
    if not isinstance(getattr(architecture.bind(weights), "standardiser", None), Standardiser):
        return weights  # A user's own module of that name.

    sums_of = program.for_windows(lambda network, x: power_sums(features_of(network, x)))
    rows = [evenly_spaced(fit.fold.train, _MOST_WINDOWS) for fit in fits]
    with console.progress("Measuring the features", 1) as advance:
        sums = Validation(fits, program).apply(sums_of, weights, rows, advance)
    count, first, second = np.array([own.sum(0, np.float64) for own in sums]).T
    mean = first / count
    scale = np.sqrt(np.maximum(second / count - mean**2, _LEAST_SCALE**2))
    return weights | placement.stack({_MEAN: np.float32(mean), _SCALE: np.float32(scale)})
