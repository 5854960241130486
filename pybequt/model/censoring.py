"""What a censored row contributes. Its `side` is −1 if y is an upper limit, and 1 if a lower."""

import numpy as np

from pybequt.model.families.distribution import Distribution
from pybequt.model.families.family import Family, Pairs, RowScores, normal_rule
from pybequt.support.arrays import Array, Values

_STEP = 1e-5
_LEAST_INFORMATION = 0.1


def log_chance(distribution: Distribution, y: Array, side: Array) -> Array:
    """Of lying beyond the limit."""
    return np.where(side < 0, distribution.logcdf(y), distribution.logsf(y))


def log_likelihood(distribution: Distribution, y: Array, side: Array | None) -> Array:
    if side is None or not side.any():
        return distribution.logpdf(y)
    return np.where(side == 0, distribution.logpdf(y), log_chance(distribution, y, side))


def scores(family: Family, y: Array, side: Array | None, predictors: Values) -> Values:
    """The derivatives of the log-likelihood by each part's predictor.

    A censored row's is smooth, so central differences give them for any family.
    """
    found = family.scores(y, predictors)[1]
    if side is None:
        return found
    rows, every = side != 0, np.broadcast_arrays(*predictors.values())
    at = {part: own[..., rows] for part, own in zip(predictors, every, strict=True)}
    # Measured from the limit, a location's small steps are not lost to rounding.
    at["location"] = at["location"] - y[rows]
    for part, own in at.items():
        step = _STEP * (family.parameters(at)["sigma"] if part == "location" else 1)
        down, up = (
            log_chance(family.at(at | {part: own + sign * step}), 0 * y[rows], side[rows])
            for sign in (-1, 1)
        )
        found[part][..., rows] = (up - down) / (2 * step)
    return found


def smoothed_scores(
    family: Family, y: Array, side: Array | None, mean: Values, covariance: Pairs
) -> RowScores:
    """The family's, for rows that may be censored. They serve approximations only."""
    found = family.smoothed_scores(y, mean, covariance)
    if side is None or not side.any():
        return found
    rows, (nodes, weights) = side != 0, normal_rule(8)
    at = {part: own[rows] for part, own in mean.items()}
    blur = nodes[:, None] * np.sqrt(covariance["location", "location"][rows])
    at["location"] = at["location"] + blur
    for part, own in scores(family, y[rows], side[rows], at).items():
        found.score[part][rows] = weights @ own
    # A row that was sure to be censored tells little; this share is near a normal row's true one.
    share, chance = (
        np.ones(len(y)),
        weights @ np.exp(log_chance(family.at(at), y[rows], side[rows])),
    )
    share[rows] = np.sqrt(np.maximum(1 - chance, _LEAST_INFORMATION**2))
    return RowScores(found.score, {pair: share * own for pair, own in found.information.items()})


def share_below(y: Array, side: Array | None, quantile: Array, order: float, cdf: Array) -> Array:
    """Whether each row lies below its quantile; where censoring hides that, the chance of it.

    `cdf` is the fitted distribution's at y.
    """
    if side is None:
        return np.asarray(y < quantile, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        if_left = np.where(y <= quantile, 1, np.minimum(order / cdf, 1))
        if_right = np.where(y >= quantile, 0, np.maximum((order - cdf) / (1 - cdf), 0))
    return np.select([side < 0, side > 0], [if_left, if_right], y < quantile)


def least_error(y: Array, side: Array | None, prediction: Array) -> Array:
    """y − prediction; for a censored row, 0 if the prediction is itself beyond the limit."""
    error = y - prediction
    return error if side is None else np.where(error * side < 0, 0, error)
