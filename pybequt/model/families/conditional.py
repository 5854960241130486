"""A row's distribution given the earlier rows of its series."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pybequt.model.families.distribution import Distribution
from pybequt.support.arrays import Array, normal_rule

# They stand among a forecast's predictors, and among its parameters.
SCORE_MEAN, SCORE_SD = FORECAST_TERMS = ("score_mean", "score_sd")
_NODES, _WEIGHTS = normal_rule(32)


class Conditional(Distribution):
    """The normal score under the `marginal` distribution has this mean and sd, not 0 and 1.

    `mu` and `sigma` remain the marginal distribution's.
    """

    def __init__(self, marginal: Distribution, score_mean: Array, score_sd: Array) -> None:
        super().__init__(marginal.mu, marginal.sigma)
        self.marginal = marginal
        self.score_mean = score_mean
        self.score_sd = score_sd

    def _normal_score(self, y: ArrayLike) -> Array:
        return np.asarray((self.marginal._normal_score(y) - self.score_mean) / self.score_sd)

    def logpdf(self, y: ArrayLike) -> Array:
        innovation = self._normal_score(y)
        score = self.score_mean + self.score_sd * innovation
        log_ratio = (score**2 - innovation**2) / 2 - np.log(self.score_sd)
        return np.asarray(self.marginal.logpdf(y) + log_ratio)

    def logcdf(self, y: ArrayLike) -> Array:
        return np.asarray(special.log_ndtr(self._normal_score(y)))

    def logsf(self, y: ArrayLike) -> Array:
        return np.asarray(special.log_ndtr(-self._normal_score(y)))

    def _at_normal_score(self, score: Array) -> Array:
        return self.marginal._at_normal_score(self.score_mean + self.score_sd * score)

    def _standard_quantile(self, p: Array) -> Array:
        return self._standardised(self._at_normal_score(special.ndtri(p)))

    def _has_moment(self, order: int) -> Array:
        return self.marginal._has_moment(order)

    def _mean_of_exp(self, rate: float, origin: float) -> Array:
        with np.errstate(over="ignore"):
            mean = self._expectation(lambda y: np.exp(rate * (y - origin)), 0)
        return np.where(np.isnan(self.marginal._mean_of_exp(rate, origin)), np.nan, mean)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance, by Gauss and Hermite's rule."""
        median = self._at_normal_score(np.zeros(()))
        first = second = np.zeros_like(median)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            distance = self._at_normal_score(node) - median
            first = first + weight * distance
            second = second + weight * distance**2
        return median + first, second - first**2

    def mean(self) -> Array:
        return self._moments[0]

    def variance(self) -> Array:
        return self._moments[1]
