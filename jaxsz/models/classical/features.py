"""The input of the classical models: one row of FFT features for each window."""

import numpy as np
from jaxtyping import Float

from jaxsz.errors import InputError, unknown
from jaxsz.models.classical.estimator import Features
from jaxsz.models.spec import NetworkSpec

_METHODS = ("fft_magnitudes", "fft_correlations")
"""Functions of `features.fft`, which is imported on use because it imports Flax."""


def feature_count(spec: NetworkSpec) -> int:
    """The length of a row. Raises `InputError` if the spec's features cannot be computed."""
    from jaxsz.features.fft import bin_count

    if set(spec.features) != {"name", "f_max_hz"}:
        raise InputError(
            f"The model {spec.name!r} takes features.name and features.f_max_hz, and no others. "
            f"Start from configs/baseline.py:{spec.name}."
        )
    name, leads = spec.features["name"], len(spec.leads)
    if name not in _METHODS:
        raise unknown("features.name", name, _METHODS)
    bins = bin_count(spec.window_samples, spec.rate_hz, spec.features["f_max_hz"])
    return leads * (bins if name == "fft_magnitudes" else leads + 1 + bins)


def feature_rows(spec: NetworkSpec, windows: Float[np.ndarray, "rows leads samples"]) -> Features:
    """The features of raw windows. Each number of windows compiles once."""
    from jaxsz.features import fft

    method = getattr(fft, spec.features["name"])
    features = method(windows, spec.rate_hz, spec.features["f_max_hz"])
    return np.asarray(features).reshape(len(windows), -1)
