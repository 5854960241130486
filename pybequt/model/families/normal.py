"""The normal family of the LSMM."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pybequt.model.families.distribution import Distribution
from pybequt.model.families.family import LOCATION, SCALE, Family, Pairs, RowScores
from pybequt.support.arrays import Array, Values


class NormalDistribution(Distribution):
    """The LSMM's response; `sigma` is the standard deviation."""

    def logpdf(self, y: ArrayLike) -> Array:
        return np.asarray(
            -0.5 * (self._standardised(y) ** 2 + np.log(2 * np.pi)) - np.log(self.sigma)
        )

    def logcdf(self, y: ArrayLike) -> Array:
        return np.asarray(special.log_ndtr(self._standardised(y)))

    def logsf(self, y: ArrayLike) -> Array:
        return np.asarray(special.log_ndtr(-self._standardised(y)))

    # These three spare the logarithms, since a predictive distribution calls them very often.
    def pdf(self, y: ArrayLike) -> Array:
        z = self._standardised(y)
        return np.asarray(np.exp(-0.5 * z * z) / (np.sqrt(2 * np.pi) * self.sigma))

    def cdf(self, y: ArrayLike) -> Array:
        return np.asarray(special.ndtr(self._standardised(y)))

    def sf(self, y: ArrayLike) -> Array:
        return np.asarray(special.ndtr(-self._standardised(y)))

    def mean(self) -> Array:
        return self.mu + np.zeros_like(self.sigma)

    def variance(self) -> Array:
        return np.asarray(np.zeros_like(self.mu) + self.sigma**2)

    def _mean_of_exp(self, rate: float, origin: float) -> Array:
        return np.asarray(np.exp(rate * (self.mu - origin) + (rate * self.sigma) ** 2 / 2))

    def _normal_score(self, y: ArrayLike) -> Array:
        return self._standardised(y)

    def _at_normal_score(self, score: Array) -> Array:
        return np.asarray(self.mu + self.sigma * score)

    def _standard_quantile(self, p: Array) -> Array:
        return np.asarray(special.ndtri(p))


class _NormalFamily(Family):
    def scores(self, y: Array, predictors: Values) -> tuple[Array, Values]:
        inverse_sigma = np.exp(-np.clip(predictors["scale"], -200, 200))
        z = (y - predictors["location"]) * inverse_sigma
        return -(z**2) / 2 - predictors["scale"], {"location": inverse_sigma * z, "scale": z**2 - 1}

    def information(self, predictors: Values) -> Pairs:
        precision = np.exp(-2 * predictors["scale"])
        return {("location", "location"): precision, ("scale", "scale"): np.full_like(precision, 2)}

    def smoothed_scores(self, y: Array, mean: Values, covariance: Pairs) -> RowScores:
        residual = y - mean["location"]
        log_sigma = mean["scale"] - np.minimum(covariance["scale", "scale"], 1.0)
        information = self.information({"scale": log_sigma})
        precision = information["location", "location"]
        loss = precision * (residual**2 + covariance["location", "location"])
        return RowScores({"location": precision * residual, "scale": loss - 1}, information)

    def convolved(self, kind: str, y: Array, parameters: Values, sd: Array) -> Array:
        wider = NormalDistribution(parameters["mu"], np.hypot(parameters["sigma"], sd))
        return np.asarray(getattr(wider, kind)(y))


FAMILY = _NormalFamily(
    name="normal",
    notation="Normal(mu, sigma)",
    distribution=NormalDistribution,
    links={"location": LOCATION, "scale": SCALE},
    is_symmetric=True,
)
