"""Probability calibration: one temperature, and a bias for each class."""

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

CALIBRATION = "calibration"
"""The name of a fold's saved calibration: the inverse temperature, followed by the biases."""

# A classical model can give probability 0.
_LEAST_LOG = -30.0
# Keeps the fit finite when the validation classes are separable.
_PRIOR_WINDOWS = 1.0
# Above 0, so that calibration never reverses a ranking.
_SCALES = (0.05, 20.0)


@jax.jit
def calibrate(
    output: Float[Array, "windows outputs"], calibration: Float[Array, "1+classes"]
) -> Float[Array, "windows outputs"]:
    """Recomputes the log-probabilities of the classes, and leaves any further outputs alone."""
    scale, bias = calibration[0], calibration[1:]
    logits = scale * output[..., : len(bias)].clip(_LEAST_LOG) + bias
    return output.at[..., : len(bias)].set(jax.nn.log_softmax(logits))


def calibrated(
    probabilities: Float[np.ndarray, "windows outputs"], calibration: Float[np.ndarray, "1+classes"]
) -> Float[np.ndarray, "windows outputs"]:
    """`calibrate` for probabilities on the host, where any number of rows needs no compile."""
    scale, bias, result = calibration[0], calibration[1:], probabilities.copy()
    logits = scale * _logarithm(probabilities[:, : len(bias)]) + bias
    result[:, : len(bias)] = scipy.special.softmax(logits, axis=1)
    return result


def fit_calibration(
    probabilities: Float[np.ndarray, "windows classes"], labels: Int[np.ndarray, "windows"]
) -> Float[np.ndarray, "1+classes"]:
    """The calibration with the least cross-entropy on these windows, which must be held out.

    A class that has no window here keeps a bias of 0.
    """
    present = np.unique(labels)
    x, truth = _logarithm(probabilities[:, present]), labels[:, None] == present
    unchanged = np.r_[1.0, np.zeros(x.shape[1])]

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = scipy.special.log_softmax(values[0] * x + values[1:], axis=1)
        error, away = np.exp(fitted) - truth, values - unchanged
        loss = -(fitted * truth).sum() + _PRIOR_WINDOWS * away @ away / 2
        gradient = np.r_[(error * x).sum(), error.sum(0)] + _PRIOR_WINDOWS * away
        return loss / len(x), gradient / len(x)

    bounds = [_SCALES, *[(None, None)] * x.shape[1]]
    fit = scipy.optimize.minimize(objective, unchanged, jac=True, bounds=bounds)
    calibration = np.zeros(1 + probabilities.shape[1], np.float32)
    calibration[np.r_[0, 1 + present]] = fit.x
    return calibration


def fit_with_prior(
    probabilities: Float[np.ndarray, "windows classes"],
    labels: Int[np.ndarray, "windows"],
    shift: Float[np.ndarray, "classes"],
) -> Float[np.ndarray, "1+classes"]:
    """`fit_calibration` for a network whose logits need `shift` to give the classes' true shares.

    The fit starts from the shifted logits, and a class that has no window here keeps its shift.
    With fewer than two classes here, the result is the shift alone.
    """
    if len(np.unique(labels)) < 2:
        return shifting(shift)
    fitted = fit_calibration(calibrated(probabilities.astype(float), shifting(shift)), labels)
    return np.r_[fitted[0], fitted[1:] + fitted[0] * shift].astype(np.float32)


def shifting(shift: Float[np.ndarray, "classes"]) -> Float[np.ndarray, "1+classes"]:
    """The calibration that only adds `shift` to the logits."""
    return np.r_[1.0, shift].astype(np.float32)


def _logarithm(probabilities: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.log(np.maximum(probabilities.astype(float), np.exp(_LEAST_LOG)))
