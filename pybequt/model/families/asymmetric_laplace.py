"""The asymmetric Laplace family of the paper."""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pybequt.model.families.distribution import Distribution, checked
from pybequt.model.families.family import (
    LOCATION,
    SCALE,
    SKEWNESS,
    Family,
    Pairs,
    RowScores,
    lognormal_moment,
)
from pybequt.support.arrays import Array, Values


class AsymmetricLaplace(Distribution):
    """AL(μ, σ, τ), with density τ(1−τ)/σ · exp(−z·(τ − 1[z < 0])) at z = (y − μ)/σ.

    μ is the mode and the τ-quantile; τ > 0.5 makes the left tail the heavier one.

    Parameters
    ----------
    mu, sigma, tau : float or array
        The location, the scale (positive) and the skewness (between 0 and 1). They broadcast.

    Returns
    -------
    AsymmetricLaplace
        The distribution, with `pdf`, `cdf`, `quantile`, `mean`, `variance`, `sample` and more.

    Examples
    --------
    >>> float(bq.AsymmetricLaplace(mu=2, sigma=1, tau=0.25).quantile(0.25))
    2.0
    """

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0, tau: ArrayLike = 0.5) -> None:
        super().__init__(mu, sigma)
        self.tau = checked("tau", tau, 0, 1, "strictly between 0 and 1")

    def logpdf(self, y: ArrayLike) -> Array:
        z = self._standardised(y)
        tau = self.tau
        return np.asarray(np.log(tau * (1 - tau)) - np.log(self.sigma) - z * (tau - (z < 0)))

    def logcdf(self, y: ArrayLike) -> Array:
        return _log_left_tail(self._standardised(y), self.tau, 1 - self.tau)

    def logsf(self, y: ArrayLike) -> Array:
        return _log_left_tail(-self._standardised(y), 1 - self.tau, self.tau)

    # These three spare the logarithms, since a predictive distribution calls them very often.
    def pdf(self, y: ArrayLike) -> Array:
        return np.asarray(self._height_at_mode * self._decay(y)[1])

    def cdf(self, y: ArrayLike) -> Array:
        is_left, decay = self._decay(y)
        return np.asarray(~is_left + (self.tau - ~is_left) * decay)

    def sf(self, y: ArrayLike) -> Array:
        is_left, decay = self._decay(y)
        return np.asarray(is_left + (~is_left - self.tau) * decay)

    @functools.cached_property
    def _height_at_mode(self) -> Array:
        return np.asarray(self.tau * (1 - self.tau) / self.sigma)

    def _decay(self, y: ArrayLike) -> tuple[Array, Array]:
        """Whether y is left of the mode, and its density relative to the mode's."""
        z = self._standardised(y)
        is_left = np.asarray(z < 0)
        return is_left, np.exp(z * (is_left - self.tau))

    def mean(self) -> Array:
        return np.asarray(self.mu + self.sigma * (1 / self.tau - 1 / (1 - self.tau)))

    def variance(self) -> Array:
        return np.asarray(
            np.zeros_like(self.mu) + self.sigma**2 * (self.tau**-2 + (1 - self.tau) ** -2)
        )

    def _mean_of_exp(self, rate: float, origin: float) -> Array:
        # It exists if each tail decays faster than the exponential grows.
        margins = (self.tau - rate * self.sigma) * (1 - self.tau + rate * self.sigma)
        at_mode = np.exp(rate * (self.mu - origin)) * self.tau * (1 - self.tau)
        return np.asarray(at_mode / np.where(margins > 0, margins, np.nan))

    def _standard_quantile(self, p: Array) -> Array:
        tau = self.tau
        upper = (np.log1p(-tau) - np.log1p(-p)) / tau
        return np.asarray(np.where(p <= tau, np.log(p / tau) / (1 - tau), upper))


def _log_left_tail(z: Array, below: Array, above: Array) -> Array:
    """Log CDF of a standard AL with the masses `below` and `above` on each side of its mode."""
    right = np.log1p(-above * np.exp(-below * np.maximum(z, 0)))
    return np.asarray(np.where(z <= 0, np.log(below) + above * z, right))


def _convolved_tail(x: Array, rate: Array, sd: Array) -> Array:
    """E[exp(−rate·D); D > 0] for D ~ N(x, sd²), without overflow."""
    excess = rate * sd - x / sd
    far = 0.5 * np.exp(-0.5 * (x / sd) ** 2) * special.erfcx(np.maximum(excess, 0) / np.sqrt(2))
    near = np.exp(np.minimum(rate * (rate * sd**2 / 2 - x), 0)) * special.ndtr(-excess)
    return np.asarray(np.where(excess > 0, far, near))


