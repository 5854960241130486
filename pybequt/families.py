"""The response distributions. Parameters and arguments broadcast as NumPy arrays do."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pybequt.arrays import Array
from pybequt.errors import PyBeQutError


def _checked(name: str, values: ArrayLike, low: float, high: float, allowed: str) -> Array:
    array = np.asarray(values, dtype=float)
    valid = (array > low) & (array < high)
    if not valid.all():
        raise PyBeQutError(f"{name} must be {allowed}; got {array[~valid].flat[0]}.")
    return array


class Family(ABC):
    """A distribution with location `mu`, which is its mode, and scale `sigma`."""

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0) -> None:
        self.mu = _checked("mu", mu, -np.inf, np.inf, "finite")
        self.sigma = _checked("sigma", sigma, 0, np.inf, "positive and finite")

    @abstractmethod
    def logpdf(self, y: ArrayLike) -> Array:
        """Log density."""

    @abstractmethod
    def logcdf(self, y: ArrayLike) -> Array:
        """Log of P(Y ≤ y), accurate in both tails."""

    @abstractmethod
    def logsf(self, y: ArrayLike) -> Array:
        """Log of P(Y > y), accurate in both tails."""

    @abstractmethod
    def mean(self) -> Array:
        """Expectation."""

    @abstractmethod
    def variance(self) -> Array:
        """Variance."""

    @abstractmethod
    def _standard_quantile(self, p: Array) -> Array: ...

    def pdf(self, y: ArrayLike) -> Array:
        """Density."""
        return np.exp(self.logpdf(y))

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y ≤ y)."""
        return np.exp(self.logcdf(y))

    def sf(self, y: ArrayLike) -> Array:
        """P(Y > y)."""
        return np.exp(self.logsf(y))

    def quantile(self, p: ArrayLike) -> Array:
        """Inverse of the CDF; infinite at 0 and 1."""
        orders = _checked("p", p, np.nextafter(0, -1), np.nextafter(1, 2), "between 0 and 1")
        with np.errstate(divide="ignore"):
            return np.asarray(self.mu + self.sigma * self._standard_quantile(orders))

    def sample(
        self,
        size: int | tuple[int, ...] | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> Array:
        """Random draws; one for each set of parameters unless `size` is given."""
        shape = self.mean().shape if size is None else size
        return self.quantile(np.random.default_rng(seed).uniform(np.finfo(float).tiny, 1, shape))

    def _standardised(self, y: ArrayLike) -> Array:
        return np.asarray((np.asarray(y, dtype=float) - self.mu) / self.sigma)


class AsymmetricLaplace(Family):
    """AL(μ, σ, τ), with density τ(1−τ)/σ · exp(−z·(τ − 1[z < 0])) at z = (y − μ)/σ.

    μ is the mode and the τ-quantile; τ > 0.5 makes the left tail the heavier one.

    Examples
    --------
    >>> float(AsymmetricLaplace(mu=2, sigma=1, tau=0.25).quantile(0.25))
    2.0
    """

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0, tau: ArrayLike = 0.5) -> None:
        super().__init__(mu, sigma)
        self.tau = _checked("tau", tau, 0, 1, "strictly between 0 and 1")

    def logpdf(self, y: ArrayLike) -> Array:
        z, tau = self._standardised(y), self.tau
        return np.asarray(np.log(tau * (1 - tau)) - np.log(self.sigma) - z * (tau - (z < 0)))

    def logcdf(self, y: ArrayLike) -> Array:
        return _log_left_tail(self._standardised(y), self.tau, 1 - self.tau)

    def logsf(self, y: ArrayLike) -> Array:
        return _log_left_tail(-self._standardised(y), 1 - self.tau, self.tau)

    def mean(self) -> Array:
        return np.asarray(self.mu + self.sigma * (1 / self.tau - 1 / (1 - self.tau)))

    def variance(self) -> Array:
        return np.asarray(
            np.zeros_like(self.mu) + self.sigma**2 * (self.tau**-2 + (1 - self.tau) ** -2)
        )

    def _standard_quantile(self, p: Array) -> Array:
        tau = self.tau
        upper = (np.log1p(-tau) - np.log1p(-p)) / tau
        return np.asarray(np.where(p <= tau, np.log(p / tau) / (1 - tau), upper))


def _log_left_tail(z: Array, below: Array, above: Array) -> Array:
    """Log CDF of a standard AL with the masses `below` and `above` on each side of its mode."""
    right = np.log1p(-above * np.exp(-below * np.maximum(z, 0)))
    return np.asarray(np.where(z <= 0, np.log(below) + above * z, right))


class Normal(Family):
    """The LSMM's response; `sigma` is the standard deviation."""

    def logpdf(self, y: ArrayLike) -> Array:
        return np.asarray(
            -0.5 * (self._standardised(y) ** 2 + np.log(2 * np.pi)) - np.log(self.sigma)
        )

    def logcdf(self, y: ArrayLike) -> Array:
        return np.asarray(special.log_ndtr(self._standardised(y)))

    def logsf(self, y: ArrayLike) -> Array:
        return np.asarray(special.log_ndtr(-self._standardised(y)))

    def mean(self) -> Array:
        return self.mu + np.zeros_like(self.sigma)

    def variance(self) -> Array:
        return np.asarray(np.zeros_like(self.mu) + self.sigma**2)

    def _standard_quantile(self, p: Array) -> Array:
        return np.asarray(special.ndtri(p))


def from_predictors(predictors: dict[str, Array]) -> Family:
    """The distribution for the linear predictors of the parts; Normal if there is no skewness."""
    # The bounds lie where doubles run out, and only far extrapolation reaches them.
    sigma = np.exp(np.clip(predictors["scale"], -300, 300))
    if "skewness" not in predictors:
        return Normal(predictors["location"], sigma)
    tau = special.expit(np.clip(predictors["skewness"], -36, 36))
    return AsymmetricLaplace(predictors["location"], sigma, tau)
