"""The features of 1,024 windows of 1 s, from NumPy to NumPy."""

from argparse import Namespace
from functools import partial

import numpy as np
from timing import Rows, race
from twins import scipy_features

from jaxsz.deployment.monitor import noise_uv
from jaxsz.features.fft import fft_correlations
from jaxsz.features.saliency import saliency_maps
from jaxsz.features.stft import log_stft

_FEATURES = {
    "stft": (19, log_stft, scipy_features.log_stft),
    "saliency": (
        20,
        partial(saliency_maps, rate_hz=250, f_max_hz=48),
        partial(scipy_features.saliency_maps, bins=48),
    ),
    "fft_correlation": (
        20,
        partial(fft_correlations, rate_hz=250, f_max_hz=48),
        partial(scipy_features.fft_correlations, bins=48),
    ),
}


def measure(name: str, options: Namespace) -> Rows:
    leads, ours, theirs = _FEATURES[name]
    windows = noise_uv(1024, leads, 250)
    np.testing.assert_allclose(ours(windows), theirs(windows), rtol=2e-3, atol=2e-3)
    peers = {"scipy": partial(theirs, windows)}
    return race(lambda: np.asarray(ours(windows)), peers, options.seconds)
