"""Each row's score and information, averaged over the uncertainty of its predictors.

The averaging smooths the kink of the AL density, at which a plain mode would interpolate the
measurements of a small subject and drive its scale to zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pybequt.arrays import Array, Values


class RowScores(NamedTuple):
    """Scores by part, and information by pair of parts; a missing pair has none."""

    score: Values
    information: dict[tuple[str, str], Array]


def row_scores(y: Array, mean: Values, covariance: dict[tuple[str, str], Array]) -> RowScores:
    residual = y - mean["location"]
    variance = covariance["location", "location"]
    scale_variance = np.minimum(covariance["scale", "scale"], 1.0)
    if "skewness" not in mean:
        precision = np.exp(2 * (scale_variance - mean["scale"]))
        loss = precision * (residual**2 + variance)
        return RowScores(
            {"location": precision * residual, "scale": loss - 1},
            {("location", "location"): precision, ("scale", "scale"): np.full(len(y), 2.0)},
        )

    rate = np.exp(scale_variance / 2 - mean["scale"])
    tau = special.expit(np.clip(mean["skewness"], -12, 12))
    both = tau * (1 - tau)
    # The floor keeps the kink smooth where the location is known almost exactly.
    sd = np.sqrt(variance + (0.05 / rate) ** 2)
    below = special.ndtr(-residual / sd)
    density = np.exp(-0.5 * (residual / sd) ** 2) / np.sqrt(2 * np.pi)
    loss = residual * (tau - below) + sd * density - both * covariance["location", "skewness"]
    # An AL fitted to other data, as in quantile regression, is less curved than it claims.
    curvature = np.clip(np.mean(density / sd / rate / both), 0.02, 3.0)
    score = {
        "location": rate * (tau - below),
        "scale": rate * np.maximum(loss, 0) - 1,
        "skewness": 1 - 2 * tau - both * rate * residual,
    }
    information = {
        ("location", "location"): curvature * both * rate**2,
        ("scale", "scale"): np.ones(len(y)),
        ("skewness", "skewness"): 1 - 2 * both,
        ("location", "skewness"): -np.sqrt(curvature) * both * rate,
        ("scale", "skewness"): 2 * tau - 1,
    }
    return RowScores(score, information)


def exact_scores(y: Array, predictors: Values) -> tuple[Array, Values]:
    """The log density up to a constant, and its derivative by each part's predictor."""
    rate = np.exp(-np.clip(predictors["scale"], -200, 200))
    z = (y - predictors["location"]) * rate
    if "skewness" not in predictors:
        return -(z**2) / 2 - predictors["scale"], {"location": rate * z, "scale": z**2 - 1}
    tau = 1 / (1 + np.exp(-np.clip(predictors["skewness"], -30, 30)))
    both, slope = tau * (1 - tau), tau - (z < 0)
    loss = z * slope
    score = {"location": rate * slope, "scale": loss - 1, "skewness": 1 - 2 * tau - both * z}
    return np.log(both) - predictors["scale"] - loss, score