class _AsymmetricLaplaceFamily(Family):
    def scores(self, y: Array, predictors: Values) -> tuple[Array, Values]:
        inverse_sigma = np.exp(-np.clip(predictors["scale"], -200, 200))
        z = (y - predictors["location"]) * inverse_sigma
        tau = 1 / (1 + np.exp(-np.clip(predictors["skewness"], -30, 30)))
        tau_product = tau * (1 - tau)
        d_check_loss = tau - (z < 0)
        check_loss = z * d_check_loss
        score = {
            "location": inverse_sigma * d_check_loss,
            "scale": check_loss - 1,
            "skewness": 1 - 2 * tau - tau_product * z,
        }
        return np.log(tau_product) - predictors["scale"] - check_loss, score

    def information(self, predictors: Values) -> Pairs:
        parameters = self.parameters(predictors)
        tau_product = parameters["tau"] * (1 - parameters["tau"])
        inverse_sigma = 1 / parameters["sigma"]
        return {
            ("location", "location"): tau_product * inverse_sigma**2,
            ("scale", "scale"): np.ones_like(tau_product),
            ("skewness", "skewness"): 1 - 2 * tau_product,
            ("location", "skewness"): -tau_product * inverse_sigma,
            ("scale", "skewness"): 2 * parameters["tau"] - 1,
        }

    def smoothed_scores(self, y: Array, mean: Values, covariance: Pairs) -> RowScores:
        residual = y - mean["location"]
        variance = covariance["location", "location"]
        scale_variance = np.minimum(covariance["scale", "scale"], 1.0)
        inverse_sigma = np.exp(scale_variance / 2 - mean["scale"])
        tau = special.expit(np.clip(mean["skewness"], -12, 12))
        tau_product = tau * (1 - tau)
        # The floor keeps the kink smooth where the location is known almost exactly.
        sd = np.sqrt(variance + (0.05 / inverse_sigma) ** 2)
        below = special.ndtr(-residual / sd)
        density = np.exp(-0.5 * (residual / sd) ** 2) / np.sqrt(2 * np.pi)
        check_loss = (
            residual * (tau - below)
            + sd * density
            - tau_product * covariance["location", "skewness"]
        )
        # An AL fitted to other data, as in quantile regression, is less curved than it claims.
        curvature = np.clip(np.mean(density / sd / inverse_sigma / tau_product), 0.02, 3.0)
        score = {
            "location": inverse_sigma * (tau - below),
            "scale": inverse_sigma * np.maximum(check_loss, 0) - 1,
            "skewness": 1 - 2 * tau - tau_product * inverse_sigma * residual,
        }
        information = {
            ("location", "location"): curvature * tau_product * inverse_sigma**2,
            ("scale", "scale"): np.ones(len(y)),
            ("skewness", "skewness"): 1 - 2 * tau_product,
            ("location", "skewness"): -np.sqrt(curvature) * tau_product * inverse_sigma,
            ("scale", "skewness"): 2 * tau - 1,
        }
        return RowScores(score, information)

    def convolved(self, kind: str, y: Array, parameters: Values, sd: Array) -> Array:
        x = y - parameters["mu"]
        sigma = parameters["sigma"]
        tau = parameters["tau"]
        right = _convolved_tail(x, tau / sigma, sd)
        left = _convolved_tail(-x, (1 - tau) / sigma, sd)
        if kind == "pdf":
            return np.asarray(tau * (1 - tau) / sigma * (right + left))
        sign = -1 if kind == "sf" else 1
        return np.asarray(special.ndtr(sign * x / sd) + sign * (tau * left - (1 - tau) * right))

    def marginal_moments(self, centres: Values, covariances: Pairs) -> tuple[Array, Array]:
        """Given the predictors, y − μ has the mean σ·(1/odds − odds). All three are log-normal."""
        moment = functools.partial(lognormal_moment, centres, covariances)
        right = moment(scale=1, skewness=-1)
        left = moment(scale=1, skewness=1)
        square = 2 * sum(moment(scale=2, skewness=k) for k in (-2, -1, 1, 2))
        between = covariances["location", "scale"] * (right - left)
        between -= covariances["location", "skewness"] * (right + left)
        variance = covariances["location", "location"] + 2 * between + square - (right - left) ** 2
        return centres["location"] + right - left, variance


FAMILY = _AsymmetricLaplaceFamily(
    name="al",
    notation="AL(mu, sigma, tau)",
    distribution=AsymmetricLaplace,
    links={"location": LOCATION, "scale": SCALE, "skewness": SKEWNESS},
)
