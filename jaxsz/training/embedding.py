"""A two-dimensional t-SNE of the encoder's outputs for held-out windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from jaxsz.models.architecture import Weights
from jaxsz.training.fits import Fit, evenly_spaced
from jaxsz.training.step import Program
from jaxsz.training.validation import Validation

_MOST_POINTS = 600


def embed(program: Program, fits: Sequence[Fit], weights: Weights) -> dict[int, dict[str, Any]]:
    """A t-SNE of each run's first fold, by position in `fits`.

    Only one fold is drawn, because the encodings of different folds are not comparable.
    """
    firsts = [n for n, fit in enumerate(fits) if fit.fold.repeat == fit.fold.number == 0]
    if not firsts or not fits[0].config.report.embedding:
        return {}
    held_out = [fit.fold.scored for fit in fits]
    if not all(map(len, held_out)):
        return {}
    rows = [evenly_spaced(own, _MOST_POINTS) for own in held_out]
    encodings, pictures = Validation(fits, program).apply(program.encode, weights, rows), {}
    for number in firsts:
        encoded = encodings[number].reshape(len(rows[number]), -1)
        if min(encoded.shape) < 4 or not np.ptp(encoded) > 0 or (encoded == encoded[0]).all():
            continue
        reduced = PCA(min(50, *encoded.shape), random_state=0).fit_transform(encoded)
        tsne = TSNE(perplexity=min(30, (len(encoded) - 1) / 3), random_state=0)
        pictures[number] = {
            "points": tsne.fit_transform(reduced).astype(float).round(2).tolist(),
            "label": fits[number].index.label[rows[number]].tolist(),
        }
    return pictures
